// Asking the CA to validate one round of answers, and waiting for its verdict (RFC 8555 sections 7.5.1 and 8.2).
import { type AcmeChallenge, isProblem, isRefusal, type Order } from "../acme/client.ts";
import { settleEach } from "../base/concurrency.ts";
import { asError } from "../base/error.ts";
import { SECOND } from "../base/time.ts";
import { limitsFailedValidations } from "../target/providers.ts";
import { type Attempt, type OpenOrder, REQUESTS_AT_ONCE } from "./attempt.ts";
import type { ErrorWarner, Proof } from "./validation-errors.ts";

/** A published answer, the URL to say so at, and that challenge as last seen. */
export interface Answer extends Proof {
  url: string;
  challenge: AcmeChallenge;
}

export interface Round {
  answers: Answer[];
  /** No name of the order is left for another round. */
  last: boolean;
  warnOfErrors: ErrorWarner;
}

/** How a round ended: the order as last read, and the names that the CA could not validate. */
export interface Validation {
  order: Order;
  failed: Proof[];
  /** The CA was already validating one of the names when it was asked to. */
  begunEarlier?: boolean;
}

export async function validate(attempt: Attempt, open: OpenOrder, round: Round): Promise<Validation> {
  const replies = await attempt.deadline.within("take the answers", (signal) =>
    settleEach(round.answers, REQUESTS_AT_ONCE, (answer) => submit(open, answer, signal)),
  );
  const taken = replies.filter((reply) => reply !== "conflict");
  round.warnOfErrors(taken);
  const retryAt = latestRetry(taken.map(({ challenge }) => challenge));
  return { ...(await awaitValidation(attempt, open, round, retryAt)), begunEarlier: replies.includes("conflict") };
}

/**
 * A refusal is no failure if another challenge, answered by an earlier run or another target, has just succeeded.
 * Nor is a conflict, by which Let's Encrypt says that it is already validating the name.
 */
async function submit({ login }: OpenOrder, answer: Answer, signal: AbortSignal): Promise<Answer | "conflict"> {
  try {
    return { ...answer, challenge: await login.account.answerChallenge(answer.url, signal) };
  } catch (error) {
    if (isProblem(error, "conflict")) return "conflict";
    if (!isProblem(error, "malformed")) throw error;
    const latest = await reread(login, answer, signal);
    if (latest.authorization.status !== "valid") throw error;
    return latest;
  }
}

async function reread({ account }: OpenOrder["login"], answer: Answer, signal: AbortSignal): Promise<Answer> {
  const authorization = await account.authorization(answer.authorization.url, signal);
  const challenge = authorization.challenges.find(({ url }) => url === answer.url) ?? answer.challenge;
  return { ...answer, authorization, challenge };
}

/** After this many polls of an order that is still pending, its authorizations are read as well. */
const POLLS_OF_ORDER_ALONE = 2;

/**
 * After the last round, one read of the order answers for all its authorizations. They are read only if that takes a
 * while, because some CAs leave an order pending when one has failed.
 */
async function awaitValidation(
  attempt: Attempt,
  open: OpenOrder,
  { answers, last, warnOfErrors }: Round,
  retryAt: number | undefined,
): Promise<Validation> {
  const bound = boundWaits(attempt);
  const repostIfDue = reposter(open);
  const mayLinger = lingering(attempt);
  let { order } = open;
  let waiting = answers;
  try {
    return await attempt.deadline.poll<Validation>("validate the names", bound(retryAt), async (signal, polls) => {
      if (last) order = await open.login.account.order(order.url, signal);
      const { status } = order;
      let reposted: AcmeChallenge[] = [];
      if (status === "invalid" || (status === "pending" && (!last || polls >= POLLS_OF_ORDER_ALONE))) {
        const seen = await settleEach(waiting, REQUESTS_AT_ONCE, (answer) => reread(open.login, answer, signal));
        const failed = seen.filter(hasFailed);
        if (failed.length > 0) return seen.some(isUndecided) && mayLinger() ? {} : { result: { order, failed } };
        waiting = seen.filter(({ authorization }) => authorization.status === "pending");
        warnOfErrors(waiting);
        const stalled = waiting.filter(isStalled);
        const outcome = stalled.length > 0 && status === "pending" ? await repostIfDue(stalled, signal) : [];
        if (outcome === "give-up") return { result: { order, failed: stalled } };
        reposted = outcome;
      }
      if (last ? status !== "pending" : waiting.length === 0) return { result: { order, failed: [] } };
      const authorizations = waiting.map(({ authorization }) => authorization);
      return { retryAt: bound(latestRetry([...(last ? [order] : []), ...authorizations, ...reposted])) };
    });
  } catch (thrown) {
    // An error on a challenge means that the CA is trying again (section 8.2), but some leave it at that for good.
    const { code, retryAt: comeBackAt } = asError(thrown);
    const stuck = waiting.filter(({ authorization }) => authorization.challenges.some(({ error }) => error));
    if (code === "timeout" && !comeBackAt && stuck.length > 0) return { order, failed: stuck };
    throw thrown;
  }
}

/**
 * step-ca validates only while a challenge is posted, and after an error leaves it pending. A CA that tries again by
 * itself says "processing", and one that shows no error is still at its first try. Neither is sent the challenge again.
 */
function isStalled({ challenge }: Answer): boolean {
  return challenge.status === "pending" && challenge.error !== undefined;
}

/** When stalled challenges are posted again, counted from the first poll that finds one. */
const REPOST_TIMES = [1, 3, 6, 15, 30].map((seconds) => seconds * SECOND);

/**
 * Gives what a poll does with stalled challenges: it posts them if that is due, and returns the replies. Times that
 * pass during a post are not made up, since step-ca can take half a minute over one.
 */
function reposter(open: OpenOrder): (stalled: Answer[], signal: AbortSignal) => Promise<AcmeChallenge[] | "give-up"> {
  let times: number[] | undefined;
  return async (stalled, signal) => {
    times ??= REPOST_TIMES.map((time) => performance.now() + time);
    const [next] = times;
    if (next === undefined) return "give-up";
    if (performance.now() < next) return [];
    const replies = await repost(open, stalled, signal);
    times = times.filter((time) => time > performance.now());
    return replies;
  };
}

/** A CA that refuses a second post has still taken the first, and its error on the challenge says more. */
async function repost({ login }: OpenOrder, stalled: Answer[], signal: AbortSignal): Promise<AcmeChallenge[]> {
  const replies = await settleEach(stalled, REQUESTS_AT_ONCE, ({ url }) =>
    login.account.answerChallenge(url, signal).catch((error) => {
      if (!isRefusal(asError(error))) throw error;
      return [];
    }),
  );
  return replies.flat();
}

/**
 * Where failed validations are counted, the other names of a failed order get time for their verdicts. Taking their
 * answers down would fail them too.
 */
function lingering({ issuer, deadline }: Attempt): () => boolean {
  const time = limitsFailedValidations(issuer.provider) ? Math.min(30 * SECOND, deadline.left / 2) : 0;
  const end = performance.now() + time;
  return () => performance.now() < end;
}

function isUndecided(proof: Proof): boolean {
  return proof.authorization.status === "pending" && !hasFailed(proof);
}

/** Giving up takes the answers down. So a CA that asks for more time than there is first gets a while to fetch them. */
function boundWaits({ now, deadline }: Attempt): (retryAt: number | undefined) => number | undefined {
  const end = now() + deadline.left;
  const lastPoll = now() + Math.min(30 * SECOND, deadline.left / 2);
  return (retryAt) => (retryAt && retryAt > end && now() < lastPoll ? lastPoll : retryAt);
}

function latestRetry(resources: Pick<AcmeChallenge, "retryAt">[]): number | undefined {
  return Math.max(0, ...resources.map(({ retryAt }) => retryAt ?? 0)) || undefined;
}

export function hasFailed({ authorization: { status, challenges }, type }: Proof): boolean {
  if (status !== "pending") return status !== "valid";
  return challenges.some((offer) => offer.type === type && offer.status === "invalid");
}
