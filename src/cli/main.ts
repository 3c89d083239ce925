// The process: reads the command line, runs one command, and sets the exit status.
import { AcmakeError, asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { VERSION } from "../base/version.ts";
import { loadCommand } from "./command-table.ts";
import { createContext, ignoredFlags } from "./context.ts";
import { logEvents } from "./events.ts";
import { findCommand } from "./find-command.ts";
import { parseFlags } from "./flags.ts";
import { GLOBAL_FLAGS } from "./global-flags.ts";
import { openLog, stderrLog } from "./log.ts";
import { createScreen } from "./output.ts";
import { type Progress, showProgress } from "./progress.ts";
import { checkArguments } from "./usage.ts";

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
    // The second signal is for a clean-up that hangs.
    if (stop.signal.aborted) process.exit(1);
    stop.abort(new AcmakeError("interrupted", "interrupted"));
  };

  try {
    const { name, explicit, rest } = findCommand(argv);
    const command = await loadCommand(name);
    if (explicit && name !== "help") helpCommand += ` ${name}`;
    const { flags, given, args } = parseFlags(rest, { ...GLOBAL_FLAGS, ...command.flags });
    if (flags.version) return screen.stdout.line(`acmake ${VERSION}`);
    if (flags.help || flags["help-long"] || flags["help-man"]) {
      const help = await import("./help.ts");
      if (flags["help-man"]) return screen.stdout.text(await (await import("./manual.ts")).manualPage());
      if (flags["help-long"]) return await help.showAllHelp(screen.stdout);
      return await help.showHelp(screen.stdout, explicit ? name : undefined);
    }
    checkArguments(name, command.usage, args);
    service = command.service ?? false;
    // A service shows no progress, so its log tells of new certificates.
    log = logEvents(openLog(flags, screen.stderr), service && !flags.batch ? "notice" : "info");
    for (const warning of ignoredFlags(given, name, command)) report({ type: "warning", ...warning });

    if (!flags.batch && !service) progress = showProgress(screen);
    process.on("SIGINT", interrupt).on("SIGTERM", interrupt);
    // A lost terminal or ssh session must not leave challenges published. Services give SIGHUP their own meaning.
    if (!service) process.on("SIGHUP", () => stop.signal.aborted || interrupt());
    const runtime = { now: Date.now, signal: stop.signal, report };
    await command.run({ flags, args }, createContext(flags, runtime, screen, interrupt));
    if (!service && !interruptionReported) stop.signal.throwIfAborted();
  } catch (thrown) {
    const error = asError(thrown);
    const expected = error.code === "interrupted" && stop.signal.aborted && (service || interruptionReported);
    if (!expected) fail(error);
  } finally {
    progress?.end();
  }
}

void main(process.argv.slice(2));
