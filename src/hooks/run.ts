import { closeSync, openSync, readSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { attendChild, type ChildResult, findProgram, outputLines } from "../base/child.ts";
import { limiter } from "../base/concurrency.ts";
import { ignoresSetuid, orElse, programHint } from "../base/confinement.ts";
import { AcmakeError, asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { isRoot } from "../base/users.ts";
import type { Hook } from "./find.ts";

interface HookCall {
  /** The event, then its arguments. */
  args: string[];
  stdin?: string | undefined;
  /** May hold secrets: the values are blanked out of what the hook prints. */
  env?: Record<string, string> | undefined;
  /** Facts about the call, which are no secrets. */
  variables?: Record<string, string> | undefined;
  /** Left out for clean-up, which only the timeout ends. */
  signal?: AbortSignal | undefined;
  /** Waits until no other exclusive call is running. */
  exclusive?: boolean;
}

type HookOutcome = "handled" | "ignored";

export interface HookRunner {
  hooks: Hook[];
  /** Throws a `hook` error if the hook fails, and an `interrupted` one if the signal aborts. */
  run(hook: Hook, call: HookCall): Promise<HookOutcome>;
}

interface HookOptions {
  hooks: Hook[];
  stateDir: string;
  timeout: number;
  report: Report;
}

/** The exit status that means "not my event". */
const NOT_MINE = 42;

export function createHookRunner({ hooks, stateDir, timeout, report }: HookOptions): HookRunner {
  const oneAtATime = limiter(1);

  async function run({ path }: Hook, { args, stdin, env = {}, variables, signal }: HookCall): Promise<HookOutcome> {
    const [event] = args;
    report({ type: "debug", subject: path, message: `running hook: ${args.join(" ")}` });
    const options = { stdin, env: { ...env, ...variables, ACME_STATE_DIR: resolve(stateDir) }, timeout, signal };
    const sudo = needsSudo(path);
    let result: ChildResult;
    try {
      result = await attendChild(sudo ? "sudo" : path, sudo ? ["-n", "--", path, ...args] : args, options);
    } catch (thrown) {
      signal?.throwIfAborted();
      const error = asError(thrown);
      throw error.with({ code: "hook", subject: path, message: `${event} hook failed: ${error.message}` });
    }
    if (result.status === NOT_MINE) return "ignored";
    const details = outputLines(result, Object.values(env));
    if (result.status !== 0) {
      const message = `${event} hook ${result.ending}`;
      if (signal?.aborted) throw new AcmakeError("interrupted", message, { subject: path, details });
      const hint = orElse(programHint(details), hintFor(result, sudo, event, details));
      throw new AcmakeError("hook", message, { subject: path, details, hint });
    }
    if (details.length > 0) {
      // A hook may exit 0 although what it started was hindered.
      report({ type: "notice", subject: path, message: `${event} hook printed:`, details, hint: programHint(details) });
    }
    return "handled";
  }

  return { hooks, run: (hook, call) => (call.exclusive ? oneAtATime(() => run(hook, call)) : run(hook, call)) };
}

/** The call that says which entries of live/ have changed. */
export function liveUpdated(links: string[], signal: AbortSignal): HookCall {
  return { args: ["live-updated"], stdin: links.map((link) => `${link}\n`).join(""), signal };
}

function hintFor(
  { timedOut, stderr }: ChildResult,
  sudo: boolean,
  event: string | undefined,
  output: string[],
): string {
  if (timedOut) return "find out what the hook waits for, or raise --hook-timeout";
  if (sudo && ignoresSetuid()) return "run acmake as root, which needs no sudo";
  if (sudo && stderr.includes("sudo:")) return "let this user run the hook without a password, in sudoers";
  if (output.length === 0)
    return `it printed no reason; a hook should exit 0 when done, and ${NOT_MINE} for an event that is not its own`;
  // Many a hook is written for live-updated alone, and never looks at its arguments.
  const orIgnore = event === "live-updated" ? "" : `, or have it exit ${NOT_MINE} if the event is not its own`;
  return `put right what the hook reports${orIgnore}; then run again`;
}

/** Kernels ignore the setuid bit on scripts, so acmetool takes it, on one of root's, as a request for sudo. */
export function needsSudo(path: string): boolean {
  if (isRoot()) return false;
  try {
    const { uid, mode } = statSync(path);
    const asked = uid === 0 && (mode & 0o4000) !== 0 && readHead(path).startsWith("#!");
    return asked && findProgram("sudo") !== undefined;
  } catch {
    // Running it will show what is wrong.
    return false;
  }
}

/** The start of a hook, where its #! line and any marker are. */
export function readHead(path: string): string {
  const fd = openSync(path, "r");
  try {
    const head = Buffer.alloc(4096);
    return head.toString("utf8", 0, readSync(fd, head));
  } finally {
    closeSync(fd);
  }
}
