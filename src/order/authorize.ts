// Proving an order's names to the CA (RFC 8555 section 7.5).
import {
  type AcmeChallenge,
  type Authorization,
  isProblem,
  type Order,
  problemError,
  thumbprint,
} from "../acme/client.ts";
import { unique } from "../base/collections.ts";
import { settleEach } from "../base/concurrency.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { SECOND } from "../base/time.ts";
import { spell } from "../challenge/choice.ts";
import type { PendingName, ProofOptions } from "../challenge/rounds.ts";
import type { Challenge } from "../challenge/solver.ts";
import { lastChallenge } from "../plan/plan.ts";
import { CHALLENGE_TYPES, type ChallengeType } from "../target/target.ts";
import { type Attempt, type InPhase, type OpenOrder, type PastReady, pastReady, REQUESTS_AT_ONCE } from "./attempt.ts";

/** An authorization as last read, and the type of challenge that this run answered for it. */
interface Proof {
  authorization: Authorization;
  type?: ChallengeType;
}

/** A published answer, and the URL to say so at. */
interface Answer extends Proof {
  url: string;
}

/** How a round ended: the order as last read, and the names that the CA could not validate. */
interface Validation {
  order: Order;
  failed: Proof[];
}

export async function authorize(attempt: Attempt, open: InPhase<"pending">): Promise<InPhase<"ready"> | PastReady> {
  const { snapshot, solvers, plan, target, deadline, avoid, signal, report } = attempt;
  const unproved = await readUnproved(attempt, open);
  const conclude = (
    { order, failed: [first, ...others] }: Validation,
    record = open.record,
  ): InPhase<"ready"> | PastReady => {
    const latest = { ...open, record, order };
    if (!first) return order.status === "ready" ? { ...latest, phase: "ready" } : pastReady(latest);
    const failedTypes = unique([first, ...others].flatMap(({ type }) => type ?? []));
    // The CA may have looked for an answer while the run that published it was dead.
    const inherited = unproved.some(hasBegun);
    return { ...latest, phase: "failed", error: explainFailures(first, others), failedTypes, inherited };
  };

  const failed = unproved.map((authorization) => ({ authorization })).filter(hasFailed);
  if (failed.length > 0) return conclude({ order: open.order, failed });
  if (unproved.length === 0) return conclude(await awaitValidation(attempt, open, [], { last: true }));

  solvers.preflight(target, target.requestNames);
  const lastType = lastChallenge(plan, snapshot);
  const options = { ...(await proverOf(attempt, open)), signal, lastType, avoid };
  let unanswered = unproved.length;
  for await (const challenges of solvers.rounds(target, unproved.map(toPendingName), options)) {
    report({ type: "progress", target: target.file, step: "waiting for the CA to validate" });
    const round = unproved.flatMap((authorization) => findAnswer(authorization, challenges) ?? []);
    const replies = await deadline.within("take the answers", (limit) =>
      settleEach(round, REQUESTS_AT_ONCE, (answer) => submit(open, answer, limit)),
    );
    unanswered -= round.length;
    const last = unanswered === 0;
    const validation = await awaitValidation(attempt, open, round, { last, retryAt: latestRetry(replies) });
    if (last || validation.failed.length > 0)
      return conclude(validation, { ...open.record, challenge: round[0]?.type });
  }
  throw new Error("the solvers left a name without an answer");
}

/** Failed validations are rationed, so another order needs a type of challenge that is seen to work for every name. */
export async function hasOtherChallenge(attempt: Attempt, open: OpenOrder, avoid: ChallengeType[]): Promise<boolean> {
  const { solvers, target, signal } = attempt;
  const options = { ...(await proverOf(attempt, open)), signal, avoid };
  const probes = await solvers.probe(target, target.requestNames, options);
  return probes.every(({ type }) => type !== undefined);
}

/** What the solvers need to know of the account and its CA. */
async function proverOf(
  { issuer: { provider }, authority, signal }: Attempt,
  { login: { account } }: OpenOrder,
): Promise<Pick<ProofOptions, "thumbprint" | "requester">> {
  const identities = (await authority.client.directory(signal)).meta.caaIdentities ?? [];
  return { thumbprint: await thumbprint(account.key), requester: { provider, identities, accountUrl: account.url } };
}

/** The CA may have kept valid authorizations from earlier orders. */
async function readUnproved({ target, deadline }: Attempt, { login, order }: OpenOrder): Promise<Authorization[]> {
  const names = target.requestNames;
  const all = await deadline.fetch("answer", (signal) =>
    settleEach(order.authorizations, REQUESTS_AT_ONCE, (url) => login.account.authorization(url, signal)),
  );
  const foreign = all.find(({ name }) => !names.includes(name) && !names.includes(`*.${name}`));
  if (foreign) {
    throw new AcmakeError("bad-reply", `the CA wants proof of ${spell(foreign)}, which was not ordered`, {
      hint: "report this to the CA",
    });
  }
  return all.filter(({ status }) => status !== "valid");
}

/** Whether the CA has been asked to validate it. */
function hasBegun({ status, challenges }: Authorization): boolean {
  return status !== "pending" || challenges.some((offer) => offer.status !== "pending");
}

function toPendingName({ name, wildcard, challenges }: Authorization): PendingName {
  const tokens: PendingName["tokens"] = {};
  for (const type of CHALLENGE_TYPES) {
    const token = challenges.find((offer) => offer.type === type && offer.status !== "invalid")?.token;
    if (token) tokens[type] = token;
  }
  return { name, wildcard, tokens };
}

/** Which of an authorization's challenges has its answer among those `published`. */
function findAnswer(authorization: Authorization, published: Challenge[]): Answer | undefined {
  for (const { type, token } of published.filter((challenge) => spell(challenge) === spell(authorization))) {
    const offer = authorization.challenges.find((each) => each.type === type && each.token === token);
    if (offer) return { authorization, type, url: offer.url };
  }
  return undefined;
}

/** A refusal is no failure if another challenge, answered by an earlier run or another target, has just succeeded. */
async function submit(
  { login: { account } }: OpenOrder,
  { authorization, url }: Answer,
  signal: AbortSignal,
): Promise<AcmeChallenge | Authorization> {
  try {
    return await account.answerChallenge(url, signal);
  } catch (error) {
    if (!isProblem(error, "malformed")) throw error;
    const latest = await account.authorization(authorization.url, signal);
    if (latest.status !== "valid") throw error;
    return latest;
  }
}

/** After this many polls of an order that is still pending, its authorizations are read as well. */
const POLLS_OF_ORDER_ALONE = 2;

/**
 * After the `last` round, one read of the order answers for all its authorizations. They are read only if that takes a
 * while, because some CAs leave an order pending when one has failed.
 */
async function awaitValidation(
  attempt: Attempt,
  open: OpenOrder,
  round: Proof[],
  { last, retryAt }: { last: boolean; retryAt?: number | undefined },
): Promise<Validation> {
  const { account } = open.login;
  const bound = boundWaits(attempt);
  let { order } = open;
  let waiting = round;
  try {
    return await attempt.deadline.poll<Validation>("validate the names", bound(retryAt), async (signal, polls) => {
      if (last) order = await account.order(order.url, signal);
      const { status } = order;
      if (status === "invalid" || (status === "pending" && (!last || polls >= POLLS_OF_ORDER_ALONE))) {
        const seen = await settleEach(waiting, REQUESTS_AT_ONCE, async ({ authorization: { url }, type }) => ({
          authorization: await account.authorization(url, signal),
          type,
        }));
        if (seen.some(hasFailed)) return { result: { order, failed: seen.filter(hasFailed) } };
        waiting = seen.filter(({ authorization }) => authorization.status === "pending");
      }
      if (last ? status !== "pending" : waiting.length === 0) return { result: { order, failed: [] } };
      const authorizations = waiting.map(({ authorization }) => authorization);
      return { retryAt: bound(latestRetry(last ? [order, ...authorizations] : authorizations)) };
    });
  } catch (thrown) {
    // An error on a challenge means that the CA is trying again (section 8.2), but some leave it at that for good.
    const { code, retryAt: comeBackAt } = asError(thrown);
    const stuck = waiting.filter(({ authorization }) => authorization.challenges.some(({ error }) => error));
    if (code === "timeout" && !comeBackAt && stuck.length > 0) return { order, failed: stuck };
    throw thrown;
  }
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

function hasFailed({ authorization: { status, challenges }, type }: Proof): boolean {
  if (status !== "pending") return status !== "valid";
  return challenges.some((offer) => offer.type === type && offer.status === "invalid");
}

/** One error for all the names. */
function explainFailures(first: Proof, others: Proof[]): AcmakeError {
  const error = explainFailure(first);
  const more = others
    .map(explainFailure)
    .flatMap(({ subject, message, details }) => [`${subject}: ${message}`, ...details]);
  return error.with({ details: [...error.details, ...more] });
}

function explainFailure({ authorization, type }: Proof): AcmakeError {
  const errors = authorization.challenges.filter(({ error }) => error);
  const problem = (errors.find((offer) => offer.type === type) ?? errors[0])?.error;
  const lead = `the CA could not validate it${type ? ` by ${type}` : ""}`;
  const error = problemError("validation", lead, problem ?? { detail: `its authorization is ${authorization.status}` });
  return error.with({ subject: spell(authorization) });
}
