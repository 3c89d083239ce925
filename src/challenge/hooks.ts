import { AcmakeError, asError } from "../base/error.ts";
import { nearest } from "../base/text.ts";
import type { Hook } from "../hooks/find.ts";
import { type HookRunner, readHead } from "../hooks/run.ts";
import type { Route } from "./solver.ts";

/** What hooks are told of one challenge, when it starts and when it stops. */
export interface HookChallenge {
  kind: "http" | "dns";
  /** Without "*.". */
  name: string;
  /** The arguments that follow HOSTNAME and TARGETFILE. */
  args: string[];
  stdin?: string;
  variables?: Record<string, string>;
}

export interface HookAnswers {
  /** The hooks that exited 0. */
  handled: Hook[];
  errors: AcmakeError[];
}

/** The hooks that get a target's challenge events. */
export function challengeHooks({ hooks }: HookRunner, { challenge }: Route): Hook[] {
  return hooks.filter(({ name }) => challenge.hooks?.includes(name) ?? true);
}

/** Whether the target names the hooks that answer for it, so that acmake itself opens and writes nothing. */
export function isPinnedToHooks({ challenge }: Pick<Route, "challenge">): boolean {
  return (challenge.hooks ?? []).length > 0;
}

export function requirePinnedHooks({ hooks }: HookRunner, { file, challenge }: Route): void {
  const names = hooks.map(({ name }) => name);
  const missing = challenge.hooks?.find((name) => !names.includes(name));
  if (missing === undefined) return;
  const guess = nearest(missing, names);
  throw new AcmakeError("bad-input", `request.challenge.hooks names "${missing}", but there is no such hook`, {
    subject: file,
    details: [names.length > 0 ? `the hooks are: ${names.join(", ")}` : "no hook is installed"],
    hint: guess ? `did you mean "${guess}"?` : "give the file name of an executable in a hooks directory",
  });
}

/** Whether it came with acmetool or acmake. None of those publishes DNS records. */
export function isShipped({ path }: Hook): boolean {
  try {
    return /^#.*!(acmetool|acmake)-managed!##/m.test(readHead(path));
  } catch {
    // A program may be executable without being readable.
    return false;
  }
}

/** Throws only when `signal` aborts. */
export function startHooks(
  runner: HookRunner,
  route: Route,
  challenge: HookChallenge,
  signal: AbortSignal,
): Promise<HookAnswers> {
  return callHooks(runner, route, "start", challenge, signal);
}

/** Gives the errors, except those of hooks that failed to start and so had nothing to stop. */
export async function stopHooks(
  runner: HookRunner,
  route: Route,
  challenge: HookChallenge,
  started: HookAnswers | undefined,
): Promise<AcmakeError[]> {
  const { errors } = await callHooks(runner, route, "stop", challenge);
  return errors.filter(({ subject }) => !started?.errors.some((error) => error.subject === subject));
}

/** Calls each of the target's hooks in turn, whether or not the others fail. */
async function callHooks(
  runner: HookRunner,
  route: Route,
  step: "start" | "stop",
  { kind, name, args, stdin, variables }: HookChallenge,
  signal?: AbortSignal,
): Promise<HookAnswers> {
  const { env, parallelHooks } = route.challenge;
  // A name that is only being tried has no file yet.
  const [, target = name] = /^desired\/(.*)/s.exec(route.file) ?? [];
  const words = [`challenge-${kind}-${step}`, name, target, ...args];
  const call = { args: words, stdin, env, variables, signal, exclusive: !parallelHooks };
  const answers: HookAnswers = { handled: [], errors: [] };
  for (const hook of challengeHooks(runner, route)) {
    try {
      if ((await runner.run(hook, call)) === "handled") answers.handled.push(hook);
    } catch (error) {
      signal?.throwIfAborted();
      answers.errors.push(asError(error, hook.path));
    }
  }
  return answers;
}
