// The process: reads the command line, runs one command, and sets the exit status.
import { writeFileSync } from "node:fs";
import { basename } from "node:path";
import { AcmakeError, asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { VERSION } from "../base/version.ts";
import { COMMANDS } from "./commands/index.ts";
import { COMPLETION_FLAG, complete } from "./completion.ts";
import { createContext, ignoredFlags } from "./context.ts";
import { commandHelp, longHelp, overview } from "./help.ts";
import { logEvents, openLog, stderrLog } from "./log.ts";
import { manualPage } from "./manual.ts";
import { createScreen } from "./output.ts";
import { checkArguments, findCommand, parseCommandLine } from "./parse.ts";
import { type Progress, showProgress } from "./progress.ts";

async function main(argv: string[]): Promise<void> {
  const screen = createScreen((error) => fail(asError(error, "standard output")));
  const stop = new AbortController();
  let log = logEvents(stderrLog(screen.stderr));
  let progress: Progress | undefined;
  let helpCommand = "acmake help";
  let service = false;
  let interruptionReported = false;

  const report: Report = (event) => {
    if (event.type === "error") {
      if (!service) process.exitCode ??= 1;
      if (event.error.code === "interrupted") interruptionReported = true;
    }
    log(event);
    progress?.report(event);
  };
  const fail = (error: AcmakeError): void => {
    const usage = error.code === "usage";
    report({ type: "error", error: usage && !error.hint ? error.with({ hint: `see: ${helpCommand}` }) : error });
    process.exitCode = usage ? 2 : 1;
  };
  const interrupt = (): void => {
    // A second signal exits at once, in case the clean-up hangs.
    if (stop.signal.aborted) process.exit(1);
    stop.abort(new AcmakeError("interrupted", "interrupted"));
  };

  try {
    if (argv[0] === COMPLETION_FLAG) return screen.stdout.text(await complete(COMMANDS, argv.slice(1)));
    const found = findCommand(COMMANDS, argv);
    if (found.explicit && found.command.name !== "help") helpCommand += ` ${found.command.name}`;
    const { command, flags, given, args } = parseCommandLine(COMMANDS, found);
    if (flags.version) return screen.stdout.line(`acmake ${VERSION}`);
    if (flags["help-man"]) return screen.stdout.text(manualPage(COMMANDS));
    if (flags["help-long"]) return screen.stdout.text(await longHelp(COMMANDS));
    if (flags.help) return screen.stdout.text(await (found.explicit ? commandHelp(command) : overview(COMMANDS)));
    checkArguments(command, args);
    service = command.service ?? false;
    // A service shows no progress, so it logs new certificates at the default level.
    log = logEvents(openLog(flags, screen.stderr), service && !flags.batch ? "notice" : "info");
    for (const warning of ignoredFlags(command, given)) report({ type: "warning", ...warning });

    if (!flags.batch && !service) progress = showProgress(screen);
    process.on("SIGINT", interrupt).on("SIGTERM", interrupt);
    // A lost terminal or ssh session must not leave challenges published. Services give SIGHUP their own meaning.
    if (!service) process.on("SIGHUP", () => stop.signal.aborted || interrupt());
    const runtime = { now: Date.now, signal: stop.signal, report };
    await command.run({ flags, args }, createContext(COMMANDS, flags, runtime, screen, interrupt));
    if (!service && !interruptionReported) stop.signal.throwIfAborted();
  } catch (thrown) {
    const error = asError(thrown);
    const expected = error.code === "interrupted" && stop.signal.aborted && (service || interruptionReported);
    if (!expected) fail(error);
  } finally {
    progress?.end();
  }
}

/**
 * Has ss, ps and pgrep show the name that the command was started under, as they do for any script, and not Node's.
 * process.title would also overwrite the command line, where people look for the path and the flags.
 */
function nameProcess(startedAs = "acmake"): void {
  try {
    // Unlike /proc/self/comm, this stays writable when the program has file capabilities.
    writeFileSync("/proc/thread-self/comm", basename(startedAs, ".cjs"));
  } catch {
    // Without /proc, nothing shows the name.
  }
}

nameProcess(process.argv[1]);
void main(process.argv.slice(2));
