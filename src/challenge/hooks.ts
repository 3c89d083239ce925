import { AcmakeError, asError } from "../base/error.ts";
import { nearest } from "../base/text.ts";
import type { Hook } from "../hooks/find.ts";
import { type HookRunner, readHead } from "../hooks/run.ts";
import type { Route } from "./solver.ts";

export interface ChallengeEvent {
  event: `challenge-${"http" | "dns"}-${"start" | "stop"}`;
  /** Without "*.". */
  name: string;
  /** The arguments that follow HOSTNAME and TARGETFILE. */
  args: string[];
  stdin?: string;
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
export function isPinnedToHooks({ challenge }: Route): boolean {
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

/**
 * Gives an event to each of the target's hooks in turn, whether or not the others fail. Throws only when `signal`
 * aborts; leave it out for clean-up. Unless the target sets parallel-hooks, no other challenge hook runs meanwhile.
 */
export async function callChallengeHooks(
  runner: HookRunner,
  route: Route,
  { event, name, args, stdin }: ChallengeEvent,
  signal?: AbortSignal,
): Promise<HookAnswers> {
  const { env, parallelHooks } = route.challenge;
  const targetFile = route.file.replace(/^desired\//, "");
  const call = { args: [event, name, targetFile, ...args], stdin, env, signal, exclusive: !parallelHooks };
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
