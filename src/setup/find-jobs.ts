// Finds the cron jobs, timers and services that already run acmake or acmetool.
import { existsSync, realpathSync } from "node:fs";
import { basename, resolve } from "node:path";
import { findProgram } from "../base/child.ts";
import { DEFAULT_STATE_DIR } from "../base/defaults.ts";
import type { Message } from "../base/events.ts";
import { shellWord } from "../base/text.ts";
import { splitCommands } from "./command-line.ts";
import { cronTasks, isStopped, type ScheduledTask, systemdTasks } from "./schedulers.ts";

export { jobPaths } from "./schedulers.ts";

export interface RenewalJob {
  /** The crontab, script or unit that has it. */
  file: string;
  kind: "cron" | "timer" | "daemon";
  /** As the job spells it, such as /usr/bin/acmetool. */
  program: string;
  /** That program, or the Node that runs it, if it does not exist. */
  missing: string | undefined;
  /** The longest wait between two runs, without `delay`. 0 for the daemon, undefined if unknown. */
  interval: number | undefined;
  /** The most by which a timer's random delay, or a job's `sleep`, puts a run off. */
  delay: number;
}

/** Infinite if it cannot be told. */
export function longestWait({ interval = Number.POSITIVE_INFINITY, delay }: RenewalJob): number {
  return interval + delay;
}

interface Invocation {
  task: ScheduledTask;
  program: string;
  missing: string | undefined;
  command: string;
  stateDir: string;
}

const PROGRAM = /^(?:acmake|acmetool)(?:\.cjs|-[\w.-]+)?$/;
const COMMAND = /^(?:reconcile|daemon|redirector|status|plan|check|cull|revoke|(?:un)?want|test-notify|account.*)$/;

/** Programs and shell words that run the rest of their line. */
const WRAPPERS = `chronic cronic nice ionice nohup setsid time timeout flock env sudo doas runuser systemd-cat node
  exec if then else do {`.split(/\s+/);

/** The active jobs that renew the certificates in `stateDir`. Only root sees the crontabs of other users. */
export function findJobs(stateDir: string): RenewalJob[] {
  return findInvocations()
    .filter((invocation) => realPath(invocation.stateDir) === realPath(stateDir))
    .flatMap(({ task: { file, kind, interval, delay }, program, missing, command }): RenewalJob[] => {
      if (command === "daemon") return [{ file, kind: "daemon", program, missing, interval: 0, delay: 0 }];
      return command === "reconcile" && kind !== "service"
        ? [{ file, kind, program, missing, interval: interval(), delay: delay() }]
        : [];
    });
}

/** Whatever starts a redirector, if anything does. */
export function findRedirector(): Pick<RenewalJob, "file" | "missing"> | undefined {
  const invocation = findInvocations().find(({ command }) => command === "redirector");
  return invocation && { file: invocation.task.file, missing: invocation.missing };
}

/** Whether a job's program is acmetool itself, rather than acmake or a link to it. */
export function runsAcmetool({ program }: RenewalJob): boolean {
  return basename(realPath(findProgram(program) ?? program)) === "acmetool";
}

/** What to say of a job whose unit has been stopped, or never started. It asks systemd, so runs do without it. */
export function describeStopped({ file }: RenewalJob): Message | undefined {
  if (!isStopped(file)) return undefined;
  const hint = `run as root: systemctl start ${shellWord(basename(file))}`;
  return { subject: file, message: "is enabled but not running, so it renews nothing before the next boot", hint };
}

function findInvocations(): Invocation[] {
  return [...systemdTasks(), ...cronTasks()].flatMap((task) =>
    task.commands.flatMap((words) => toInvocations(task, words)),
  );
}

function toInvocations(task: ScheduledTask, words: string[]): Invocation[] {
  const script = words[words.indexOf("-c") + 1];
  if (/^(?:ba|da)?sh$|^su$/.test(basename(words[0] ?? "")) && words.includes("-c") && script) {
    return splitCommands(script).flatMap((inner) => toInvocations(task, inner));
  }
  const isProgram = (word = ""): boolean => PROGRAM.test(basename(word)) || word === process.argv[1];
  // Where the name stands twice in a row, the first is a lock file or a user, as in
  // flock /run/lock/acmetool acmetool, sudo -u acmetool acmetool.
  const at = words.findIndex((word, index) => isProgram(word) && !isProgram(words[index + 1]));
  const program = words[at];
  if (program === undefined) return [];
  const args = words.slice(at + 1).flatMap((arg) => (arg.startsWith("--state=") ? ["--state", arg.slice(8)] : arg));
  const isRun = at === 0 || args.includes("--batch") || isWrapped(words.slice(0, at), args);
  const command = args.find((arg) => COMMAND.test(arg)) ?? (isRun ? "reconcile" : "");
  const variable = [...task.environment, ...words.slice(0, at)].findLast((word) => word.startsWith("ACME_STATE_DIR="));
  const stateDir = args.includes("--state") ? args[args.lastIndexOf("--state") + 1] : variable?.replace(/^\w+=/, "");
  const missing = [words[0], program].find((path) => path?.startsWith("/") && !existsSync(path));
  return [{ task, program, missing, command, stateDir: stateDir || DEFAULT_STATE_DIR }];
}

/** Whether a name is run, as in "chronic acmetool", and is no mere argument, as in "test -x /usr/bin/acmetool". */
function isWrapped(before: string[], after: string[]): boolean {
  const isOption = (word = ""): boolean => /^(?:-|\d?[<>])/.test(word);
  // An operand is a duration, a lock file or the value of an option.
  const isOperand = (word: string, at: number): boolean =>
    /^\d/.test(word) || basename(before[at - 1] ?? "") === "flock" || isOption(before[at - 1]);
  const isWrapper = (word = ""): boolean => /^\w+=/.test(word) || WRAPPERS.includes(basename(word));
  return (
    isWrapper(before[0]) &&
    before.every((word, at) => isWrapper(word) || isOption(word) || isOperand(word, at)) &&
    after.every((word, at) => isOption(word) || isOption(after[at - 1]))
  );
}

function realPath(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    return resolve(path);
  }
}
