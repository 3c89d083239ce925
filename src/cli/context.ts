import { join, resolve } from "node:path";
import { isatty } from "node:tty";
import { DEFAULT_HOOK_DIRS, DEFAULT_STATE_DIR } from "../base/defaults.ts";
import type { Message, Runtime } from "../base/events.ts";
import { usageError } from "./arguments.ts";
import type { Command, Context } from "./command.ts";
import { type FlagValues, type GLOBAL_FLAGS, SERVICE_FLAGS } from "./flags.ts";
import type { Screen } from "./output.ts";
import { createPrompters } from "./prompter.ts";

export function stateDirectory(flag: string | undefined): string {
  // An unset shell variable must not lead to the real state directory.
  if (flag === "") throw usageError("--state needs a directory");
  return resolve(flag ?? (process.env.ACME_STATE_DIR || DEFAULT_STATE_DIR));
}

function hookDirectories(flag: string[]): string[] {
  if (flag.includes("")) throw usageError("--hooks needs a directory");
  // As in acmetool, each line of the variable is one directory.
  const named = flag.length > 0 ? flag : (process.env.ACME_HOOKS_DIR ?? "").split("\n").filter(Boolean);
  return named.length > 0 ? named.map((path) => resolve(path)) : DEFAULT_HOOK_DIRS;
}

/** A warning for each of acmetool's --service flags that was given to a command that does not honour it. */
export function ignoredFlags(command: Command, given: string[]): Message[] {
  const profiling = ["service.cpuprofile", "service.debugserveraddr"];
  return given
    .filter((flag) => flag in SERVICE_FLAGS && !(flag in command.flags))
    .map((flag) =>
      profiling.includes(flag)
        ? {
            message: `--${flag} has no effect: it belongs to Go's profiler`,
            hint: "remove it; Node has --cpu-prof and --inspect",
          }
        : { message: `--${flag} has no effect on ${command.name}`, hint: "remove it" },
    );
}

export function createContext(
  commands: Command[],
  flags: FlagValues<typeof GLOBAL_FLAGS>,
  runtime: Runtime,
  screen: Screen,
  interrupt: () => void,
): Context {
  const stateDir = stateDirectory(flags.state);
  const dialog: Context["dialog"] = () => {
    if (flags.batch) return "none";
    if (flags.stdio) return "plain";
    if (!isatty(0)) return "none";
    return screen.stderr.columns() ? "terminal" : "plain";
  };
  const named = flags["response-file"];
  const responseFile = { path: named ? resolve(named) : join(stateDir, "conf/responses"), required: Boolean(named) };
  return {
    stateDir,
    hookDirs: hookDirectories(flags.hooks),
    batch: flags.batch,
    jobs: flags.jobs,
    lockTimeout: flags["lock-timeout"],
    hookTimeout: flags["hook-timeout"],
    orderTimeout: flags["order-timeout"],
    runtime,
    ...createPrompters({ responseFile, dialog, screen, signal: runtime.signal, report: runtime.report, interrupt }),
    dialog,
    stdout: screen.stdout,
    stderr: screen.stderr,
    commands,
  };
}
