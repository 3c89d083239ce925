import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { closeSync, existsSync, fstatSync, ftruncateSync, openSync, readSync, unlinkSync, writeSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { unique } from "./collections.ts";
import { AcmakeError, asError, errno } from "./error.ts";
import { MIB } from "./read.ts";
import { redact } from "./text.ts";
import { formatDuration, SECOND, sleep, withTimeout } from "./time.ts";
import { temporaryName } from "./write.ts";

interface ChildOptions {
  stdin?: string | undefined;
  /** Added to this process's environment. */
  env?: Record<string, string> | undefined;
  /** `/` unless given. */
  cwd?: string;
  timeout: number;
  /** Left out for clean-up, which only the timeout ends. */
  signal?: AbortSignal | undefined;
  /** How many bytes to keep from the end of each stream: 64 KiB unless given. */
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
}

/** cron's PATH lacks the sbin directories, and an empty environment has none at all. */
const SYSTEM_PATH = ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"];

/** The time between SIGTERM and SIGKILL. */
const GRACE = 2 * SECOND;

export function searchPath(): string[] {
  return unique([...(process.env.PATH ?? "").split(":").filter(Boolean), ...SYSTEM_PATH]);
}

export function findProgram(program: string): string | undefined {
  return searchPath()
    .map((dir) => resolve(dir, program))
    .find(existsSync);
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
  const spools: Spool[] = [];
  const open = (contents?: string): Spool => {
    const spool = new Spool(keep, contents);
    spools.push(spool);
    return spool;
  };
  let trimmer: NodeJS.Timeout | undefined;
  try {
    const [input, stdout, stderr] = [open(stdin), open(), open()];
    let child: ChildProcess;
    try {
      child = spawn(program, args, { cwd, env, detached: true, stdio: [input.fd, stdout.fd, stderr.fd] });
      await once(child, "spawn");
    } catch (error) {
      throw cannotStart(program, error);
    }
    trimmer = setInterval(() => void Promise.allSettled([stdout, stderr].map(async (spool) => spool.trim())), 50);
    const end = await awaitEnd(child, timeout, signal);
    return { ...end, stdout: stdout.tail().toString(), stderr: stderr.tail().toString() };
  } finally {
    clearInterval(trimmer);
    for (const spool of spools) spool.close();
  }
}

type End = Omit<ChildResult, "stdout" | "stderr">;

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

function cannotStart(program: string, cause: unknown): AcmakeError {
  // Node's own message could quote a value from the environment.
  const code = errno(cause) ?? "unknown error";
  const [reason, hint] = START_FAULTS[code] ?? [code, "try running it by hand"];
  return new AcmakeError("system", `cannot be run: ${reason}`, { subject: program, hint });
}

/** The last lines that a program printed, fit to show: each of `secrets` is blanked out. */
export function lastOutput({ stdout, stderr }: ChildResult, secrets: string[] = []): string[] {
  // Blanking out a value such as "1" or "no" would garble the text and hide nothing.
  const hidden = secrets
    .flatMap((secret) => secret.split("\n").map((line) => line.trim()))
    .filter((secret) => secret.length >= 4);
  return [stdout, stderr].flatMap((text) =>
    text
      .split(/[\r\n]+/)
      .filter((line) => line.trim() !== "")
      .slice(-10)
      .map((line) => redact(line.trimEnd(), hidden))
      .map((line) => (line.length > 400 ? `…${line.slice(-400)}` : line)),
  );
}

/**
 * A nameless file that stands in for a child's pipe. Node's pipes are really sockets, on which a script's
 * `>/dev/stderr` and `</dev/stdin` fail, and closing one would kill a daemon that the child left running.
 */
class Spool {
  readonly fd: number;
  readonly #keep: number;
  #earlier: Buffer = Buffer.alloc(0);

  /** With `contents` it is for the child to read; without, to write. */
  constructor(keep: number, contents?: string) {
    this.#keep = keep;
    try {
      this.fd = openNameless(tmpdir(), contents);
    } catch (error) {
      try {
        this.fd = openNameless("/dev/shm", contents);
      } catch {
        throw asError(error, tmpdir()).with({ hint: "set TMPDIR to a directory that is writable and has room" });
      }
    }
  }

  tail(): Buffer {
    const { size } = fstatSync(this.fd);
    const end = Buffer.alloc(Math.min(size, this.#keep));
    const length = readSync(this.fd, end, 0, end.length, size - end.length);
    return Buffer.concat([this.#earlier, end.subarray(0, length)]).subarray(-this.#keep);
  }

  /** Keeps a flood from filling the disk. */
  trim(): void {
    if (fstatSync(this.fd).size < this.#keep + 8 * MIB) return;
    this.#earlier = this.tail();
    ftruncateSync(this.fd);
  }

  close(): void {
    closeSync(this.fd);
  }
}

function openNameless(directory: string, contents: string | undefined): number {
  const path = join(directory, temporaryName());
  const fd = openSync(path, contents === undefined ? "ax+" : "wx+", 0o600);
  try {
    unlinkSync(path);
    // Even an empty spool writes a byte, so that a full disk shows here and not in the child.
    const bytes = Buffer.from(contents || "\n");
    for (let at = 0; at < bytes.length; ) at += writeSync(fd, bytes, at, bytes.length - at, at);
    if (!contents) ftruncateSync(fd);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}
