// Tries a challenge method with made-up tokens, as an order would.
import { randomBytes } from "node:crypto";
import { type AcmakeError, asError } from "../base/error.ts";
import { createHttpSolver } from "../challenge/http/solver.ts";
import { type Challenge, NO_JOURNAL, type Route, type SolverContext, type Verdict } from "../challenge/solver.ts";
import { createSolvers } from "../challenge/solvers.ts";
import { givingWay, HAS_TURN } from "../challenge/turn.ts";
import { findHooks } from "../hooks/find.ts";
import { createHookRunner } from "../hooks/run.ts";
import { openTransport } from "../net/undici.ts";
import { isAccountBound } from "../target/account-records.ts";
import { type ChallengeSettings, firstType, type Target } from "../target/target.ts";
import type { MethodAnswers } from "./ask-method.ts";
import type { Interview } from "./interview.ts";
import type { WebServer } from "./web-server.ts";

export interface Trial extends Interview {
  hookTimeout: number;
  lockTimeout: number;
  answers: MethodAnswers;
  /** As they have been written. */
  settings: ChallengeSettings;
  thumbprint: string;
  targets: Target[];
}

export type Proof =
  | { status: "passed"; names: string[] }
  | { status: "failed"; names: string[]; error: AcmakeError }
  | { status: "untested"; reason: string };

/** With a name to test, it goes by DNS as a CA does. Without, it asks this machine's port 80 for each of its sites. */
export async function prove(trial: Trial, server: WebServer | undefined): Promise<Proof> {
  const { answers, settings, stateDir, hookDirs, hookTimeout: timeout, runtime } = trial;
  const { method, testName } = answers;
  if (!testName && (method === "hook" || firstType(settings) !== "http-01")) {
    return { status: "untested", reason: "that takes one of your names" };
  }
  if (isAccountBound(firstType(settings))) {
    return { status: "untested", reason: `${firstType(settings)} depends on the account at the CA` };
  }
  // acmake would take the port and answer itself, which says nothing of the server to come.
  if (!testName && !server && method !== "listen" && method !== "keep") {
    return { status: "untested", reason: "nothing listens on port 80" };
  }

  const { report } = runtime;
  const hooks = createHookRunner({ hooks: findHooks(hookDirs).hooks, stateDir, timeout, report });
  const context: SolverContext = { ...runtime, hooks, openTransport };
  const types = method === "hook" ? settings.types : [firstType(settings)];
  const route: Route = { file: "conf/target", challenge: { ...settings, types, httpSelfTest: true } };
  // As JSON, since a target from the cache lacks the keys that are undefined.
  const others = trial.targets.filter(
    ({ challenge, byName }) => byName || JSON.stringify(challenge) !== JSON.stringify(settings),
  );
  const hasOwnMethod = new Set(others.flatMap(({ names }) => names));
  const names = testName ? [testName] : (server?.names ?? []).filter((name) => !hasOwnMethod.has(name));
  if (names.length === 0 && server?.names.length) {
    return { status: "untested", reason: "the target of each site has a method of its own" };
  }

  let errors: (AcmakeError | undefined)[] = [];
  await givingWay(runtime, { ...trial, batch: !trial.attended }, async (signal) => {
    errors = testName
      ? [await tryName(context, route, testName, trial.thumbprint, signal)]
      : await trySites(context, route, names, server?.host ?? "127.0.0.1", trial.thumbprint, signal);
  });
  const error = errors.find(Boolean);
  return error ? { status: "failed", names: names.filter((_, at) => errors[at]), error } : { status: "passed", names };
}

async function tryName(
  context: SolverContext,
  route: Route,
  name: string,
  thumbprint: string,
  signal: AbortSignal,
): Promise<AcmakeError | undefined> {
  const solvers = createSolvers(context, NO_JOURNAL, HAS_TURN);
  try {
    solvers.preflight(route, [name]);
    // CAA records are for `check`: they concern one name, and not the method.
    const requester = { provider: "", identities: [], accountUrl: undefined };
    const [probe] = await solvers.probe(route, [name], { thumbprint, requester, signal });
    return probe && faultOf(probe.verdict);
  } catch (error) {
    signal.throwIfAborted();
    return asError(error);
  } finally {
    await solvers.close();
  }
}

/** Without names, it asks for the default site. */
async function trySites(
  context: SolverContext,
  route: Route,
  names: string[],
  address: string,
  thumbprint: string,
  signal: AbortSignal,
): Promise<(AcmakeError | undefined)[]> {
  const challenges = (names.length > 0 ? names : [address]).map((name): Challenge => {
    const token = randomBytes(21).toString("hex");
    return { type: "http-01", name, wildcard: false, token, keyAuthorization: `${token}.${thumbprint}`, address };
  });
  const solver = createHttpSolver(context);
  const published = solver.answers(route, challenges);
  try {
    await published.publish(signal);
    return (await published.test(signal)).map(faultOf);
  } finally {
    await published.remove().finally(solver.close);
  }
}

/** Its hint does not send the user on to `check`. */
function faultOf(verdict: Verdict): AcmakeError | undefined {
  if (verdict.status === "passed" || verdict.status === "deferred") return undefined;
  return verdict.error.with({ hint: verdict.route?.failure?.advice ?? verdict.error.hint });
}
