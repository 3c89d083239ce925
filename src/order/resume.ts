// Taking up the order that an earlier run left.
import { unlessAborted } from "../base/concurrency.ts";
import { type AcmakeError, asError } from "../base/error.ts";
import type { Login } from "../ca/accounts.ts";
import type { Entry } from "../store/ledgers.ts";
import { abandon, isOverdue, isRefusal } from "./abandon.ts";
import type { Job, OpenOrder } from "./job.ts";
import { Patience } from "./patience.ts";
import { isAccountLost, orderUrl } from "./place.ts";
import { holdsKey } from "./request.ts";

/** Undefined if there is none, or it is no longer of use. */
export async function resumeOrder(job: Job): Promise<OpenOrder | undefined> {
  const { run, target, issuer } = job;
  const record = run.store.ledgers.orders.get(target.file);
  if (record?.provider !== issuer.provider) return undefined;
  const open = await readOrder(job, record);
  if (open && isOfUse(job, open)) {
    run.report({ type: "info", subject: target.file, message: `taking up the order ${open.order.url}` });
    return open;
  }
  // One that was finalized keeps its key until another order takes its place.
  if (open && !record.keyId) await abandon(job, open);
  job.patience = new Patience(run);
  return undefined;
}

async function readOrder(job: Job, record: Entry<"orders">): Promise<OpenOrder | undefined> {
  const { authority, patience } = job;
  const find = (signal: AbortSignal): Promise<Login | undefined> =>
    unlessAborted(authority.accounts.find(record.account), signal);
  const login = await patience.spend("answer", find);
  if (!login) return undefined;
  try {
    const order = await patience.spend("answer", (signal) => login.account.order(orderUrl(record), signal));
    return { login, order, record };
  } catch (thrown) {
    const error = asError(thrown);
    if (isGone(job, record, error) || (await isAccountLost(job, login, error))) return undefined;
    throw error;
  }
}

/** An order that cannot be read must not block the target for ever, but a certificate may be waiting behind it. */
function isGone({ run, plan }: Job, record: Entry<"orders">, error: AcmakeError): boolean {
  if (error.retryAt || run.signal.aborted) return false;
  const unreadable = error.code === "bad-reply" || error.code === "limit";
  return isRefusal(error) || isOverdue(run, plan, record) || (unreadable && !record.keyId);
}

function isOfUse({ run, plan, target, issuer }: Job, { order: { status }, record }: OpenOrder): boolean {
  const sameNames = `${record.names.toSorted()}` === `${target.requestNames.toSorted()}`;
  if (status === "invalid" || !sameNames || record.profile !== issuer.profile) return false;
  if (status === "pending" || status === "ready") {
    return !isOverdue(run, plan, record) && !(run.options.force && !record.keyId);
  }
  if (record.keyId && !holdsKey(run, target, record.keyId)) return false;
  return status === "valid" || !isOverdue(run, plan, record);
}
