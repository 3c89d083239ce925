// Starting an order, and putting it on record.

import { type Directory, isProblem, type Order, suggestsUnknownAccount } from "../acme/client.ts";
import { unlessAborted } from "../base/concurrency.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { whenIdle } from "../base/time.ts";
import type { Login } from "../ca/accounts.ts";
import { ariId } from "../pki/certificate.ts";
import { hashId } from "../pki/id.ts";
import { issuingCa } from "../plan/inquiries.ts";
import { dropOrder } from "../run/recover.ts";
import { readChain } from "../store/certificate-reader.ts";
import type { Entry } from "../store/ledgers.ts";
import type { Job, OpenOrder } from "./job.ts";

export async function placeOrder(job: Job): Promise<OpenOrder> {
  const { run, target, authority, patience } = job;
  run.solvers.preflight(target, target.requestNames);
  // A failure comes out again where the work is needed.
  workAhead(job).catch(() => {});
  const directory = await patience.spend("answer", (signal) => authority.client.directory(signal));
  checkProfile(job, directory);

  let login = await logIn(job);
  const order = await newOrder(job, login, directory).catch(async (error) => {
    if (!(await isAccountLost(job, login, asError(error)))) throw error;
    login = await logIn(job);
    return newOrder(job, login, directory);
  });
  return { login, order, record: await recordOrder(job, login, order) };
}

/** Makes the CSR and loads the solver. Both hold the thread, so they wait until it is waiting for the CA. */
async function workAhead({ run, target, request }: Job): Promise<void> {
  await whenIdle(run.signal);
  await Promise.all([request(), run.solvers.load(target)]);
}

function checkProfile({ issuer, target }: Job, { meta }: Directory): void {
  const { profile, provider } = issuer;
  const offered = Object.entries(meta.profiles ?? {});
  if (!profile || offered.some(([name]) => name === profile)) return;
  const key = issuer === target.issuers[0] ? "request.profile" : "request.fallback.profile";
  const choices = offered.length > 0 ? "choose one of these, or remove the key" : "this CA has none; remove the key";
  throw new AcmakeError("bad-input", `${key}: ${provider} does not offer "${profile}"`, {
    details: offered.map(([name, description]) => `${name}: ${description}`),
    hint: `${choices}, here or in conf/target`,
  });
}

async function logIn({ run, plan, issuer, authority: { accounts }, patience }: Job): Promise<Login> {
  const preferred = (plan.certificate ?? plan.served)?.accountId;
  const found = await patience.spend("answer", (signal) => unlessAborted(accounts.find(preferred), signal));
  if (found) return found;
  // Someone who is asked to read the terms may take as long as they like.
  if (!run.options.batch && !issuer.agreeTerms) return accounts.login(preferred);
  return patience.spend("register an account", (signal) => unlessAborted(accounts.login(preferred), signal));
}

/** Whether `error` came of an account that the CA has lost, closed or moved. A passing 500 never counts. */
export async function isAccountLost({ authority, patience }: Job, login: Login, error: AcmakeError): Promise<boolean> {
  if (!suggestsUnknownAccount(error) && !isProblem(error, "unauthorized", "malformed")) return false;
  const lookUp = patience.spend("answer", (signal) => unlessAborted(authority.accounts.hasChanged(login), signal));
  if (!isProblem(error, "accountDoesNotExist")) return lookUp.catch(() => false);
  // Even if it seems unchanged: another order may have registered the key again, and been given the very same URL.
  await lookUp;
  return true;
}

async function newOrder(job: Job, { account }: Login, { renewalInfo }: Directory): Promise<Order> {
  const { run, target, issuer, patience } = job;
  const send = (replaces?: string): Promise<Order> =>
    patience.spend("take the order", (signal) =>
      account.newOrder({ names: target.requestNames, profile: issuer.profile, replaces }, signal),
    );
  const replaces = renewalInfo && predecessorId(job);
  if (!replaces) return send();
  try {
    return await send(replaces);
  } catch (thrown) {
    // CAs refuse `replaces` in many words and with many statuses. Only a request to wait is taken at its word.
    const { problem, retryAt, code, message } = asError(thrown);
    if (!problem || retryAt || code === "rate-limited") throw thrown;
    run.report({ type: "info", subject: target.file, message: `${message}; ordering without "replaces"` });
    return send();
  }
}

/** RFC 9773 section 5. It means something only to the CA that issued the certificate. */
function predecessorId({ run, plan, issuer }: Job): string | undefined {
  const old = plan.certificate ?? plan.served;
  if (!old || old.placeholder) return undefined;
  const sameCa = issuingCa(old, run.snapshot, [issuer.provider]) === issuer.provider;
  return sameCa ? ariId(readChain(run.store.root, old.id).chain[0]) : undefined;
}

async function recordOrder({ run, plan, target, issuer }: Job, login: Login, order: Order): Promise<Entry<"orders">> {
  const { store, snapshot } = run;
  // The URL names the directory in certs/. A CA that was reset may use it twice, and must not overwrite a live one.
  const url = snapshot.certificates.has(hashId(order.url)) ? `${order.url}#${run.now()}` : order.url;
  // A CA may answer with the order that it already has for these names, which then keeps its key.
  const earlier = store.ledgers.orders.get(target.file);
  const { keyId, newKey } = earlier?.url === url ? earlier : {};
  if (!keyId) await dropOrder(store, target.file);

  const record: Entry<"orders"> = {
    url,
    provider: issuer.provider,
    account: login.id,
    names: target.requestNames,
    profile: issuer.profile,
    placedAt: run.now(),
    edit: target.edit,
    replaces: plan.order?.replaces ?? [],
    hasty: plan.order?.hasty ?? 0,
    keyId,
    newKey,
  };
  store.ledgers.orders.set(target.file, record);
  await store.save("orders");
  return record;
}

/** The URL as the CA gave it. */
export function orderUrl({ url }: Entry<"orders">): string {
  return url.replace(/#\d+$/, "");
}
