// Giving an order up: releasing what it holds at the CA and here. Failing to changes nothing for the run.
import { settleEach } from "../base/concurrency.ts";
import { type AcmakeError, asError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { SECOND } from "../base/time.ts";
import { spell } from "../challenge/choice.ts";
import { recordedOrders } from "../plan/orders.ts";
import { type Attempt, type OpenOrder, REQUESTS_AT_ONCE } from "./attempt.ts";
import { OrderDeadline } from "./deadline.ts";
import { dropOrders } from "./record.ts";

const LONGEST_RELEASE = 10 * SECOND;

/** An order that could not be read has only its record. Gives an error if the CA has asked for a wait meanwhile. */
export async function abandon(
  attempt: Attempt,
  order: OpenOrder | Pick<OpenOrder, "record">,
): Promise<AcmakeError | undefined> {
  const { store, plan, target, report } = attempt;
  const { url, keyId } = order.record;
  const isShared = plan.claim.siblings.some(
    ({ file }) => file !== target.file && recordedOrders(store.ledgers, file).some((other) => other.url === url),
  );
  const errors = "login" in order && !keyId && !isShared ? await releaseAuthorizations(attempt, order) : [];
  await dropOrders(attempt, target.file, (record) => record.url === url).catch((error) => warn(report, error));
  return errors.find(({ retryAt }) => retryAt);
}

/** Pending authorizations count against a limit at the CA (RFC 8555 section 7.5.2). Gives the errors. */
async function releaseAuthorizations(attempt: Attempt, { login, order, record }: OpenOrder): Promise<AcmakeError[]> {
  const { snapshot, target, orderTimeout } = attempt;
  // A name that has moved to another target may have taken its authorization into that target's order.
  const moved = (name: string): boolean =>
    record.names.includes(name) &&
    !target.requestNames.includes(name) &&
    snapshot.targets.some(({ requestNames }) => requestNames.includes(name));
  const release = async (url: string, signal: AbortSignal): Promise<void> => {
    const isPending = await login.account.authorization(url, signal).then(
      (authorization) => authorization.status === "pending" && !moved(spell(authorization)),
      (error) => {
        // One that cannot be understood may well be pending.
        if (asError(error).code === "bad-reply") return true;
        throw error;
      },
    );
    if (isPending) await login.account.deactivateAuthorization(url, signal);
  };
  const errors: AcmakeError[] = [];
  await new OrderDeadline(attempt, Math.min(orderTimeout, LONGEST_RELEASE)).within("answer", (signal) =>
    settleEach(order.authorizations, REQUESTS_AT_ONCE, (url) =>
      release(url, signal).catch((error) => errors.push(asError(error))),
    ),
  );
  return errors;
}
