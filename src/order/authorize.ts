// Proving an order's names to the CA (RFC 8555 section 7.5).
import { type AcmeChallenge, type Authorization, isProblem, problemError, thumbprint } from "../acme/client.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { SECOND } from "../base/time.ts";
import { spell } from "../challenge/choice.ts";
import type { Challenge } from "../challenge/solver.ts";
import type { Demand } from "../challenge/solvers.ts";
import { lastChallenge } from "../plan/plan.ts";
import { CHALLENGE_TYPES, type ChallengeType } from "../target/target.ts";
import { forEachName, type Job, type OpenOrder } from "./job.ts";

/** An authorization as last read, and the type of challenge that this run answered for it. */
interface Proof {
  authorization: Authorization;
  type?: ChallengeType;
}

/** A published answer, and the URL to say so at. */
interface Answer extends Proof {
  url: string;
}

/** Leaves `open.order` past pending, or throws. */
export async function authorize(job: Job, open: OpenOrder): Promise<void> {
  const { run, plan, target } = job;
  const pending = await readPending(job, open);
  if (pending.length === 0) return awaitValidation(job, open, [], { last: true });

  run.solvers.preflight(target, target.requestNames);
  const options = {
    thumbprint: await thumbprint(open.login.account.key),
    signal: run.signal,
    lastType: lastChallenge(plan, run.snapshot),
    avoid: [...job.failedTypes],
  };
  let unanswered = pending.length;
  // There is one turn, unless a DNS back end cannot hold all the answers at once.
  await run.solvers.prove(target, pending.map(toDemand), options, async (challenges) => {
    run.report({ type: "progress", target: target.file, step: "waiting for the CA to validate" });
    const turn = pending.flatMap((authorization) => findAnswer(authorization, challenges) ?? []);
    const replies = await job.patience.spend("take the answers", (signal) =>
      forEachName(turn, (answer) => submit(open, answer, signal)),
    );
    unanswered -= turn.length;
    await awaitValidation(job, open, turn, { last: unanswered === 0, retryAt: latestRetry(replies) });
    open.record.challenge = turn[0]?.type;
  });
}

/** The authorizations that are still to be proved. The CA may have kept others from earlier orders. */
async function readPending(job: Job, open: OpenOrder): Promise<Authorization[]> {
  const names = job.target.requestNames;
  const all = await job.patience.fetch("answer", (signal) =>
    forEachName(open.order.authorizations, (url) => open.login.account.authorization(url, signal)),
  );
  const foreign = all.find(({ name }) => !names.includes(name) && !names.includes(`*.${name}`));
  if (foreign) {
    throw new AcmakeError("bad-reply", `the CA wants proof of ${spell(foreign)}, which was not ordered`, {
      hint: "report this to the CA",
    });
  }
  const unproved = all.filter(({ status }) => status !== "valid");
  open.wasValidating = unproved.some(
    ({ status, challenges }) => status !== "pending" || challenges.some((offer) => offer.status !== "pending"),
  );
  throwFailures(job, unproved.map((authorization) => ({ authorization })).filter(hasFailed));
  return unproved;
}

function toDemand({ name, wildcard, challenges }: Authorization): Demand {
  const tokens: Demand["tokens"] = {};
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

/**
 * After the `last` turn, one read of the order answers for all its authorizations. They are read only if that takes a
 * while, because some CAs leave an order pending when one has failed.
 */
async function awaitValidation(
  job: Job,
  open: OpenOrder,
  turn: Proof[],
  { last, retryAt }: { last: boolean; retryAt?: number | undefined },
): Promise<void> {
  const { account } = open.login;
  const bound = boundWaits(job);
  let waiting = turn;
  const reread = async (signal: AbortSignal): Promise<void> => {
    const seen = await forEachName(waiting, async ({ authorization: { url }, type }) => ({
      authorization: await account.authorization(url, signal),
      type,
    }));
    throwFailures(job, seen.filter(hasFailed));
    waiting = seen.filter(({ authorization }) => authorization.status === "pending");
  };
  try {
    await job.patience.poll("validate the names", bound(retryAt), async (signal, looks) => {
      if (last) open.order = await account.order(open.order.url, signal);
      const { status } = open.order;
      if (status === "invalid" || (status === "pending" && (!last || looks >= 2))) await reread(signal);
      if (last ? status !== "pending" : waiting.length === 0) return { result: true };
      const authorizations = waiting.map(({ authorization }) => authorization);
      return { retryAt: bound(latestRetry(last ? [open.order, ...authorizations] : authorizations)) };
    });
  } catch (thrown) {
    // An error on a challenge means that the CA is trying again (section 8.2), but some leave it at that for good.
    const { code, retryAt: comeBackAt } = asError(thrown);
    const stuck = waiting.filter(({ authorization }) => authorization.challenges.some(({ error }) => error));
    if (code === "timeout" && !comeBackAt) throwFailures(job, stuck);
    throw thrown;
  }
}

/** Giving up takes the answers down. So a CA that asks for more time than there is first gets a while to fetch them. */
function boundWaits({ run: { now }, patience }: Job): (retryAt: number | undefined) => number | undefined {
  const deadline = now() + patience.left;
  const lastLook = now() + Math.min(30 * SECOND, patience.left / 2);
  return (retryAt) => (retryAt && retryAt > deadline && now() < lastLook ? lastLook : retryAt);
}

function latestRetry(resources: Pick<AcmeChallenge, "retryAt">[]): number | undefined {
  return Math.max(0, ...resources.map(({ retryAt }) => retryAt ?? 0)) || undefined;
}

function hasFailed({ authorization: { status, challenges }, type }: Proof): boolean {
  if (status !== "pending") return status !== "valid";
  return challenges.some((offer) => offer.type === type && offer.status === "invalid");
}

/** One error for all the names, if any failed. */
function throwFailures({ failedTypes }: Job, failed: Proof[]): void {
  for (const { type } of failed) if (type && !failedTypes.includes(type)) failedTypes.push(type);
  const [first, ...others] = failed.map(explainFailure);
  if (!first) return;
  const more = others.flatMap(({ subject, message, details }) => [`${subject}: ${message}`, ...details]);
  throw first.with({ details: [...first.details, ...more] });
}

function explainFailure({ authorization, type }: Proof): AcmakeError {
  const errors = authorization.challenges.filter(({ error }) => error);
  const problem = (errors.find((offer) => offer.type === type) ?? errors[0])?.error;
  const lead = `the CA could not validate it${type ? ` by ${type}` : ""}`;
  const error = problemError("validation", lead, problem ?? { detail: `its authorization is ${authorization.status}` });
  return error.with({ subject: spell(authorization) });
}
