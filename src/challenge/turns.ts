// Publishes and self-tests an order's challenges, type after type, and removes them again.
import { AcmakeError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import type { ChallengeType } from "../target/target.ts";
import { type Attempt, choose, decisive, type History, type Identifier, spell, suits } from "./choice.ts";
import type { SolverContext } from "./context.ts";
import { explain, foremost, isFailure } from "./explain.ts";
import type { Challenge, FinalVerdict, Route, Solver } from "./solver.ts";

/** A name that the CA wants proved, with the token of each type of challenge that it offers. */
export interface Demand extends Identifier {
  tokens: Partial<Record<ChallengeType, string>>;
}

export interface ProveOptions extends History {
  /** Of the account key. */
  thumbprint: string;
  signal: AbortSignal;
}

export interface Outcome {
  /** With "*." for a wildcard. */
  name: string;
  /** What to put before the CA. Undefined if nothing is worth its while. */
  challenge: Challenge | undefined;
  /** Its error says what happened with each type. */
  verdict: FinalVerdict;
  attempts: Attempt[];
}

interface Job extends ProveOptions {
  context: SolverContext;
  solverFor(type: ChallengeType): Promise<Solver>;
  route: Route;
  /** Best first. */
  types: ChallengeType[];
}

interface Candidate {
  demand: Demand;
  attempts: Attempt[];
  challenges: Challenge[];
  deferred: boolean;
}

/**
 * Calls `use` while the answers stand. That is once, unless a DNS back end cannot hold them all: the names that it
 * defers get a later turn.
 */
export async function takeTurns(job: Job, demands: Demand[], use: (turn: Outcome[]) => Promise<void>): Promise<void> {
  let waiting = demands;
  while (waiting.length > 0) {
    const candidates = waiting.map((demand): Candidate => ({ demand, attempts: [], challenges: [], deferred: false }));
    const undo: (() => Promise<void>)[] = [];
    try {
      for (const type of job.types) await tryType(job, type, candidates, undo);
      const ready = candidates.filter(({ deferred }) => !deferred);
      if (ready.length === 0) throw new Error("a solver deferred every challenge");
      await use(ready.map((candidate) => conclude(job, candidate)));
    } finally {
      await Promise.all(undo.map((step) => step().catch((error) => warn(job.context.report, error, job.route.file))));
    }
    waiting = candidates.filter(({ deferred }) => deferred).map(({ demand }) => demand);
  }
}

async function tryType(job: Job, type: ChallengeType, all: Candidate[], undo: (() => Promise<void>)[]): Promise<void> {
  const { context, route, thumbprint, signal } = job;
  const open = all.flatMap((candidate) => {
    const { name, wildcard, tokens } = candidate.demand;
    const token = tokens[type];
    if (!token || !suits(type, candidate.demand) || candidate.deferred || decisive(candidate.attempts, job)) return [];
    return [{ candidate, challenge: { type, name, wildcard, token, keyAuthorization: `${token}.${thumbprint}` } }];
  });
  if (open.length === 0) return;
  const challenges = open.map(({ challenge }) => challenge);
  const solver = await job.solverFor(type);
  signal.throwIfAborted();

  // A tls-alpn-01 answer is only a socket, which ends with the process.
  const entry = { route: { file: route.file, challenge: { ...route.challenge, env: {} } }, challenges };
  const id = type === "tls-alpn-01" ? undefined : await context.journal.add(entry);
  undo.push(async () => {
    await solver.cleanUp(route, challenges);
    if (id !== undefined) await context.journal.remove(id);
  });

  context.report({ type: "progress", target: route.file, step: `publishing ${type}` });
  const presented = await solver.present(route, challenges, signal);
  context.report({ type: "progress", target: route.file, step: `testing ${type}` });
  const verdicts = await presented.check();
  signal.throwIfAborted();
  for (const [at, { candidate, challenge }] of open.entries()) {
    const verdict = verdicts[at];
    if (!verdict) throw new Error(`the ${type} solver gave no verdict for ${challenge.name}`);
    if (verdict.status === "deferred") candidate.deferred = true;
    else candidate.attempts.push({ ...verdict, type });
    candidate.challenges.push(challenge);
  }
}

function conclude(job: Job, { demand, attempts, challenges }: Candidate): Outcome {
  const name = spell(demand);
  const chosen = choose(attempts, job);
  const challenge = challenges.find(({ type }) => type === chosen?.type);
  if (chosen?.status === "passed") return { name, challenge, attempts, verdict: chosen };
  const failures = attempts.filter(isFailure);
  const main = chosen ?? foremost(failures);
  const verdict: FinalVerdict = main
    ? { status: main.status, error: explain(name, main, failures) }
    : { status: "unavailable", error: nothingOffered(job, demand) };
  return { name, challenge, attempts, verdict };
}

function nothingOffered({ route, types, avoid = [] }: Job, demand: Demand): AcmakeError {
  const offered = Object.keys(demand.tokens).join(", ") || "none that acmake knows";
  const usable = types.filter((type) => suits(type, demand)).join(", ") || "no other";
  return new AcmakeError("challenge", "there is no type of challenge left that both the CA and this target can use", {
    subject: spell(demand),
    details: [
      `the CA offers ${offered}; the target can use ${usable}`,
      ...avoid.map((type) => `the CA has just failed ${type}`),
    ],
    hint: `set up another type under request.challenge in ${route.file}`,
  });
}
