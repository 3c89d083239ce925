// What the rest of acmake uses of this layer: it answers an order's challenges by whichever type works.
import { randomBytes } from "node:crypto";
import { groupBy, remember } from "../base/collections.ts";
import { holding, keyedQueue, unlessAborted } from "../base/concurrency.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { type Report, warn } from "../base/events.ts";
import { formatDuration, SECOND, withTimeout } from "../base/time.ts";
import { isIp, isWildcard, withoutWildcard } from "../pki/names.ts";
import { CHALLENGE_TYPES, type ChallengeType, challengeFor, isDnsType } from "../target/target.ts";
import { allows, type CaaPolicy, type CaaRecords, objection, type Requester, readPolicy, showRecords } from "./caa.ts";
import { type Failure, type History, type Identifier, noWay, spell, suits, typeOrder } from "./choice.ts";
import { createCaaLookup } from "./dns/caa-lookup.ts";
import { explain, gather, isFailure, throwAll } from "./explain.ts";
import { challengeHooks, isShipped, requirePinnedHooks } from "./hooks.ts";
import { type NameResult, type PendingName, type ProofOptions, publishInRounds, type Round } from "./rounds.ts";
import type { FinalVerdict, Journal, Offer, Published, Route, Routes, Solver, SolverContext } from "./solver.ts";
import type { TakeTurn, Turn } from "./turn.ts";

export interface Probe extends Pick<NameResult, "httpTest" | "contested"> {
  /** As it was given, with any "*.". */
  name: string;
  /** The type that an order would put before the CA. Undefined if it would stop instead. */
  type: ChallengeType | undefined;
  verdict: FinalVerdict;
  /** Why the types before one that passed would not do. */
  passedOver: Failure[];
}

export interface Solvers {
  /** Throws if the settings leave one of the names no way to be proved. */
  preflight(routes: Routes, names: string[]): void;
  /**
   * Gives rounds of names whose challenges are published and self-tested, for the caller to put before the CA. A
   * round's answers are removed when the caller asks for the next round, or leaves its loop. Names with different
   * settings are in different rounds.
   */
  rounds(routes: Routes, names: PendingName[], options: ProofOptions): AsyncGenerator<NameResult[]>;
  /** Publishes and self-tests made-up tokens, with no CA. */
  probe(routes: Routes, names: string[], options: ProofOptions): Promise<Probe[]>;
  /** The CAA records that `rounds` and `probe` go by. Unlike them, it waits for a slow lookup and throws if one fails. */
  findCaa(routes: Routes, name: string): Promise<CaaRecords | undefined>;
  /** Removes what a process that died had published. Throws if something may be left. */
  removeLeftovers(published: Published, signal: AbortSignal): Promise<void>;
  close(): Promise<void>;
}

/** By name, with any "*.". */
type Policies = Map<string, CaaPolicy>;

type Loader = (context: SolverContext) => Promise<Solver>;

/** One solver has both types of record, as they share providers, and by an alias even names. */
const loadDns: Loader = async (context) => (await import("./dns/solver.ts")).createDnsSolver(context);

const LOADERS: Record<ChallengeType, Loader> = {
  "http-01": async (context) => (await import("./http/solver.ts")).createHttpSolver(context),
  "tls-alpn-01": async (context) => (await import("./tls-alpn.ts")).createTlsAlpnSolver(context),
  "dns-01": loadDns,
  "dns-account-01": loadDns,
  "dns-persist-01": async (context) => (await import("./dns/persist.ts")).createPersistSolver(context),
};

/** How long an order waits for the CAA records of all its names. */
const CAA_TIMEOUT = 2 * SECOND;

export function createSolvers(context: SolverContext, journal: Journal, takeTurn: TakeTurn): Solvers {
  const { hooks, report } = context;
  const loaded = new Map<Loader, Promise<Solver>>();
  const solverFor = (type: ChallengeType): Promise<Solver> =>
    remember(loaded, LOADERS[type], () => LOADERS[type](context));
  // Two orders for one name may share a token, and one SNI name can have only one certificate.
  const takeNames = keyedQueue();
  const caa = createCaaLookup();

  function typesFor(route: Route, history?: History): ChallengeType[] {
    const dnsHook = challengeHooks(hooks, route).some((hook) => !isShipped(hook));
    return typeOrder(route, dnsHook, history);
  }

  /** The types that both the target and the CA can use for a name. */
  function possibleTypes(route: Route, pending: PendingName): ChallengeType[] {
    return typesFor(route).filter((type) => pending.offers[type] && suits(type, pending));
  }

  /** For each name where CAA could change the choice of type. A name whose lookup fails or is slow is left out. */
  async function readPolicies(route: Route, names: PendingName[], options: ProofOptions): Promise<Policies> {
    const { requester, signal } = options;
    const policies: Policies = new Map();
    if (requester.identities.length === 0) return policies;
    const open = names.filter((pending) => !isIp(pending.name) && possibleTypes(route, pending).length > 1).map(spell);
    const late = (): Error => new Error(`no answer within ${formatDuration(CAA_TIMEOUT)}`);
    const results = await withTimeout(CAA_TIMEOUT, signal, late, (limit) =>
      Promise.allSettled(
        open.map(async (name) => {
          const found = await unlessAborted(caa.find(route, name), limit);
          if (found) policies.set(name, readPolicy(name, found, requester));
        }),
      ),
    );
    signal.throwIfAborted();
    const failure = results.find((result) => result.status === "rejected");
    if (failure) {
      const message = `cannot look up CAA records: ${asError(failure.reason).message}; choosing a type without them`;
      report({ type: "info", subject: route.file, message });
    }
    return policies;
  }

  async function* publish(
    route: Route,
    names: PendingName[],
    options: ProofOptions,
    policies: Policies,
  ): AsyncGenerator<Round> {
    const ruledOut = (pending: PendingName): ChallengeType[] => {
      const policy = policies.get(spell(pending));
      if (!policy) return [];
      const possible = possibleTypes(route, pending);
      const forbidden = possible.filter((type) => !allows(policy, type));
      return forbidden.length < possible.length ? forbidden : [];
    };
    const types = typesFor(route, options);
    const { release } = await takeNames(names.map(spell));
    let turn: Turn | undefined;
    try {
      turn = await takeTurn(options.signal);
      const { contested } = turn;
      yield* publishInRounds({ ...options, route, types, ruledOut, solverFor, journal, report, contested }, names);
    } finally {
      turn?.release();
      release();
    }
  }

  /** So that a person hears of all the dns-persist-01 records that are missing at once, whatever their rounds. */
  async function requireRecords(groups: [Route, PendingName[]][], options: ProofOptions): Promise<void> {
    const errors: AcmakeError[] = [];
    for (const [route, all] of groups) {
      const names = all.filter((pending) => possibleTypes(route, pending).join() === "dns-persist-01");
      if (names.length === 0) continue;
      for await (const { results } of publish(route, names, options, new Map()))
        errors.push(...results.flatMap(obstacle));
    }
    throwAll(errors);
  }

  return {
    preflight(routes, all) {
      const errors = byRoute(routes, all.map(identify)).flatMap(([route, names]) => {
        requirePinnedHooks(hooks, route);
        const types = typesFor(route);
        return names.flatMap((name) => (types.some((type) => suits(type, name)) ? [] : noWay(route, name)));
      });
      throwAll(errors);
    },

    async *rounds(routes, all, options) {
      const groups = byRoute(routes, all);
      if (groups.length > 1) await requireRecords(groups, options);
      for (const [route, names] of groups) {
        const policies = await readPolicies(route, names, options);
        for await (const { results, answers } of publish(route, names, options, policies)) {
          throwAll(results.flatMap(obstacle));
          reportDoubts(report, results);
          reportObjections(report, results, policies);
          const challenges = results.flatMap(({ challenge }) => challenge ?? []);
          for (const each of answers) await each.waitUntilVisible?.(challenges, options.signal);
          yield results;
        }
      }
    },

    async probe(routes, all, options) {
      const probes: Probe[] = [];
      const madeUp = all.map((name) => makeUp(name, options.requester));
      for (const [route, names] of byRoute(routes, madeUp)) {
        const policies = await readPolicies(route, names, options);
        for await (const { results } of publish(route, names, options, policies)) probes.push(...results.map(toProbe));
      }
      return probes.sort((a, b) => all.indexOf(a.name) - all.indexOf(b.name));
    },

    findCaa: (routes, name) => caa.find({ file: routes.file, challenge: challengeFor(routes, name) }, name),

    removeLeftovers: ({ route, challenges }, signal) =>
      holding(takeTurn(signal), async () => {
        for (const [type, ofType] of groupBy(challenges, ({ type }) => type)) {
          await (await solverFor(type)).answers(route, ofType).remove();
        }
      }),

    async close() {
      caa.close();
      await Promise.all([...loaded.values()].map(async (solver) => (await solver).close()));
    },
  };
}

function identify(name: string): Identifier {
  return { name: withoutWildcard(name), wildcard: isWildcard(name) };
}

function byRoute<T extends Identifier>(routes: Routes, names: T[]): [Route, T[]][] {
  const { file, label } = routes;
  const groups = groupBy(names, (name) => challengeFor(routes, spell(name)));
  return [...groups].map(([challenge, group]) => [
    { file, label, challenge, isByName: challenge !== routes.challenge },
    group,
  ]);
}

/** Boulder and Pebble have dns-persist-01 records call the CA as CAA records do. */
function makeUp(name: string, { accountUrl, identities: issuers, laterPersistDraft }: Requester): PendingName {
  // In hexadecimal, a token cannot begin with "-" and be taken for a flag.
  const offer: Offer = { token: randomBytes(22).toString("hex").slice(1), accountUrl, issuers, laterPersistDraft };
  return { ...identify(name), offers: Object.fromEntries(CHALLENGE_TYPES.map((type) => [type, offer])) };
}

/** Why a name cannot be put before the CA. */
function obstacle({ challenge, verdict }: NameResult): AcmakeError | [] {
  return challenge || verdict.status === "passed" ? [] : verdict.error;
}

function toProbe(result: NameResult): Probe {
  const { name, challenge, verdict, httpTest, contested } = result;
  return { name, type: challenge?.type, verdict, passedOver: passedOver(result), httpTest, contested };
}

/** Says what the CA is being asked to try on trust, and what was passed over on the way. */
function reportDoubts(report: Report, results: NameResult[]): void {
  const [unproven, ...more] = results.flatMap(({ verdict }) => (verdict.status === "unproven" ? verdict : []));
  if (unproven) {
    const { error, triedAfterDns } = unproven;
    const message = `${error.message}; letting the CA try${triedAfterDns ? ` ${triedAfterDns}` : ""}`;
    warn(
      report,
      gather(
        error.with({ message }),
        more.map((each) => each.error),
      ),
    );
  }
  for (const [type, failures] of groupBy(results.flatMap(passedOver), ({ type }) => type)) {
    const [first, ...rest] = failures.map(({ error }) => error);
    if (!first) continue;
    const { subject, message, details, hint } = gather(first, rest);
    // DNS comes before another type only where it was set up or has worked, so its failure deserves a warning.
    report({ type: isDnsType(type) ? "warning" : "info", subject, message, details, hint });
  }
}

/** A CA that refuses because of CAA seldom says which record is at fault, or why. */
function reportObjections(report: Report, results: NameResult[], policies: Policies): void {
  const [first, ...rest] = results.flatMap(({ name: subject, challenge }) => {
    const policy = policies.get(subject);
    if (!policy || allows(policy, challenge?.type)) return [];
    const facts = { subject, details: showRecords(policy), hint: "acmake check says how to correct them" };
    return new AcmakeError("challenge", objection(policy, challenge?.type), facts);
  });
  if (first) warn(report, gather(first.with({ message: `${first.message}; letting the CA try` }), rest));
}

function passedOver({ name, challenge, verdict, selfTests }: NameResult): Failure[] {
  if (verdict.status !== "passed") return [];
  return selfTests.filter(isFailure).map((failure) => {
    const error = explain(name, failure, []);
    return { ...failure, error: error.with({ message: `${error.message}; using ${challenge?.type} instead` }) };
  });
}
