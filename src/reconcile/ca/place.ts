// Starting an order, or taking up the one that an earlier run left.
import { type Directory, isProblem, type Order, suggestsUnknownAccount } from "../../acme/client.ts";
import { AcmakeError, asError } from "../../base/error.ts";
import { clamp, DAY, MINUTE } from "../../base/time.ts";
import { unlessAborted } from "../../net/abort.ts";
import { ariId } from "../../pki/ari-id.ts";
import { providerOf } from "../../plan/choice.ts";
import { readChain } from "../../store/certificate-reader.ts";
import type { Entry } from "../../store/memory.ts";
import type { Login } from "./accounts.ts";
import type { Job, OpenOrder } from "./job.ts";

export async function placeOrder(job: Job): Promise<OpenOrder> {
  const { run, plan, target, issuer, authority, patience } = job;
  const directory = await patience.spend("answer", (signal) => authority.client.directory(signal));
  checkProfile(job, directory);
  const preferred = (plan.certificate ?? plan.served)?.accountId;
  // Not timed, as it may wait for the user to read the terms.
  const logIn = (): Promise<Login> => authority.accounts.login(preferred);
  // The key is made while the CA is busy. If that fails, it does so again where the key is needed.
  const [first] = await Promise.all([logIn(), void job.request().catch(() => {})]);

  let login = first;
  let order: Order;
  try {
    order = await newOrder(job, login, directory);
  } catch (error) {
    const doubt = suggestsUnknownAccount(error) || isProblem(error, "unauthorized", "malformed");
    const changed = (signal: AbortSignal): Promise<boolean> =>
      unlessAborted(authority.accounts.hasChanged(login), signal);
    if (!doubt || !(await patience.spend("answer", changed).catch(() => false))) throw error;
    login = await logIn();
    order = await newOrder(job, login, directory);
  }

  const record: Entry<"orders"> = {
    url: order.url,
    provider: issuer.provider,
    account: login.id,
    names: target.requestNames,
    profile: issuer.profile,
    placedAt: run.now(),
    edit: target.edit,
    replaces: plan.order?.replaces ?? [],
    hasty: plan.order?.hasty ?? 0,
  };
  run.store.memory.orders.set(target.file, record);
  await run.store.save("orders");
  return { login, order, record };
}

function checkProfile({ issuer: { profile, provider } }: Job, { meta }: Directory): void {
  const offered = Object.entries(meta.profiles ?? {});
  if (!profile || offered.some(([name]) => name === profile)) return;
  throw new AcmakeError("bad-input", `request.profile: ${provider} does not offer "${profile}"`, {
    details: offered.map(([name, description]) => `${name}: ${description}`),
    hint: offered.length > 0 ? "choose one of these, or remove the key" : "this CA has no profiles; remove the key",
  });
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
  const provider = providerOf(old, run.snapshot);
  const sameCa = provider
    ? provider === issuer.provider
    : URL.parse(old.url ?? "")?.host === new URL(issuer.provider).host;
  return sameCa ? ariId(readChain(run.store.root, old.id).chain[0]) : undefined;
}

/** Undefined if there is none, or it is no longer of use. */
export async function resumeOrder(job: Job): Promise<OpenOrder | undefined> {
  const { run, target, issuer, authority, patience } = job;
  const record = run.store.memory.orders.get(target.file);
  if (record?.provider !== issuer.provider) return undefined;
  const sameRequest =
    record.profile === issuer.profile && `${record.names.toSorted()}` === `${target.requestNames.toSorted()}`;
  if (!sameRequest) return undefined;
  try {
    return await patience.spend("answer", async (signal) => {
      const login = await unlessAborted(authority.accounts.find(record.account), signal);
      if (!login) return undefined;
      const order = await login.account.order(record.url, signal);
      if (order.status === "invalid" || (order.status !== "valid" && isStale(job, record))) return undefined;
      run.report({ type: "info", subject: target.file, message: `taking up the order ${record.url}` });
      return { login, order, record };
    });
  } catch (error) {
    const { code, problem } = asError(error);
    const gone = code === "refused" || code === "bad-reply" || (problem?.status === 500 && isStale(job, record));
    if (gone) return undefined;
    throw error;
  }
}

/** An order that is stuck gets a day, or less if the certificate in use cannot wait that long. */
export function isStale({ run, plan }: Job, { placedAt }: Entry<"orders">): boolean {
  const lifeLeft = (plan.certificate?.notAfter ?? Number.POSITIVE_INFINITY) - placedAt;
  return Math.abs(run.now() - placedAt) > clamp(lifeLeft / 4, 10 * MINUTE, DAY);
}
