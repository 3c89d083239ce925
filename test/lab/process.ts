import { spawn } from "node:child_process";
import { LAB } from "./paths.ts";
import { cleanUp, showOnFailure } from "./scope.ts";
import { type Duration, moment, waitFor } from "./time.ts";
import { labTls } from "./tls.ts";

/** Words, or one string to split at spaces. No shell is involved. */
export type Args = string | string[];

export interface RunOptions {
  /** Added to a small fixed environment; `undefined` removes a variable. */
  env?: Record<string, string | undefined>;
  input?: string;
  cwd?: string;
  /** Shifts the command's clock to a date, or by a duration. Pebble keeps the real time. */
  faketime?: Date | Duration;
  uid?: number;
  /** By default the same number as `uid`. */
  gid?: number;
  /** A command to run it under, such as strace. */
  wrapper?: Args;
}

export interface Result {
  /** Null after a signal. */
  status: number | null;
  signal: NodeJS.Signals | null;
  stdout: string;
  stderr: string;
}

export interface Running {
  pid: number;
  /** The output so far. */
  readonly stdout: string;
  readonly stderr: string;
  done: Promise<Result>;
  /** Signals the process alone, and waits for its end. */
  kill(signal?: NodeJS.Signals): Promise<Result>;
  /** Kills its whole process group. */
  stop(): Promise<Result>;
  /** Waits for `condition`, and fails at once if the process ends first. */
  until(condition: () => unknown): Promise<void>;
}

export const NOBODY = 65534;

export const words = (args: Args): string[] => (typeof args === "string" ? args.split(" ").filter(Boolean) : args);

/** Runs a program to its end without blocking, so that servers in the test's own process keep answering. */
export function run(command: Args, options?: RunOptions): Promise<Result> {
  return start(command, options).done;
}

export function start(command: Args, options: RunOptions = {}): Running {
  const { input, cwd = "/", uid, gid = uid, wrapper = [] } = options;
  const [program = "", ...args] = [...words(wrapper), ...words(command)];
  const child = spawn(program, args, { cwd, uid, gid, env: environment(options), detached: true });
  const pid = child.pid ?? Number.NaN;
  const output = { stdout: "", stderr: "" };
  for (const stream of ["stdout", "stderr"] as const) {
    child[stream].setEncoding("utf8").on("data", (text) => (output[stream] += text));
  }
  // A program need not read its input.
  child.stdin.on("error", () => {}).end(input);

  let result: Result | undefined;
  const done = new Promise<Result>((resolve, reject) => {
    child.on("error", reject).on("close", (status, signal) => {
      result = { status, signal, ...output };
      resolve(result);
    });
  });
  const transcript = (): string => {
    const ending = result ? (result.signal ?? `exit ${result.status}`) : "running";
    return `$ ${program} ${args.join(" ")}  [${ending}]\n${output.stdout.slice(-2000)}${output.stderr.slice(-4000)}`;
  };
  const stop = async (): Promise<Result> => {
    const wasRunning = !result && killGroup(pid);
    // A daemon that left the group may still hold the pipes.
    child.stdout.destroy();
    child.stderr.destroy();
    // A server's workers may die after it, and hold its port against the next test.
    if (wasRunning) await waitFor(() => !killGroup(pid), "30s", 5);
    return done;
  };
  cleanUp(stop);
  showOnFailure(transcript);

  return {
    pid,
    get stdout() {
      return output.stdout;
    },
    get stderr() {
      return output.stderr;
    },
    done,
    stop,
    kill(signal = "SIGTERM") {
      child.kill(signal);
      return done;
    },
    async until(condition) {
      await waitFor(() => result ?? condition());
      if (result) throw new Error(`ended early: ${transcript()}`);
    },
  };
}

/** False if none of the group is left. */
function killGroup(pid: number): boolean {
  try {
    return process.kill(-pid, "SIGKILL");
  } catch {
    return false;
  }
}

export function environment({ env, faketime }: RunOptions): NodeJS.ProcessEnv {
  const shortcut = process.env.LAB_NODE_OPTIONS;
  return {
    PATH: `${LAB}/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin`,
    HOME: `${LAB}/home`,
    TMPDIR: `${LAB}/tmp`,
    LANG: "C.UTF-8",
    TZ: "UTC",
    SSL_CERT_FILE: labTls.rootFile,
    ...(faketime === undefined ? {} : shiftedClock(moment(faketime))),
    NODE_OPTIONS: shortcut,
    ...env,
    ...(shortcut && env?.NODE_OPTIONS ? { NODE_OPTIONS: `${shortcut} ${env.NODE_OPTIONS}` } : {}),
  };
}

/** Preloads the library, because the faketime command forks and would swallow signals. */
function shiftedClock(now: Date): NodeJS.ProcessEnv {
  const offset = Math.round((now.getTime() - Date.now()) / 1000);
  return {
    LD_PRELOAD: "/usr/$LIB/faketime/libfaketimeMT.so.1",
    FAKETIME: offset < 0 ? `${offset}` : `+${offset}`,
    FAKETIME_DONT_FAKE_MONOTONIC: "1",
    NO_FAKE_STAT: "1",
  };
}
