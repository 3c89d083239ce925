// Giving an order up: releasing what it holds at the CA and here. Failing to changes nothing for the run.
import { type Authorization, isProblem } from "../acme/client.ts";
import { settleEach } from "../base/concurrency.ts";
import { type AcmakeError, asError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { SECOND } from "../base/time.ts";
import { spell } from "../challenge/choice.ts";
import { recordedOrders } from "../plan/orders.ts";
import { type Attempt, type InPhase, type OpenOrder, REQUESTS_AT_ONCE } from "./attempt.ts";
import { OrderDeadline } from "./deadline.ts";
import { dropOrders } from "./record.ts";

const LONGEST_RELEASE = 10 * SECOND;

/**
 * An order that could not be read has only its record. The authorizations of the `stale` names go with it.
 * Gives an error if the CA has asked for a wait meanwhile.
 */
export async function abandon(
  attempt: Attempt,
  order: OpenOrder | Pick<OpenOrder, "record">,
  stale: string[] = [],
): Promise<AcmakeError | undefined> {
  const { store, plan, target, report } = attempt;
  const { url, keyId } = order.record;
  const isShared = plan.claim.siblings.some(
    ({ file }) => file !== target.file && recordedOrders(store.ledgers, file).some((other) => other.url === url),
  );
  const mayHinder = stale.length > 0 || (!keyId && !isShared);
  const errors = "login" in order && mayHinder ? await deactivateHindrances(attempt, order, stale) : [];
  await dropOrders(attempt, target.file, (record) => record.url === url).catch((error) => warn(report, error));
  return errors.find(({ retryAt }) => retryAt);
}

/**
 * The names whose authorizations date from an earlier order, if the CA has checked CAA again and refused to issue.
 * It checks by the method that validated each, which the records may no longer allow.
 */
export function staleNames({ record, proved = [], error }: InPhase<"failed">): string[] {
  if (error.code !== "refused" || !isProblem(error, "caa")) return [];
  const words = new Set(JSON.stringify(error.problem).match(/[\w*][\w*.-]*\w/g));
  const blamed = record.names.filter((name) => words.has(name));
  return (blamed.length > 0 ? blamed : record.names).filter((name) => !proved.includes(name));
}

/**
 * Deactivates the authorizations that the CA might hand out again though they are of no use (RFC 8555 section 7.5.2).
 * Others stay for the next order: Let's Encrypt counts a pending one that is deactivated as a failed validation.
 */
async function deactivateHindrances(
  attempt: Attempt,
  { login, order, record }: OpenOrder,
  stale: string[],
): Promise<AcmakeError[]> {
  const { snapshot, target, orderTimeout } = attempt;
  // A name that has moved to another target may have taken its authorization into that target's order.
  const moved = (name: string): boolean =>
    record.names.includes(name) &&
    !target.requestNames.includes(name) &&
    snapshot.targets.some(({ requestNames }) => requestNames.includes(name));
  const hinders = (authorization: Authorization): boolean =>
    authorization.status === "valid"
      ? stale.includes(spell(authorization))
      : isStuck(authorization) && !moved(spell(authorization));
  const release = async (url: string, signal: AbortSignal): Promise<void> => {
    const isHindrance = await login.account.authorization(url, signal).then(hinders, (error) => {
      if (asError(error).code === "bad-reply") return true;
      throw error;
    });
    if (isHindrance) await login.account.deactivateAuthorization(url, signal);
  };
  const errors: AcmakeError[] = [];
  await new OrderDeadline(attempt, Math.min(orderTimeout, LONGEST_RELEASE)).within("answer", (signal) =>
    settleEach(order.authorizations, REQUESTS_AT_ONCE, (url) =>
      release(url, signal).catch((error) => errors.push(asError(error))),
    ),
  );
  return errors;
}

/** The CA began to validate it, and left it open. */
function isStuck({ status, challenges }: Authorization): boolean {
  return status === "pending" && challenges.some((offer) => offer.status !== "pending" || offer.error);
}
