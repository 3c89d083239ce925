// Which of the limits that CAs have stated hold a target's order back. ca/limits.ts writes them.
import { unique } from "../base/collections.ts";
import { DAY } from "../base/time.ts";
import { withoutWildcard } from "../pki/names.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Entry } from "../store/ledgers.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Target } from "../target/target.ts";
import { isInFuture } from "./backoff.ts";
import { missingNames } from "./claims.ts";
import { recordedOrders } from "./orders.ts";
import { providerOf } from "./origin.ts";

export type Limit = Entry<"limits">;
export type Scope = Pick<Limit, "binds" | "subject">;

/** What counts of a target's plan. */
export interface Applicant {
  claim: { target: Target };
  covering: StoredCertificate[];
  certificate?: StoredCertificate;
  served?: StoredCertificate;
}

/** For this long after it has issued for some names, Let's Encrypt takes an order for the same names as a renewal. */
const RENEWAL_MEMORY = 120 * DAY;

export function limitKey({ provider, binds, subject }: Scope & Pick<Limit, "provider">): string {
  return [provider, binds, subject].filter(Boolean).join(" ");
}

export function pauseKey(provider: string, target: Target): string {
  return `${provider} paused ${nameSet(target)}`;
}

/** The pauses that a target's CAs have told of, and have not issued for it since. */
export function pausesOf(target: Target, { ledgers: { limits } }: Snapshot): Limit[] {
  if (limits.size === 0) return [];
  return unique(target.issuers.flatMap(({ provider }) => limits.get(pauseKey(provider, target)) ?? []));
}

export function nameSet({ requestNames }: Target): string {
  return requestNames.toSorted().join(",");
}

export function isStanding(limit: Limit, now: number): boolean {
  return limit.until > now && !isInFuture(limit, now);
}

/** The limit that holds the target back longest at this CA. An order that is placed already may still be finished. */
export function limitOn(plan: Applicant, provider: string, snapshot: Snapshot, now: number): Limit | undefined {
  const orders = recordedOrders(snapshot.ledgers, plan.claim.target.file);
  if (orders.some((order) => order.provider === provider)) return undefined;
  return limitsOnNewOrder(plan, provider, snapshot, now).sort((a, b) => b.until - a.until)[0];
}

export function limitsOnNewOrder(plan: Applicant, provider: string, snapshot: Snapshot, now: number): Limit[] {
  const { limits } = snapshot.ledgers;
  if (limits.size === 0) return [];
  return scopesOf(plan, provider, snapshot, now)
    .flatMap((scope) => limits.get(limitKey({ ...scope, provider })) ?? [])
    .filter((limit) => isStanding(limit, now));
}

/** The exemptions are Let's Encrypt's. Where they are wrong, the CA refuses once, and the target waits on its own. */
function scopesOf(plan: Applicant, provider: string, snapshot: Snapshot, now: number): Scope[] {
  const { target } = plan.claim;
  const scopes: Scope[] = [{ binds: "ca" }];
  if (wantsFirstCertificate(plan)) scopes.push({ binds: "first-certificates" });
  if (isInWindow(plan, provider, snapshot, now)) return scopes;
  scopes.push({ binds: "names", subject: nameSet(target) });
  for (const subject of target.requestNames) scopes.push({ binds: "name", subject });
  if (isRenewal(plan, provider, snapshot, now)) return scopes;
  scopes.push({ binds: "account" });
  for (const subject of new Set(target.requestNames.flatMap(domainsOf))) scopes.push({ binds: "domain", subject });
  return scopes;
}

export function wantsFirstCertificate({ certificate, served }: Applicant): boolean {
  return !certificate && (!served || served.placeholder);
}

function isInWindow({ certificate }: Applicant, provider: string, snapshot: Snapshot, now: number): boolean {
  if (!certificate || !mayBeFrom(provider, certificate, snapshot)) return false;
  const window = snapshot.ledgers.advice.get(certificate.id)?.window;
  return window !== undefined && window.start <= now && now < window.end;
}

function isRenewal({ claim, covering }: Applicant, provider: string, snapshot: Snapshot, now: number): boolean {
  const { requestNames } = claim.target;
  return covering.some(
    (certificate) =>
      mayBeFrom(provider, certificate, snapshot) &&
      now - certificate.notBefore < RENEWAL_MEMORY &&
      certificate.names.length === requestNames.length &&
      missingNames(certificate, requestNames).length === 0,
  );
}

function mayBeFrom(provider: string, certificate: StoredCertificate, snapshot: Snapshot): boolean {
  return !certificate.placeholder && (providerOf(certificate, snapshot) ?? provider) === provider;
}

/** The CA names the registered domain that it means, so no list of public suffixes is needed. */
function domainsOf(name: string): string[] {
  const labels = withoutWildcard(name).split(".");
  return labels.map((_, at) => labels.slice(at).join("."));
}
