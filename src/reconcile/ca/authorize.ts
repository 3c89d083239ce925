// Proving an order's names to the CA (RFC 8555 section 7.5).
import { type AcmeChallenge, type Authorization, problemError, thumbprint } from "../../acme/client.ts";
import { settleAll } from "../../base/concurrency.ts";
import { AcmakeError, asError } from "../../base/error.ts";
import { SECOND, withTimeout } from "../../base/time.ts";
import { spell } from "../../challenge/choice.ts";
import type { Challenge } from "../../challenge/solver.ts";
import type { Demand } from "../../challenge/solvers.ts";
import { CHALLENGE_TYPES } from "../../target/target.ts";
import type { Job, OpenOrder } from "./job.ts";

/** Leaves `open.order` past pending, or throws. */
export async function authorize(job: Job, open: OpenOrder): Promise<void> {
  const { run, plan, target, patience, failedTypes } = job;
  const { account } = open.login;
  const all = await patience.spend("answer", (signal) => readAll(open, open.order.authorizations, signal));
  const foreign = all.find((authorization) => !isAbout(authorization, target.requestNames));
  if (foreign) {
    throw new AcmakeError("bad-reply", `the CA wants proof of ${spell(foreign)}, which was not ordered`, {
      hint: "report this to the CA",
    });
  }
  throwIfFailed(job, all, []);
  const pending = all.filter(({ status }) => status === "pending");
  open.wasValidating = pending.some(({ challenges }) => challenges.some(({ status }) => status === "processing"));

  const lastType = run.snapshot.memory.origins.get((plan.certificate ?? plan.served)?.id ?? "")?.challenge;
  const options = { thumbprint: await thumbprint(account.key), signal: run.signal, lastType, avoid: [...failedTypes] };
  let unanswered = pending.length;
  if (unanswered === 0) return awaitValidation(job, open, [], [], true);
  await run.solvers.prove(target, pending.map(toDemand), options, async (challenges) => {
    run.report({ type: "progress", target: target.file, step: "waiting for the CA to validate" });
    const names = new Set(challenges.map(spell));
    const turn = pending.filter((authorization) => names.has(spell(authorization)));
    const urls = challenges.flatMap(({ type, token }) =>
      turn.flatMap((each) => each.challenges.filter((offer) => offer.type === type && offer.token === token)),
    );
    const answered = await patience.spend("take the answers", (signal) =>
      settleAll(urls.map(({ url }) => account.answerChallenge(url, signal))),
    );
    unanswered -= turn.length;
    await awaitValidation(job, open, turn, challenges, unanswered === 0, latestRetry(answered));
    open.record.challenge = challenges[0]?.type;
  });
}

function isAbout({ name }: Authorization, names: string[]): boolean {
  return names.includes(name) || names.includes(`*.${name}`);
}

function toDemand({ name, wildcard, challenges }: Authorization): Demand {
  const tokens: Demand["tokens"] = {};
  for (const type of CHALLENGE_TYPES) {
    const token = challenges.find((offer) => offer.type === type && offer.status !== "invalid")?.token;
    if (token) tokens[type] = token;
  }
  return { name, wildcard, tokens };
}

/**
 * After the `last` turn, one read of the order answers for all its authorizations. They are read only if that takes a
 * while, because some CAs leave an order pending when one has failed.
 */
async function awaitValidation(
  job: Job,
  open: OpenOrder,
  turn: Authorization[],
  challenges: Challenge[],
  last: boolean,
  retryAt?: number,
): Promise<void> {
  let waiting = turn;
  try {
    await job.patience.poll("validate the names", retryAt, async (signal, looks) => {
      if (last) open.order = await open.login.account.order(open.order.url, signal);
      const { status } = open.order;
      if (status !== "pending" && status !== "invalid") return { result: true };
      if (!last || status === "invalid" || looks >= 2) {
        const seen = await readAll(
          open,
          waiting.map(({ url }) => url),
          signal,
        );
        throwIfFailed(job, seen, challenges);
        waiting = seen.filter((authorization) => authorization.status === "pending");
      }
      const done = status === "invalid" || (!last && waiting.length === 0);
      return done ? { result: true } : { retryAt: latestRetry(last ? [open.order, ...waiting] : waiting) };
    });
  } catch (error) {
    // A CA may leave a failed challenge pending for good, with only its error to show for it.
    const stuck = waiting.filter((authorization) => authorization.challenges.some((offer) => offer.error));
    if (asError(error).code === "timeout") throwFailures(job, stuck, challenges);
    throw error;
  }
}

function readAll({ login }: OpenOrder, urls: string[], signal: AbortSignal): Promise<Authorization[]> {
  return settleAll(urls.map((url) => login.account.authorization(url, signal)));
}

function latestRetry(resources: Pick<AcmeChallenge, "retryAt">[]): number | undefined {
  return Math.max(0, ...resources.map(({ retryAt }) => retryAt ?? 0)) || undefined;
}

function throwIfFailed(job: Job, authorizations: Authorization[], challenges: Challenge[]): void {
  const hasFailed = ({ name, wildcard, status, challenges: offers }: Authorization): boolean => {
    const type = challenges.find((challenge) => spell(challenge) === spell({ name, wildcard }))?.type;
    if (status === "pending") return offers.some((offer) => offer.type === type && offer.status === "invalid");
    return status !== "valid";
  };
  throwFailures(job, authorizations.filter(hasFailed), challenges);
}

function throwFailures({ failedTypes }: Job, failed: Authorization[], challenges: Challenge[]): void {
  const [first, ...others] = failed.map((authorization) => {
    const subject = spell(authorization);
    const type = challenges.find((challenge) => spell(challenge) === subject)?.type;
    if (type && !failedTypes.includes(type)) failedTypes.push(type);
    const problem = authorization.challenges.find(({ error }) => error)?.error;
    const lead = `the CA could not validate it${type ? ` by ${type}` : ""}`;
    return problemError("validation", lead, problem ?? { detail: `it is ${authorization.status}` }).with({ subject });
  });
  if (first)
    throw first.with({ details: [...first.details, ...others.map((each) => `${each.subject}: ${each.message}`)] });
}

/** Pending authorizations count against a limit at the CA. Failing to release them changes nothing for the run. */
export async function releaseAuthorizations(
  { run }: Job,
  { login: { account }, order, record }: OpenOrder,
): Promise<void> {
  if (record.keyId) return;
  const release = async (url: string, signal: AbortSignal): Promise<void> => {
    const { status } = await account.authorization(url, signal);
    if (status === "pending") await account.deactivateAuthorization(url, signal);
  };
  await withTimeout(10 * SECOND, run.signal, Error, (signal) =>
    Promise.allSettled(order.authorizations.map((url) => release(url, signal))),
  );
}
