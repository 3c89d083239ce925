// The door to this layer: proves an order's names by whichever type of challenge works.
import { randomBytes } from "node:crypto";
import { groupBy, remember } from "../base/collections.ts";
import { keyedLock } from "../base/concurrency.ts";
import type { AcmakeError } from "../base/error.ts";
import { type Report, warn } from "../base/events.ts";
import { isWildcard, withoutWildcard } from "../pki/names.ts";
import { CHALLENGE_TYPES, type ChallengeType } from "../target/target.ts";
import { type Failure, type History, type Identifier, noWay, spell, suits, typeOrder } from "./choice.ts";
import type { Published, SolverContext } from "./context.ts";
import { explain, gather, isFailure, throwAll } from "./explain.ts";
import { challengeHooks, isShipped, requirePinnedHooks } from "./hooks.ts";
import type { Challenge, FinalVerdict, Route, Solver } from "./solver.ts";
import { type Demand, type Outcome, type ProveOptions, takeTurns } from "./turns.ts";

export type { Demand };

export interface Probe {
  /** As it was given, with any "*.". */
  name: string;
  /** The type that an order would put before the CA. Undefined if it would stop instead. */
  type: ChallengeType | undefined;
  verdict: FinalVerdict;
  /** Why the types before one that passed would not do. */
  passedOver: AcmakeError[];
}

export interface Solvers {
  /** Throws if the settings leave one of the names no way to be proved. */
  preflight(route: Route, names: string[]): void;
  /** Loads the solver that is likely to be tried first, to save time later. It opens nothing. */
  load(route: Route): Promise<void>;
  /** Publishes and self-tests an answer for each demand, has `validate` ask the CA, and always cleans up. */
  prove(
    route: Route,
    demands: Demand[],
    options: ProveOptions,
    validate: (challenges: Challenge[]) => Promise<void>,
  ): Promise<void>;
  /** The same with made-up tokens and no CA. */
  probe(route: Route, names: string[], options: ProveOptions): Promise<Probe[]>;
  /** Removes what a process that died had published. Throws if something may be left. */
  cleanUp(published: Published): Promise<void>;
  close(): Promise<void>;
}

const LOADERS: Record<ChallengeType, (context: SolverContext) => Promise<Solver>> = {
  "http-01": async (context) => (await import("./http/solver.ts")).createHttpSolver(context),
  "tls-alpn-01": async (context) => (await import("./tls-alpn/solver.ts")).createTlsAlpnSolver(context),
  "dns-01": async (context) => (await import("./dns/solver.ts")).createDnsSolver(context),
};

export function createSolvers(context: SolverContext): Solvers {
  const { hooks, report } = context;
  const loaded = new Map<ChallengeType, Promise<Solver>>();
  const solverFor = (type: ChallengeType): Promise<Solver> => remember(loaded, type, () => LOADERS[type](context));
  // Two orders for one name may share a token, and one SNI name can have only one certificate.
  const withNames = keyedLock();

  function typesFor(route: Route, history?: History): ChallengeType[] {
    const dnsHook = challengeHooks(hooks, route).some((hook) => !isShipped(hook));
    return typeOrder(route, dnsHook, history);
  }

  function answer(
    route: Route,
    demands: Demand[],
    options: ProveOptions,
    use: (turn: Outcome[]) => Promise<void>,
  ): Promise<void> {
    const job = { ...options, context, solverFor, route, types: typesFor(route, options) };
    return withNames(demands.map(spell), () => takeTurns(job, demands, use));
  }

  return {
    preflight(route, names) {
      requirePinnedHooks(hooks, route);
      const types = typesFor(route);
      const stuck = names.map(identify).filter((identifier) => !types.some((type) => suits(type, identifier)));
      throwAll(stuck.map((identifier) => noWay(route, identifier)));
    },

    async load(route) {
      const [type] = typesFor(route);
      if (type) await solverFor(type);
    },

    prove: (route, demands, options, validate) =>
      answer(route, demands, options, async (turn) => {
        throwAll(
          turn.flatMap(({ challenge, verdict }) => (challenge || verdict.status === "passed" ? [] : verdict.error)),
        );
        reportDoubts(report, turn);
        const challenges = turn.flatMap(({ challenge }) => challenge ?? []);
        for (const [type, ofType] of groupBy(challenges, ({ type }) => type)) {
          await (await solverFor(type)).handOver?.(ofType, options.signal);
        }
        await validate(challenges);
      }),

    async probe(route, names, options) {
      const probes: Probe[] = [];
      await answer(route, names.map(makeUp), options, async (turn) => {
        for (const outcome of turn) {
          const { name, challenge, verdict } = outcome;
          probes.push({
            name,
            type: challenge?.type,
            verdict,
            passedOver: passedOver(outcome).map(({ error }) => error),
          });
        }
      });
      return probes.sort((a, b) => names.indexOf(a.name) - names.indexOf(b.name));
    },

    async cleanUp({ route, challenges }) {
      for (const [type, ofType] of groupBy(challenges, ({ type }) => type)) {
        await (await solverFor(type)).cleanUp(route, ofType);
      }
    },

    async close() {
      await Promise.all([...loaded.values()].map(async (solver) => (await solver).close()));
    },
  };
}

function identify(name: string): Identifier {
  return { name: withoutWildcard(name), wildcard: isWildcard(name) };
}

function makeUp(name: string): Demand {
  // In hexadecimal, a token cannot begin with "-" and be taken for a flag.
  const token = randomBytes(22).toString("hex").slice(1);
  return { ...identify(name), tokens: Object.fromEntries(CHALLENGE_TYPES.map((type) => [type, token])) };
}

/** Says what the CA is being asked to try on trust, and what was passed over on the way. */
function reportDoubts(report: Report, turn: Outcome[]): void {
  const [unproven, ...more] = turn.flatMap(({ verdict }) => (verdict.status === "passed" ? [] : verdict.error));
  if (unproven) warn(report, gather(unproven.with({ message: `${unproven.message}; letting the CA try` }), more));
  for (const [type, failures] of groupBy(turn.flatMap(passedOver), ({ type }) => type)) {
    const [first, ...rest] = failures.map(({ error }) => error);
    if (!first) continue;
    const { subject, message, details, hint } = gather(first, rest);
    // dns-01 comes before another type only where it was set up or has worked, so its failure is news.
    report({ type: type === "dns-01" ? "warning" : "info", subject, message, details, hint });
  }
}

function passedOver({ name, challenge, verdict, attempts }: Outcome): Failure[] {
  if (verdict.status !== "passed") return [];
  return attempts.filter(isFailure).map((failure) => {
    const error = explain(name, failure, []);
    return { ...failure, error: error.with({ message: `${error.message}; using ${challenge?.type} instead` }) };
  });
}
