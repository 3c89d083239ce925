import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { unique } from "./collections.ts";
import { callHint, hiddenHint, orElse, searchHint } from "./confinement.ts";
import { AcmakeError, errno } from "./error.ts";
import { readText, unlessUnreadable } from "./read.ts";
import { type Excerpt, openStreams } from "./streams.ts";
import { leftOut, redact } from "./text.ts";
import { formatDuration, SECOND, sleep, withTimeout } from "./time.ts";

interface ChildOptions {
  stdin?: string | undefined;
  /** Added to this process's environment; `undefined` removes a variable. */
  env?: Record<string, string | undefined> | undefined;
  /** `/` unless given. */
  cwd?: string;
  timeout: number;
  /** Left out for clean-up, which only the timeout ends. */
  signal?: AbortSignal | undefined;
  /** How many bytes to keep of each stream, half from its start and half from its end: 64 KiB unless given. */
  keep?: number;
}

export interface ChildResult {
  /** Undefined after a signal or the timeout. */
  status: number | undefined;
  timedOut: boolean;
  /** "exited with status 3", "was killed by SIGSEGV", "did not finish within 10 minutes" */
  ending: string;
  stdout: string;
  stderr: string;
  /** The same two, with the place where anything is left out. */
  excerpts: Excerpt[];
}

/** cron's PATH lacks the sbin directories, and an empty environment has none at all. */
export const SYSTEM_PATH = ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"];

/** The time between SIGTERM and SIGKILL. */
const GRACE = 2 * SECOND;

/** How long the children of a program that has failed may go on writing, as a `tee` that it wrote through does. */
const LINGER = SECOND;

export function searchPath(inherited = process.env.PATH ?? ""): string[] {
  return unique([...inherited.split(":").filter(Boolean), ...SYSTEM_PATH]);
}

export function findProgram(program: string): string | undefined {
  return findIn(searchPath(), program);
}

export function findIn(directories: string[], program: string): string | undefined {
  return directories.map((dir) => resolve(dir, program)).find(existsSync);
}

/**
 * Runs a program, without a shell, in a process group of its own. The timeout or `signal` ends the whole group; what
 * a program leaves running when it exits by itself stays. Throws only if it cannot start, or with the signal's reason.
 */
export async function runChild(program: string, args: string[], options: ChildOptions): Promise<ChildResult> {
  const result = await attendChild(program, args, options);
  if (result.status === undefined) options.signal?.throwIfAborted();
  return result;
}

/** As `runChild`, but a program that `signal` cuts off gives a result too, so that its last words are not lost. */
export async function attendChild(program: string, args: string[], options: ChildOptions): Promise<ChildResult> {
  const { stdin = "", cwd = "/", timeout, signal = new AbortController().signal, keep = 64 * 1024 } = options;
  signal.throwIfAborted();
  const { spawn } = process.getBuiltinModule("node:child_process");
  const env = { ...process.env, PATH: searchPath().join(":"), ...options.env };
  const streams = await openStreams(stdin, keep, searchPath().join(":"));
  try {
    signal.throwIfAborted();
    let child: ChildProcess;
    try {
      child = spawn(program, args, { cwd, env, detached: true, stdio: streams.stdio });
      await once(child, "spawn");
    } catch (error) {
      throw cannotStart(program, env, error);
    }
    const end = await awaitEnd(child, timeout, signal);
    const excerpts = await streams.collect(end.status === 0 ? 0 : LINGER);
    const text = ({ start, omitted, end }: Excerpt): string => (omitted > 0 ? `${start}\n${end}` : start);
    return { ...end, stdout: text(excerpts[0]), stderr: text(excerpts[1]), excerpts };
  } finally {
    streams.close();
  }
}

type End = Pick<ChildResult, "status" | "timedOut" | "ending">;

async function awaitEnd(child: ChildProcess, timeout: number, signal: AbortSignal): Promise<End> {
  const overdue = `did not finish within ${formatDuration(timeout)}`;
  try {
    const expired = (): Error => new Error(overdue);
    await withTimeout(timeout, signal, expired, (limit) => once(child, "exit", { signal: limit }));
  } catch {
    await endGroup(child);
    return { status: undefined, timedOut: !signal.aborted, ending: signal.aborted ? "was cut off" : overdue };
  }
  const status = child.exitCode ?? undefined;
  const ending = status === undefined ? `was killed by ${child.signalCode}` : `exited with status ${status}`;
  return { status, timedOut: false, ending };
}

async function endGroup(child: ChildProcess): Promise<void> {
  const send = (signal: NodeJS.Signals | 0): boolean => {
    try {
      return child.pid !== undefined && process.kill(-child.pid, signal);
    } catch {
      // The group has ended, or (under sudo) is not ours to signal.
      return false;
    }
  };
  const never = new AbortController().signal;
  send("SIGTERM");
  for (let waited = 0; waited < GRACE && send(0); waited += 20) await sleep(20, never);
  send("SIGKILL");
  child.unref();
}

const START_FAULTS: Record<string, [cause: string, hint: string]> = {
  ENOENT: ["it, or the interpreter on its #! line, was not found", "check the path, and that the #! line ends in LF"],
  EACCES: ["permission denied", "make it executable for this user, on a file system not mounted noexec"],
};

function cannotStart(program: string, env: ChildOptions["env"], cause: unknown): AcmakeError {
  // Node's own message could quote a value from the environment.
  const code = errno(cause) ?? "unknown error";
  const [reason, hint] = START_FAULTS[code] ?? [code, "try running it by hand"];
  const confined = startHint(program, env, code);
  return new AcmakeError("system", `cannot be run: ${reason}`, { subject: program, hint: orElse(confined, hint) });
}

/** For a program that could not start, if confinement explains that. */
export function startHint(program: string, env: ChildOptions["env"], code = "ENOENT"): string | undefined {
  const directories = env?.PATH?.split(":") ?? searchPath();
  const path = program.includes("/") ? program : findIn(directories, program);
  if (!path) return searchHint(program, directories);
  const interpreter = interpreterOf(path);
  return interpreter ? hiddenHint(interpreter, "read") : callHint(code, "access", path);
}

export function interpreterOf(path: string): string | undefined {
  return unlessUnreadable(() => readText(path))?.match(/^#!\s*(\S+)/)?.[1];
}

/** How many lines are shown from each end of a stream. */
const LINES_AFTER_FAILURE = 250;
const LINES_AFTER_SUCCESS = 10;

/** What a program printed, stdout and then stderr, fit to show: each of `secrets` is blanked out. */
export function outputLines({ status, excerpts }: ChildResult, secrets: string[] = []): string[] {
  // Blanking out a value such as "1" or "no" would garble the text and hide nothing.
  const hidden = secrets
    .flatMap((secret) => secret.split("\n").map((line) => line.trim()))
    .filter((secret) => secret.length >= 4);
  const most = status === 0 ? LINES_AFTER_SUCCESS : LINES_AFTER_FAILURE;
  return excerpts.flatMap((excerpt) => {
    const { start, omitted, end } = blankOut(excerpt, hidden);
    const before = linesOf(start);
    const first = before.splice(0, most);
    const [between, after] = omitted > 0 ? [before, linesOf(end)] : [[], before];
    const last = after.splice(-most);
    const bytes = [...between, ...after].reduce((sum, line) => sum + Buffer.byteLength(line) + 1, omitted);
    return [...first, ...(bytes > 0 ? [leftOut(bytes)] : []), ...last];
  });
}

function blankOut({ start, omitted, end }: Excerpt, secrets: string[]): Excerpt {
  // The gap may begin or end within a secret, and what is left of that would not be recognized.
  const margin = omitted > 0 ? Math.max(0, ...secrets.map(({ length }) => length)) : 0;
  const [first, last] = [redact(start, secrets), redact(end, secrets)];
  return {
    start: first.slice(0, Math.max(first.length - margin, 0)),
    omitted: omitted + 2 * margin,
    end: last.slice(margin),
  };
}

function linesOf(text: string): string[] {
  return text.split(/[\r\n]+/).flatMap((line) => line.trimEnd() || []);
}
