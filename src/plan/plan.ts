// Every decision of a run, made from a snapshot and the time, with no I/O.
import { compareText, unique } from "../base/collections.ts";
import type { AcmakeError } from "../base/error.ts";
import { abridge } from "../base/text.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Entry } from "../store/ledgers.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { InvalidTarget } from "../store/target-reader.ts";
import type { ChallengeType, Issuer } from "../target/target.ts";
import { backoffEnd, standingWaits } from "./backoff.ts";
import { choose, servedCertificate } from "./choice.ts";
import { type Claim, claimLinks, indexByName } from "./claims.ts";
import { type Due, dueTime, earlyRenewals } from "./due.ts";
import {
  describeDue,
  describeHold,
  describeLack,
  describeUrgency,
  describeWait,
  pendingChanges,
  standingNotes,
} from "./explain.ts";
import { type Limit, limitOn } from "./limits.ts";
import { hasUncollected } from "./orders.ts";
import { type Schedule, scheduleAt } from "./schedule.ts";
import { isRevoked, type Progress, type Urgency, urgencyOf } from "./urgency.ts";

export const STATES = ["invalid", "expired", "missing", "waiting", "needs-renewing", "ok", "shadowed"] as const;
export type State = (typeof STATES)[number];

export interface PlanOptions {
  now: number;
  /** The files of the targets to plan for, from `selectTargets`. Without it, all of them. */
  only?: ReadonlySet<string> | undefined;
  /** Renew whether due or not, and whatever a CA's Retry-After says. */
  force?: boolean | undefined;
  /** Keep to our own back-off, as unattended runs do. */
  respectBackoff?: boolean | undefined;
}

interface Common {
  file: string;
  names: string[];
  reason: string;
  /** What its links lead to now, even if that does not satisfy it. */
  served?: StoredCertificate;
  /** The certificate that visitors get is revoked, or its CA wants it replaced now. `reason` begins by saying so. */
  urgency?: Urgency;
}

interface InvalidPlan extends Common {
  state: "invalid";
  error: AcmakeError;
}

export interface ValidPlan extends Common {
  state: Exclude<State, "invalid">;
  claim: Claim;
  /** What else a reader should know, such as a setting that waits for the next renewal. */
  notes: string[];
  /** The next certificate will differ from the present one, as `notes` says. */
  changesAtRenewal?: boolean;
  /** The certificates that have all its names. */
  covering: StoredCertificate[];
  /** The best certificate that satisfies it. */
  certificate?: StoredCertificate;
  /** The certificate that visitors get is revoked. */
  revoked?: boolean;
  due?: Due;
  /** How far apart runs are, if that is known. */
  schedule?: Schedule;
  /** Links to point at `certificate`. */
  relink: string[];
  /** Links that lead nowhere and should get a placeholder. */
  placeholders: string[];
  order?: OrderPlan;
  /** The last failure, while the target is still in need. */
  failure?: Entry<"failures">;
  /** When a `waiting` target is tried again. */
  retryAt?: number;
  /** The wait is a CA's, and not our own back-off. */
  caAsked?: boolean;
  /** The CA's limit that it is waiting for, which may hold other targets back too. */
  limit?: Limit;
}

interface OrderPlan {
  /** The CAs to try, in turn. */
  issuers: Issuer[];
  /** What keeps the target from its first CA. */
  divertedBy?: Limit | undefined;
  /** Nothing is due, but a certificate may be waiting at the CA. */
  collectOnly: boolean;
  replaces: string[];
  /** How many certificates in a row the CA has wanted replaced while they were young. */
  earlyRenewals: number;
}

export type TargetPlan = ValidPlan | InvalidPlan;
export type DuePlan = ValidPlan & { order: OrderPlan };

export function isDue(plan: TargetPlan): plan is DuePlan {
  return plan.state !== "invalid" && plan.order !== undefined;
}

/** Most urgent first. The cost is linear in targets and certificates, but for sorting. */
export function planTargets(snapshot: Snapshot, options: PlanOptions): TargetPlan[] {
  const wanted = (file: string): boolean => options.only?.has(file) ?? true;
  const covering = indexByName(snapshot.certificates.values());
  const schedule = scheduleOf(snapshot, options);
  const claims = claimLinks(snapshot.targets);
  const valid = claims
    .filter(({ target }) => wanted(target.file))
    .map((claim) => planTarget(claim, covering(claim.target), snapshot, options, schedule));
  const invalid = snapshot.invalid.filter(({ file }) => wanted(file));
  return [...planInvalid(invalid, claims, snapshot, options), ...valid.sort(byUrgency)];
}

function scheduleOf({ ledgers }: Snapshot, { now }: PlanOptions): Schedule | undefined {
  return scheduleAt(ledgers.runs.get("last"), now);
}

/** A file that does not read may not give its names, and then its certificate is known by having been ordered for it. */
function planInvalid(
  targets: InvalidTarget[],
  claims: Claim[],
  snapshot: Snapshot,
  { now }: PlanOptions,
): InvalidPlan[] {
  if (targets.length === 0) return [];
  const { live, certificates, ledgers } = snapshot;
  const claimed = new Set(claims.flatMap(({ links }) => links));
  const unclaimed = new Map([...live].filter(([link]) => !claimed.has(link)));
  const byFile = new Map([...unclaimed.values()].map((id) => [ledgers.origins.get(id)?.target, id]));
  return targets.map((target) => {
    const { file, names, error } = target;
    const served = certificates.get(byFile.get(file) ?? names.map((name) => unclaimed.get(name)).find(Boolean) ?? "");
    const plan: InvalidPlan = { ...target, state: "invalid", reason: error.message, served };
    const reason = `nothing is ordered until ${error.subject ?? file} is corrected: ${error.message}`;
    return { ...plan, ...urgentCase(served, "blocked", () => reason, snapshot, now) };
  });
}

export function planTarget(
  claim: Claim,
  covering: StoredCertificate[],
  snapshot: Snapshot,
  options: PlanOptions,
  schedule = scheduleOf(snapshot, options),
): ValidPlan {
  const { target, links, ceded } = claim;
  const { file, names } = target;
  const { ledgers, live } = snapshot;
  const { now, force } = options;
  if (links.length === 0) {
    const reason = `shadowed by ${abridge(unique(ceded.values()))}`;
    return { file, names, claim, covering, state: "shadowed", reason, notes: [], relink: [], placeholders: [] };
  }

  const { preferred, newest, superseded, rivals } = choose(claim, covering, snapshot, now);
  const served = servedCertificate(claim, snapshot);
  const origin = newest && ledgers.origins.get(newest.id);
  const renewalInfo = newest && ledgers.advice.get(newest.id);
  const due = newest && dueTime(newest, { now, margin: target.margin, superseded, renewalInfo, origin, schedule });
  const needed = !due || due.at <= now;
  const expired = preferred !== undefined && preferred.notAfter <= now;

  const { state, reason }: Pick<ValidPlan, "state" | "reason"> =
    newest && due
      ? {
          state: expired ? "expired" : needed ? "needs-renewing" : "ok",
          reason: describeDue(newest, due, renewalInfo, schedule, now),
        }
      : describeLack(claim, served, snapshot, now);
  const pending = newest ? pendingChanges(claim, newest, snapshot) : [];
  const plan: ValidPlan = {
    file,
    names,
    claim,
    covering,
    state,
    reason,
    certificate: preferred,
    served,
    revoked: isRevoked(served ?? preferred, snapshot),
    due,
    schedule,
    notes: [...standingNotes(claim, newest, snapshot), ...pending],
    changesAtRenewal: pending.length > 0,
    // What a link leads to may only be unreadable for the moment, so it is never traded for something expired.
    relink: links.filter(
      (link) => preferred && live.get(link) !== preferred.id && !(expired && needed && live.has(link)),
    ),
    placeholders: target.placeholder && !preferred ? links.filter((link) => leadsNowhere(link, snapshot)) : [],
  };

  const finish = (whole: ValidPlan, progress: Progress, standing = (): string => whole.reason): ValidPlan =>
    Object.assign(whole, urgentCase(served ?? preferred, progress, standing, snapshot, now));

  if (due && !needed && !force && !hasUncollected(target, snapshot)) {
    if (newest !== (served ?? preferred)) return finish(plan, "replaced", () => "its replacement is not live yet");
    return finish(plan, "not-due", () => describeHold(due));
  }
  if (!needed) plan.reason = force ? "renewal was forced" : "an earlier run left a certificate to collect";
  if (plan.state === "ok") plan.state = "needs-renewing";

  const failure = ledgers.failures.get(file);
  const waits = target.issuers.map((issuer) => waitAt(issuer, plan, snapshot, options));
  const issuers = waits.flatMap(({ issuer, until }) => (until > now ? [] : issuer));
  const shortest = waits.reduce((first, each) => (each.until < first.until ? each : first));
  const retryAt = Math.max(shortest.until, ownWaitEnd(plan, failure, options));
  const caAsked = shortest.until === retryAt;
  const limit = caAsked ? shortest.limit : undefined;
  const cause = limit ?? failure;
  if (cause && retryAt > now) {
    const reason = describeWait(retryAt, caAsked, cause.error.message);
    return finish({ ...plan, state: "waiting", reason, failure, retryAt, caAsked, limit }, "blocked");
  }
  const order: OrderPlan = {
    issuers,
    divertedBy: waits[0]?.limit,
    collectOnly: !needed && !force,
    replaces: rivals.map(({ id }) => id),
    earlyRenewals: newest && due && needed ? earlyRenewals(newest, due, origin, now) : 0,
  };
  return failure?.count ? finish({ ...plan, failure, order }, "blocked") : finish({ ...plan, order }, "ordering");
}

/** `standing` says how the certificate's replacement stands. */
function urgentCase(
  certificate: StoredCertificate | undefined,
  progress: Progress,
  standing: () => string,
  snapshot: Snapshot,
  now: number,
): Pick<Common, "urgency" | "reason"> | undefined {
  const urgency = certificate && urgencyOf(certificate, progress, snapshot, now);
  return (
    urgency && { urgency, reason: describeUrgency(urgency, snapshot.ledgers.advice.get(certificate.id), standing()) }
  );
}

/** The type of challenge that obtained a target's present certificate. With by-name, no one type speaks for all names. */
export function lastChallenge(
  { claim, certificate, served }: ValidPlan,
  { ledgers }: Snapshot,
): ChallengeType | undefined {
  return claim.target.byName ? undefined : ledgers.origins.get((certificate ?? served)?.id ?? "")?.challenge;
}

/** All the types that proved its names. */
export function challengesUsed({ certificate }: ValidPlan, { ledgers }: Snapshot): ChallengeType[] {
  const { challenge = [], otherChallenges = [] } = ledgers.origins.get(certificate?.id ?? "") ?? {};
  return [challenge, otherChallenges].flat();
}

/** Until when a CA is not to be asked about a target, by its word to this one or to another. */
interface CaWait {
  issuer: Issuer;
  until: number;
  limit?: Limit | undefined;
}

function waitAt(issuer: Issuer, plan: ValidPlan, snapshot: Snapshot, { now, force }: PlanOptions): CaWait {
  if (force) return { issuer, until: 0 };
  const { provider } = issuer;
  const own = standingWaits(snapshot.ledgers.failures.get(plan.file), now)[provider] ?? 0;
  const limit = limitOn(plan, provider, snapshot, now);
  return { issuer, until: Math.max(own, limit?.until ?? 0), limit };
}

function ownWaitEnd(
  plan: ValidPlan,
  failure: ValidPlan["failure"],
  { now, force, respectBackoff }: PlanOptions,
): number {
  const { claim, schedule, certificate = plan.served } = plan;
  if (!failure || force || !respectBackoff) return 0;
  return backoffEnd(failure, claim.target, certificate?.placeholder ? undefined : certificate?.notAfter, schedule, now);
}

function leadsNowhere(link: string, { live, certificates, unreadable }: Snapshot): boolean {
  const id = live.get(link);
  return id === undefined || (id !== "" && !certificates.has(id) && !unreadable.has(id));
}

/** What is in need comes first, by how soon its sites break; then the rest, by when they fall due. */
function byUrgency(a: ValidPlan, b: ValidPlan): number {
  const rank = ({ state }: ValidPlan): number => (state === "shadowed" ? 2 : state === "ok" ? 1 : 0);
  const deadline = ({ state, due, certificate, served }: ValidPlan): number =>
    (state === "ok" ? due?.at : (certificate ?? served)?.notAfter) ?? 0;
  return rank(a) - rank(b) || deadline(a) - deadline(b) || compareText(a.file, b.file);
}
