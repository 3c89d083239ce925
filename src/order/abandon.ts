// When to give an order up, and how. In doubt it is kept: a later run then reuses it, and nothing is issued twice.
import { type AcmakeError, asError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { clamp, DAY, MINUTE, SECOND } from "../base/time.ts";
import { spell } from "../challenge/choice.ts";
import type { ValidPlan } from "../plan/plan.ts";
import { dropOrder } from "../run/recover.ts";
import type { Run } from "../run/run.ts";
import type { Entry } from "../store/ledgers.ts";
import { forEachName, type Job, type OpenOrder } from "./job.ts";
import { Patience } from "./patience.ts";

/** Let's Encrypt allows one more certificate for the same names every 34 hours. */
const LONGEST_STAY = 2 * DAY;

/** A stuck order gets two days, or less when the certificate in use is near its expiry. */
export function overdueAt({ certificate }: ValidPlan, { placedAt }: Entry<"orders">): number {
  const fromExpiry = Math.abs((certificate?.notAfter ?? Number.POSITIVE_INFINITY) - placedAt);
  return placedAt + clamp(fromExpiry / 4, 10 * MINUTE, LONGEST_STAY);
}

/** An order from the far future dates from before the clock was put right, and would otherwise stay for ever. */
export function isOverdue({ now }: Run, plan: ValidPlan, record: Entry<"orders">): boolean {
  return now() > overdueAt(plan, record) || now() < record.placedAt - LONGEST_STAY;
}

/** Whether the CA has said no to the request itself. A rejected nonce says nothing about that. */
export function isRefusal(error: AcmakeError): boolean {
  return error.code === "refused" && !error.retry;
}

/** Whether, after `error`, no certificate can come of the order. */
export function isDead({ order, record }: OpenOrder, error: AcmakeError): boolean {
  if (order.status === "invalid" || error.code === "validation") return true;
  if (record.keyId) return order.status === "ready" && isRefusal(error);
  return isRefusal(error) || error.code === "bad-reply" || error.code === "limit";
}

/** Releases what the order holds at the CA and here. Failing to changes nothing for the run. */
export async function abandon(job: Job, open: OpenOrder): Promise<void> {
  const { run, target } = job;
  if (!open.record.keyId) await releaseAuthorizations(job, open);
  await dropOrder(run.store, target.file).catch((error) => warn(run.report, error));
}

/** Pending authorizations count against a limit at the CA (RFC 8555 section 7.5.2). */
async function releaseAuthorizations({ run, target }: Job, { login, order, record }: OpenOrder): Promise<void> {
  // A name that has moved to another target may have taken its authorization into that target's order.
  const moved = (name: string): boolean =>
    record.names.includes(name) &&
    !target.requestNames.includes(name) &&
    run.snapshot.targets.some(({ requestNames }) => requestNames.includes(name));
  const release = async (url: string, signal: AbortSignal): Promise<void> => {
    const isPending = await login.account.authorization(url, signal).then(
      (authorization) => authorization.status === "pending" && !moved(spell(authorization)),
      (error) => asError(error).code === "bad-reply",
    );
    if (isPending) await login.account.deactivateAuthorization(url, signal);
  };
  await new Patience(run, 10 * SECOND).spend("answer", (signal) =>
    forEachName(order.authorizations, (url) => release(url, signal).catch(() => {})),
  );
}
