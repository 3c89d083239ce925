// http-01 (RFC 8555 section 8.3). It is offered every way at once, and the self-test says whether any of them works.
import { createServer, type Server } from "node:http";
import { unique } from "../../base/collections.ts";
import { limiter, settleAll } from "../../base/concurrency.ts";
import { AcmakeError, asError, asWriteError, errno } from "../../base/error.ts";
import { warn } from "../../base/events.ts";
import { type Address, type Binding, formatAddress } from "../../base/listen.ts";
import { CHALLENGE_PATH, STANDARD_WEBROOT } from "../../target/target.ts";
import { summarize, throwAll } from "../explain.ts";
import { type HookAnswers, type HookChallenge, isPinnedToHooks, startHooks, stopHooks } from "../hooks.ts";
import { Listeners } from "../listeners.ts";
import { thenRun } from "../luck.ts";
import { type NameTest, PARALLEL_TESTS, toVerdict } from "../reach.ts";
import type { Answers, Challenge, FinalVerdict, Route, Solver, SolverContext, Verdict } from "../solver.ts";
import { type Diagnosis, diagnose, wasAnswered } from "./diagnose.ts";
import { createFactFinder } from "./facts.ts";
import { type Fetch, selfTest } from "./self-test.ts";
import { removeTokens, siteRootOf, writeTokens } from "./webroot.ts";

/** Where web servers that were set up for acmetool forward the challenges. */
const PROXY_PORTS = ["402", "4402"];

/** How acmake's own ways fared. */
interface Ways {
  port80: Binding;
  /** The target's webroot-paths that hold the tokens. */
  webroots: string[];
  /** Where else acmake is listening, as the settings spell it if all of it was free. */
  ports: string[];
  /** Of the ways that the target asks for by name. */
  failures: AcmakeError[];
}

export function createHttpSolver({ hooks, report }: SolverContext): Solver {
  const served = new Map<string, string>();
  const listeners = new Listeners((address) => tokenServer(served, address));
  const inTurn = limiter(PARALLEL_TESTS);
  const gatherFacts = createFactFinder();

  async function offer(route: Route, challenges: Challenge[]): Promise<Ways> {
    const { file, challenge: settings } = route;
    const tokens = challenges.map(({ token }) => token);
    for (const { token, keyAuthorization } of challenges) served.set(token, keyAuthorization);
    // This comes first: once one of its addresses is taken, even by us, the port cannot be had on all of them.
    const ways: Ways = { port80: await listeners.hold(":80", tokens), webroots: [], ports: [], failures: [] };
    const fail = (key: string, error: AcmakeError): void => {
      ways.failures.push(error.with({ subject: file, message: `request.challenge.${key}: ${error.message}` }));
    };
    for (const port of unique([...settings.httpPorts, ...PROXY_PORTS])) {
      const { bound, failures } = await listeners.hold(port, tokens);
      ways.ports.push(...(failures.length > 0 ? bound.map(formatAddress) : [port]));
      if (settings.httpPorts.includes(port)) for (const error of failures) fail("http-ports", error);
    }
    for (const directory of webrootsOf(route)) {
      const named = settings.webrootPaths.includes(directory);
      try {
        writeTokens(directory, challenges);
        if (named) ways.webroots.push(directory);
      } catch (error) {
        if (named) fail("webroot-paths", asWriteError(error, directory, siteRootOf(directory)));
      }
    }
    return ways;
  }

  async function withdraw(route: Route, challenges: Challenge[]): Promise<AcmakeError[]> {
    const errors: AcmakeError[] = [];
    const tokens = challenges.map(({ token }) => token);
    for (const token of tokens) served.delete(token);
    await listeners.release(tokens);
    for (const directory of webrootsOf(route)) {
      try {
        removeTokens(directory, challenges);
      } catch (error) {
        errors.push(asError(error, directory));
      }
    }
    return errors;
  }

  function answers(route: Route, challenges: Challenge[]): Answers {
    const pinned = isPinnedToHooks(route);
    const started = new Map<Challenge, HookAnswers>();
    let ways: Ways = { port80: { bound: [], failures: [] }, webroots: [], ports: [], failures: [] };
    const hookedFor = (challenge: Challenge): HookAnswers => started.get(challenge) ?? { handled: [], errors: [] };
    const isUntaken = (challenge: Challenge): boolean => pinned && hookedFor(challenge).handled.length === 0;

    async function test(signal: AbortSignal): Promise<Verdict[]> {
      const tested = route.challenge.httpSelfTest ? challenges.filter((each) => !isUntaken(each)) : [];
      const tests = new Map(
        await settleAll(tested.map(async (each) => [each, await inTurn(() => selfTest(each, signal))] as const)),
      );
      const { port80, webroots, ports } = ways;
      const barred = port80.failures.some(({ cause }) => errno(cause) === "EACCES");
      const offered = { webroots, ports, port80: port80.bound, barred };
      const gathered = await gatherFacts(tests, offered, signal);
      return challenges.map((challenge) => {
        const hooked = hookedFor(challenge);
        const [test, facts] = [tests.get(challenge), gathered.get(challenge)];
        const diagnosis =
          facts && diagnose({ ...facts, label: route.label, hooks: hooked.handled.map(({ path }) => path) });
        const untested: FinalVerdict = isUntaken(challenge)
          ? { status: "unavailable", error: untaken(route, hooked) }
          : { status: "passed" };
        const verdict = test ? conclude(test, diagnosis) : untested;
        return withRoute(verdict, challenge, route, ways, hooked, diagnosis?.findings);
      });
    }

    return {
      async publish(signal) {
        if (!pinned) ways = await offer(route, challenges);
        await settleAll(
          challenges.map(async (each) => started.set(each, await startHooks(hooks, route, forHooks(each), signal))),
        );
        // Another way may well work, but a broken one is never passed over in silence.
        const failures = [...ways.failures, ...[...started.values()].flatMap(({ errors }) => errors)];
        for (const error of new Map(failures.map((error) => [summarize(error), error])).values()) warn(report, error);
      },

      test,

      async remove() {
        const errors = await withdraw(route, challenges);
        const stopping = challenges.map((each) => stopHooks(hooks, route, forHooks(each), started.get(each)));
        throwAll([...errors, ...(await Promise.all(stopping)).flat()]);
      },
    };
  }

  return { answers, close: () => listeners.close() };
}

function forHooks({ name, token, keyAuthorization }: Challenge): HookChallenge {
  return { kind: "http", name, args: [token], stdin: keyAuthorization };
}

function webrootsOf(route: Route): string[] {
  return isPinnedToHooks(route) ? [] : unique([...route.challenge.webrootPaths, STANDARD_WEBROOT]);
}

function tokenServer(answers: Map<string, string>, { host, port }: Address): Server {
  // A web server has the rest of the port. A proxy goes on to that after a dropped connection, but passes on a 404.
  const isBesideServer = port === 80 && host !== undefined;
  return createServer(({ url = "" }, response) => {
    const [path = ""] = url.split("?");
    const token = path.startsWith(CHALLENGE_PATH) ? path.slice(CHALLENGE_PATH.length) : undefined;
    if (token === undefined && isBesideServer) return void response.destroy();
    const answer = token && answers.get(token);
    response.writeHead(answer ? 200 : 404, { "content-type": "text/plain", "cache-control": "no-store" });
    response.end(answer || "no such challenge\n");
  });
}

function untaken({ file }: Route, { errors: [error] }: HookAnswers): AcmakeError {
  const hint = `correct request.challenge.hooks in ${file}`;
  return error ?? new AcmakeError("challenge", "none of the target's hooks takes http-01 challenges", { hint });
}

/** `diagnosis` is of the fetch that failed, if one did. */
function conclude(test: NameTest<Fetch>, diagnosis: Diagnosis | undefined): FinalVerdict {
  const verdict = toVerdict(test, diagnosis?.error);
  return verdict.status === "unproven" && test.failed ? { ...verdict, reached: wasAnswered(test.failed) } : verdict;
}

/** Adds what is known of the way to the token. `findings` are those of the diagnosis. */
function withRoute(
  verdict: FinalVerdict,
  { name, token }: Challenge,
  route: Route,
  ways: Ways,
  hooked: HookAnswers,
  findings: string[] = [],
): FinalVerdict {
  const { file, challenge: settings } = route;
  const pinned = isPinnedToHooks(route);
  const byHook = hooked.handled.length + hooked.errors.length > 0;
  const ownsPort80 = !pinned && ways.port80.failures.length === 0;
  const configured = byHook || (!pinned && settings.webrootPaths.length + settings.httpPorts.length > 0);
  if (verdict.status === "passed")
    return { ...verdict, route: { setUp: configured || !ownsPort80, byHook, ownsPort80 } };

  const setUp = configured || verdict.status === "wrong" || (verdict.status === "unproven" && verdict.reached === true);
  const broken = [...ways.failures, ...hooked.errors];
  const lines = [summarize(verdict.error, name), ...findings, ...broken.map((error) => summarize(error, file))];
  const causes = unique(lines).map((cause) => cause.replaceAll(token, "TOKEN"));
  // A way that the target asks for and that is broken comes before whatever the server made of that.
  const advice = broken[0]?.hint ?? verdict.error.hint ?? "correct what the hook reports";
  const hint = thenRun(advice, `acmake check ${name}`);
  const others = verdict.status === "unavailable" ? [] : broken.map((error) => summarize(error));
  const error = verdict.error.with({ details: [...verdict.error.details, ...others], hint });
  return { ...verdict, error, route: { setUp, byHook, ownsPort80, failure: { causes, advice } } };
}
