// What the rest of acmake uses of this layer: it answers an order's challenges by whichever type works.
import { randomBytes } from "node:crypto";
import { groupBy, remember } from "../base/collections.ts";
import { keyedQueue } from "../base/concurrency.ts";
import type { AcmakeError } from "../base/error.ts";
import { type Report, warn } from "../base/events.ts";
import { isWildcard, withoutWildcard } from "../pki/names.ts";
import { CHALLENGE_TYPES, type ChallengeType } from "../target/target.ts";
import { type Failure, type History, type Identifier, noWay, spell, suits, typeOrder } from "./choice.ts";
import { explain, gather, isFailure, throwAll } from "./explain.ts";
import { challengeHooks, isShipped, requirePinnedHooks } from "./hooks.ts";
import { type NameResult, type PendingName, type ProofOptions, publishInRounds, type Round } from "./rounds.ts";
import type { Challenge, FinalVerdict, Journal, Published, Route, Solver, SolverContext } from "./solver.ts";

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
  /**
   * Gives rounds of challenges whose answers are published and self-tested, for the caller to put before the CA. A
   * round's answers are removed when the caller asks for the next round, or leaves its loop.
   */
  rounds(route: Route, names: PendingName[], options: ProofOptions): AsyncGenerator<Challenge[]>;
  /** Publishes and self-tests made-up tokens, with no CA. */
  probe(route: Route, names: string[], options: ProofOptions): Promise<Probe[]>;
  /** Removes what a process that died had published. Throws if something may be left. */
  removeLeftovers(published: Published): Promise<void>;
  close(): Promise<void>;
}

const LOADERS: Record<ChallengeType, (context: SolverContext) => Promise<Solver>> = {
  "http-01": async (context) => (await import("./http/solver.ts")).createHttpSolver(context),
  "tls-alpn-01": async (context) => (await import("./tls-alpn.ts")).createTlsAlpnSolver(context),
  "dns-01": async (context) => (await import("./dns/solver.ts")).createDnsSolver(context),
};

export function createSolvers(context: SolverContext, journal: Journal): Solvers {
  const { hooks, report } = context;
  const loaded = new Map<ChallengeType, Promise<Solver>>();
  const solverFor = (type: ChallengeType): Promise<Solver> => remember(loaded, type, () => LOADERS[type](context));
  // Two orders for one name may share a token, and one SNI name can have only one certificate.
  const takeNames = keyedQueue();

  function typesFor(route: Route, history?: History): ChallengeType[] {
    const dnsHook = challengeHooks(hooks, route).some((hook) => !isShipped(hook));
    return typeOrder(route, dnsHook, history);
  }

  async function* publish(route: Route, names: PendingName[], options: ProofOptions): AsyncGenerator<Round> {
    const { release } = await takeNames(names.map(spell));
    try {
      yield* publishInRounds({ ...options, route, types: typesFor(route, options), solverFor, journal, report }, names);
    } finally {
      release();
    }
  }

  return {
    preflight(route, names) {
      requirePinnedHooks(hooks, route);
      const types = typesFor(route);
      const stuck = names.map(identify).filter((identifier) => !types.some((type) => suits(type, identifier)));
      throwAll(stuck.map((identifier) => noWay(route, identifier)));
    },

    async *rounds(route, names, options) {
      for await (const { results, answers } of publish(route, names, options)) {
        throwAll(
          results.flatMap(({ challenge, verdict }) => (challenge || verdict.status === "passed" ? [] : verdict.error)),
        );
        reportDoubts(report, results);
        const challenges = results.flatMap(({ challenge }) => challenge ?? []);
        for (const each of answers) await each.waitUntilVisible?.(challenges, options.signal);
        yield challenges;
      }
    },

    async probe(route, names, options) {
      const probes: Probe[] = [];
      for await (const { results } of publish(route, names.map(makeUp), options)) probes.push(...results.map(toProbe));
      return probes.sort((a, b) => names.indexOf(a.name) - names.indexOf(b.name));
    },

    async removeLeftovers({ route, challenges }) {
      for (const [type, ofType] of groupBy(challenges, ({ type }) => type)) {
        await (await solverFor(type)).answers(route, ofType).remove();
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

function makeUp(name: string): PendingName {
  // In hexadecimal, a token cannot begin with "-" and be taken for a flag.
  const token = randomBytes(22).toString("hex").slice(1);
  return { ...identify(name), tokens: Object.fromEntries(CHALLENGE_TYPES.map((type) => [type, token])) };
}

function toProbe(result: NameResult): Probe {
  const { name, challenge, verdict } = result;
  return { name, type: challenge?.type, verdict, passedOver: passedOver(result).map(({ error }) => error) };
}

/** Says what the CA is being asked to try on trust, and what was passed over on the way. */
function reportDoubts(report: Report, results: NameResult[]): void {
  const [unproven, ...more] = results.flatMap(({ verdict }) => (verdict.status === "passed" ? [] : verdict.error));
  if (unproven) warn(report, gather(unproven.with({ message: `${unproven.message}; letting the CA try` }), more));
  for (const [type, failures] of groupBy(results.flatMap(passedOver), ({ type }) => type)) {
    const [first, ...rest] = failures.map(({ error }) => error);
    if (!first) continue;
    const { subject, message, details, hint } = gather(first, rest);
    // dns-01 comes before another type only where it was set up or has worked, so its failure deserves a warning.
    report({ type: type === "dns-01" ? "warning" : "info", subject, message, details, hint });
  }
}

function passedOver({ name, challenge, verdict, selfTests }: NameResult): Failure[] {
  if (verdict.status !== "passed") return [];
  return selfTests.filter(isFailure).map((failure) => {
    const error = explain(name, failure, []);
    return { ...failure, error: error.with({ message: `${error.message}; using ${challenge?.type} instead` }) };
  });
}
