// The two ways in which an order begins: one on record is taken up, or a new one is placed.
import { type Directory, isProblem, isRefusal, type Order, suggestsUnknownAccount } from "../acme/client.ts";
import { unlessAborted } from "../base/concurrency.ts";
import { type AcmakeError, asError } from "../base/error.ts";
import type { Login } from "../ca/register.ts";
import { ariId } from "../pki/certificate.ts";
import { hashId } from "../pki/id.ts";
import { withoutCovered } from "../pki/names.ts";
import { issuingCa } from "../plan/ari.ts";
import { readChain } from "../store/certificate-reader.ts";
import type { OrderRecord } from "../store/ledger-schemas.ts";
import {
  coveredNames,
  nameObjections,
  offersProfile,
  prefixOf,
  profileObjections,
  toError,
} from "../target/objections.ts";
import { mayOrderWith } from "../target/target.ts";
import { abandon } from "./abandon.ts";
import { type Attempt, type InPhase, type OpenOrder, type PastReady, stateOf } from "./attempt.ts";
import { afterReading, isOverdue } from "./policy.ts";
import { recordOrder } from "./record.ts";
import { holdsKey } from "./request.ts";

type Placed = InPhase<"pending" | "ready"> | PastReady;

export async function resume(attempt: Attempt, { record }: InPhase<"recorded">): Promise<Placed | InPhase<"skipped">> {
  const { snapshot, plan, target, issuer, force, now, report } = attempt;
  const { url, profile, keyId } = record;
  const open = await readOrder(attempt, record);
  const verdict = afterReading({
    status: open?.order.status ?? "no-account",
    sameRequest: hasSameNames(attempt, record, open?.order) && mayOrderWith(issuer, profile),
    collectable: keyId !== undefined && holdsKey(attempt, target, keyId) && !snapshot.certificates.has(hashId(url)),
    keyCommitted: keyId !== undefined,
    overdue: isOverdue(record, plan.certificate?.notAfter, now()),
    force,
    collectOnly: plan.order.collectOnly,
  });
  const wait = verdict === "abandon" && (await abandon(attempt, open ?? { record }));
  if (wait) throw wait;
  if (verdict !== "resume" || !open) return { phase: "skipped" };
  report({ type: "info", subject: target.file, message: `taking up the order ${open.order.url}` });
  return stateOf(open);
}

/** Earlier releases also ordered the names that a wildcard covers. Such an order will do once it needs no CSR. */
function hasSameNames({ target }: Attempt, { names }: OrderRecord, order: Order | undefined): boolean {
  const isWanted = (ordered: string[]): boolean => `${ordered.toSorted()}` === `${target.requestNames.toSorted()}`;
  const finalized = order?.status === "processing" || order?.status === "valid";
  return isWanted(names) || (finalized && isWanted(withoutCovered(names)));
}

/** Undefined if no account is left to read it with. */
async function readOrder(attempt: Attempt, record: OrderRecord): Promise<OpenOrder | undefined> {
  const login = await findLogin(attempt, record.account);
  if (!login) return undefined;
  try {
    const order = await attempt.deadline.within("answer", (signal) => login.account.order(urlAtCa(record), signal));
    return { login, order, record };
  } catch (thrown) {
    const error = asError(thrown);
    if (!isRefusal(error) && (await isAccountLost(attempt, login, error))) return undefined;
    throw error;
  }
}

/** `profileRefused` says that the CA has just refused to finalize an order with the preferred profile. */
export async function place(attempt: Attempt, profileRefused: boolean): Promise<Placed> {
  const { solvers, plan, target, issuer, authority, deadline, now } = attempt;
  solvers.preflight(target, target.requestNames);
  const directory = await deadline.within("answer", (signal) => authority.client.directory(signal));
  checkProfile(attempt, directory);
  // A large RSA key takes seconds, so it is made meanwhile. A failure comes out again where the key is needed.
  attempt.request().catch(() => {});

  const preferred = profileRefused ? undefined : issuer.preferredProfile;
  let login = await logIn(attempt);
  const { order, profile } = await orderWithProfile(attempt, login, directory, preferred).catch(async (error) => {
    if (!(await isAccountLost(attempt, login, asError(error)))) throw error;
    login = await logIn(attempt);
    return orderWithProfile(attempt, login, directory, preferred);
  });
  const record = await recordOrder(attempt, target.file, {
    url: urlOnRecord(attempt, order),
    provider: issuer.provider,
    account: login.id,
    names: target.requestNames,
    profile,
    placedAt: now(),
    edit: target.settingsHash,
    replaces: plan.order.replaces,
    hasty: plan.order.earlyRenewals,
  });
  return stateOf({ login, order, record });
}

/** The URL names the directory in certs/. A CA that was reset may use it twice, and must not overwrite a live one. */
function urlOnRecord({ snapshot, now }: Attempt, { url }: Order): string {
  return snapshot.certificates.has(hashId(url)) ? `${url}#${now()}` : url;
}

function urlAtCa({ url }: OrderRecord): string {
  return url.replace(/#\d+$/, "");
}

function checkProfile({ issuer, target, report }: Attempt, { meta }: Directory): void {
  const [objection] = profileObjections(target, issuer, meta);
  if (!objection) return;
  const details = Object.entries(meta.profiles ?? {}).map(([name, description]) => `${name}: ${description}`);
  const error = toError(issuer.provider, objection).with({ details });
  if (!objection.harmless) throw error;
  report({ type: "info", subject: target.file, message: error.message });
}

function findLogin({ authority, deadline }: Attempt, preferred: string | undefined): Promise<Login | undefined> {
  return deadline.within("answer", (signal) => unlessAborted(authority.accounts.find(preferred), signal));
}

async function logIn(attempt: Attempt): Promise<Login> {
  const { plan, issuer, authority, deadline, batch } = attempt;
  const preferred = (plan.certificate ?? plan.served)?.accountId;
  const found = await findLogin(attempt, preferred);
  if (found) return found;
  // Someone who is asked to read the terms may take as long as they like.
  if (!batch && !issuer.agreeTerms) return authority.accounts.login(preferred);
  return deadline.within("register an account", (signal) => unlessAborted(authority.accounts.login(preferred), signal));
}

/** Whether `error` came of an account that the CA has lost, closed or moved. A passing 500 never counts. */
async function isAccountLost({ authority, deadline }: Attempt, login: Login, error: AcmakeError): Promise<boolean> {
  if (!suggestsUnknownAccount(error) && !isProblem(error, "unauthorized", "malformed")) return false;
  const lookUp = deadline.within("answer", (signal) => unlessAborted(authority.accounts.hasChanged(login), signal));
  // It counts even if it seems unchanged: another order may have registered the key again, and got the very same URL.
  if (isProblem(error, "accountDoesNotExist")) return lookUp.then(() => true);
  return lookUp.catch((fault) => {
    // The first error says more, unless this one brings a wait.
    if (asError(fault).retryAt && !error.retryAt) throw fault;
    return false;
  });
}

interface NewOrder {
  order: Order;
  /** The one that it was placed with. */
  profile: string | undefined;
}

async function orderWithProfile(
  attempt: Attempt,
  login: Login,
  directory: Directory,
  preferred: string | undefined,
): Promise<NewOrder> {
  const { target, issuer, report } = attempt;
  const send = async (profile: string | undefined): Promise<NewOrder> => {
    try {
      return { order: await newOrder(attempt, login, directory, profile), profile };
    } catch (error) {
      throw withHint(attempt, directory, asError(error));
    }
  };
  if (!preferred || !offersProfile(directory.meta, preferred)) return send(issuer.profile);
  try {
    return await send(preferred);
  } catch (thrown) {
    // Not only invalidProfile: Boulder has other words for a profile that is closed to this account, or to these names.
    const first = asError(thrown);
    if (!isRefusal(first) || suggestsUnknownAccount(first)) throw first;
    report({ type: "info", subject: target.file, message: `${first.message}; ordering with the default profile` });
    return send(undefined).catch((again) => {
      const second = asError(again);
      if (!isRefusal(second) || isProblem(first, "invalidProfile") || second.message === first.message) throw second;
      throw first.with({ details: [...first.details, `with the default profile: ${second.message}`] });
    });
  }
}

/** Names the setting behind a refusal, which the type of the problem does not show. */
function withHint({ target, issuer }: Attempt, { meta }: Directory, error: AcmakeError): AcmakeError {
  const detail = error.problem?.detail ?? "";
  if (isProblem(error, "unauthorized") && /profile/i.test(detail)) {
    return error.with({ hint: `choose another ${prefixOf(target, issuer)}.profile, or ask the CA for this one` });
  }
  if (!isProblem(error, "malformed", "rejectedIdentifier", "unsupportedIdentifier")) return error;
  const [known] = [...(/wildcard/i.test(detail) ? coveredNames(target) : []), ...nameObjections(target, issuer, meta)];
  return known ? error.with({ hint: known.hint }) : error;
}

async function newOrder(
  attempt: Attempt,
  { account }: Login,
  { renewalInfo }: Directory,
  profile: string | undefined,
): Promise<Order> {
  const { target, deadline, report } = attempt;
  const send = (replaces?: string): Promise<Order> =>
    deadline.within("take the order", (signal) =>
      account.newOrder({ names: target.requestNames, profile, replaces }, signal),
    );
  const replaces = renewalInfo && predecessorId(attempt);
  if (!replaces) return send();
  try {
    return await send(replaces);
  } catch (thrown) {
    // CAs refuse `replaces` in many words and with many statuses. Only a request to wait is taken at its word.
    const { problem, retryAt, code, message } = asError(thrown);
    if (!problem || retryAt || code === "rate-limited") throw thrown;
    report({ type: "info", subject: target.file, message: `${message}; ordering without "replaces"` });
    return send();
  }
}

/** RFC 9773 section 5. It means something only to the CA that issued the certificate. */
function predecessorId({ store, snapshot, plan, issuer }: Attempt): string | undefined {
  const old = plan.certificate ?? plan.served;
  if (!old || old.placeholder) return undefined;
  const sameCa = issuingCa(old, snapshot, [issuer.provider]) === issuer.provider;
  return sameCa ? ariId(readChain(store.root, old.id).chain[0]) : undefined;
}
