// http-01 (RFC 8555 section 8.3). It is offered every way at once, and the self-test says whether any of them works.
import { createServer, type Server } from "node:http";
import { unique } from "../../base/collections.ts";
import { limiter, settleAll } from "../../base/concurrency.ts";
import { AcmakeError, asError, errno } from "../../base/error.ts";
import { warn } from "../../base/events.ts";
import { CHALLENGE_PATH, STANDARD_WEBROOT } from "../../target/target.ts";
import { summarize, throwAll } from "../explain.ts";
import { type HookAnswers, type HookChallenge, isPinnedToHooks, startHooks, stopHooks } from "../hooks.ts";
import { Listeners } from "../listeners.ts";
import { PARALLEL_TESTS } from "../reach.ts";
import type { Answers, Challenge, FinalVerdict, Route, Solver, SolverContext, Verdict } from "../solver.ts";
import { selfTest } from "./self-test.ts";
import { removeTokens, writeTokens } from "./webroot.ts";

/** Where web servers that were set up for acmetool forward the challenges. */
const PROXY_PORTS = ["402", "4402"];

/** How acmake's own ways fared. */
interface Ways {
  /** Why port 80 is not ours. */
  port80?: AcmakeError | undefined;
  /** The target's webroot-paths that hold the tokens. */
  webroots: string[];
  /** Of the ways that the target asks for by name. */
  failures: AcmakeError[];
}

export function createHttpSolver({ hooks, report }: SolverContext): Solver {
  const served = new Map<string, string>();
  const listeners = new Listeners(() => tokenServer(served));
  const inTurn = limiter(PARALLEL_TESTS);

  async function offer(route: Route, challenges: Challenge[]): Promise<Ways> {
    const { file, challenge: settings } = route;
    const tokens = challenges.map(({ token }) => token);
    for (const { token, keyAuthorization } of challenges) served.set(token, keyAuthorization);
    // This comes first: once one of its addresses is taken, even by us, the port cannot be had on all of them.
    const ways: Ways = { port80: await listeners.hold(":80", tokens), webroots: [], failures: [] };
    const fail = (key: string, error: AcmakeError): void => {
      ways.failures.push(error.with({ subject: file, message: `request.challenge.${key}: ${error.message}` }));
    };
    for (const port of settings.httpPorts) {
      const error = await listeners.hold(port, tokens);
      if (error) fail("http-ports", error);
    }
    for (const port of PROXY_PORTS) await listeners.hold(port, tokens);
    for (const directory of webrootsOf(route)) {
      const named = settings.webrootPaths.includes(directory);
      try {
        writeTokens(directory, challenges);
        if (named) ways.webroots.push(directory);
      } catch (error) {
        if (named) fail("webroot-paths", asError(error));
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
    let ways: Ways = { webroots: [], failures: [] };

    async function testOne(challenge: Challenge, signal: AbortSignal): Promise<Verdict> {
      const hooked = started.get(challenge) ?? { handled: [], errors: [] };
      const judge = (verdict: FinalVerdict): FinalVerdict => withRoute(verdict, challenge, route, ways, hooked);
      if (pinned && hooked.handled.length === 0) return judge({ status: "unavailable", error: untaken(route, hooked) });
      if (!route.challenge.httpSelfTest) return judge({ status: "passed" });
      return judge(await inTurn(() => selfTest(challenge, signal)));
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

      test: (signal) => settleAll(challenges.map((challenge) => testOne(challenge, signal))),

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

function tokenServer(answers: Map<string, string>): Server {
  return createServer(({ url = "" }, response) => {
    const [path = ""] = url.split("?");
    const answer = path.startsWith(CHALLENGE_PATH) ? answers.get(path.slice(CHALLENGE_PATH.length)) : undefined;
    response.writeHead(answer ? 200 : 404, { "content-type": "text/plain", "cache-control": "no-store" });
    response.end(answer ?? "no such challenge\n");
  });
}

function untaken({ file }: Route, { errors: [error] }: HookAnswers): AcmakeError {
  const hint = `correct request.challenge.hooks in ${file}`;
  return error ?? new AcmakeError("challenge", "none of the target's hooks takes http-01 challenges", { hint });
}

/** Adds what is known of the way to the token, and to a failure its diagnosis. */
function withRoute(
  verdict: FinalVerdict,
  { name, token }: Challenge,
  route: Route,
  ways: Ways,
  hooked: HookAnswers,
): FinalVerdict {
  const { file, challenge: settings } = route;
  const pinned = isPinnedToHooks(route);
  const byHook = hooked.handled.length + hooked.errors.length > 0;
  const ownsPort80 = !pinned && !ways.port80;
  const configured = byHook || (!pinned && settings.webrootPaths.length + settings.httpPorts.length > 0);
  if (verdict.status === "passed")
    return { ...verdict, route: { setUp: configured || !ownsPort80, byHook, ownsPort80 } };

  const setUp = configured || verdict.status === "wrong" || (verdict.status === "unproven" && verdict.reached === true);
  const others = [...ways.failures, ...hooked.errors].map((error) => summarize(error, file));
  const causes = unique([summarize(verdict.error, name), ...others]).map((cause) => cause.replaceAll(token, "TOKEN"));
  const error = verdict.status === "unavailable" ? verdict.error : diagnose(verdict, ways, hooked);
  const { hint: advice = "correct the hook" } = error;
  const hint = `${advice}; then run: acmake check ${file.replace(/^desired\//, "")}`;
  return { ...verdict, error: error.with({ hint }), route: { setUp, byHook, ownsPort80, failure: { causes, advice } } };
}

/** Adds to a failed self-test where the token was, and the likeliest fix unless the reply itself showed one. */
function diagnose(
  { status, error }: Exclude<FinalVerdict, { status: "passed" }>,
  ways: Ways,
  { handled, errors }: HookAnswers,
): AcmakeError {
  const { port80, webroots } = ways;
  const failures = [...ways.failures, ...errors];
  const details = [
    ...error.details,
    ...failures.map((failure) => summarize(failure)),
    ...webroots.map((directory) => `the token is in ${directory}`),
    ...handled.map(({ path }) => `the hook ${path} says that it has published the token`),
    ...(port80 && webroots.length === 0 ? [port80.message] : []),
  ];
  const advise = (): string => {
    if (webroots.length > 0)
      return `have the web server serve ${webroots.join(" or ")} as ${CHALLENGE_PATH} for this name, or correct request.challenge.webroot-paths`;
    if (handled.length > 0) return "have the hook publish the token, or exit 42 if the event is not its own";
    if (!port80)
      return "acmake itself is listening on port 80, so the name leads to another host: correct its DNS records";
    const holder = errno(port80.cause) === "EADDRINUSE" ? "the server that holds port 80" : "the web server";
    return `have ${holder} forward ${CHALLENGE_PATH} to 127.0.0.1:4402, or set request.challenge.webroot-paths`;
  };
  const barred = status === "unproven" && errno(port80?.cause) === "EACCES";
  const privilege = "if no web server is meant to hold port 80, run as root or grant CAP_NET_BIND_SERVICE; else ";
  const hint = failures[0]?.hint ?? (barred ? privilege : "") + (error.hint ?? advise());
  return error.with({ details, hint });
}
