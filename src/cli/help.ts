// Help, laid out by yargs, and the wording that it shares with the manual page.
import type { Argv } from "yargs";
import type { Command } from "./command.ts";
import { type Flag, type Flags, LOG_FLAGS, MAIN_FLAGS, spelling, visibleFlags } from "./flags.ts";
import { createYargs } from "./parse.ts";

const WIDTH = 80;

export const TAGLINE = "make for TLS certificates";

export const ABOUT =
  "Files in desired/ say which names need certificates. Each run obtains what is missing or due, " +
  "switches live/NAME and notifies hooks. The default command is reconcile.";

export const EXAMPLES = [
  "acmake quickstart  # choose a CA, install hooks and a timer",
  "acmake want example.com www.example.com",
  "acmake status",
];

export function overview(commands: Command[]): Promise<string> {
  return overviewPage(commands).epilogue("More: acmake help COMMAND, acmake --help-long, man acmake").getHelp();
}

export function commandHelp(command: Command): Promise<string> {
  return commandPage(command).epilogue("For the flags that every command takes: acmake help").getHelp();
}

export async function longHelp(commands: Command[]): Promise<string> {
  const pages = [listFlags(overviewPage(commands), "Logging:", LOG_FLAGS), ...commands.map(commandPage)];
  return (await Promise.all(pages.map((each) => each.getHelp()))).join(`\n\n${"-".repeat(WIDTH)}\n`);
}

function overviewPage(commands: Command[]): Argv {
  const text = [`acmake is ${TAGLINE}. ${ABOUT}`];
  const help = page("acmake [FLAG...] [COMMAND] [ARGUMENT...]", text, MAIN_FLAGS, EXAMPLES);
  for (const { name, summary } of commands) help.command(name, summary);
  return help;
}

function commandPage(command: Command): Argv {
  return page(synopsis(command), paragraphs(command), command.flags, command.examples);
}

function page(usage: string, text: string[], flags: Flags, examples: string[]): Argv {
  // Without a script name, the list of commands does not repeat "acmake" on each line.
  const help = createYargs()
    .scriptName("")
    .wrap(WIDTH)
    .usage([`Usage: ${usage}`, ...text].join("\n\n"));
  // In yargs's two columns, a command to copy would be broken at 40 characters.
  for (const example of examples) help.example(example, "");
  return listFlags(help, "Flags:", flags);
}

/** yargs has no name for a flag's value, so each flag is listed under its whole written form, such as "state DIR". */
function listFlags(help: Argv, group: string, flags: Flags): Argv {
  for (const { short, long, meaning } of describeFlags(flags))
    help.option(long, { alias: short, describe: meaning, group });
  return help;
}

/** For each flag, how it is written without its dashes ("jobs N"), and what it does. */
export function describeFlags(flags: Flags): { short: string | undefined; long: string; meaning: string }[] {
  return visibleFlags(flags).map(([name, flag]) => {
    const choices = flag.type === "string" && flag.choices ? `: ${flag.choices.join(", ")}` : "";
    const fallback = flag.type !== "boolean" && flag.default !== undefined ? ` (default: ${flag.default})` : "";
    const long = `${spelling(name, flag)} ${valueName(flag)}`.trim();
    return { short: flag.short, long, meaning: flag.help + choices + fallback };
  });
}

function valueName(flag: Flag): string {
  return flag.type === "string" ? flag.value : { boolean: "", integer: "N", duration: "TIME" }[flag.type];
}

export function synopsis({ name, flags, usage }: Command): string {
  return ["acmake", name, visibleFlags(flags).length > 0 && "[FLAG...]", usage].filter(Boolean).join(" ");
}

export function paragraphs({ summary, description = "" }: Command): string[] {
  return [`${summary}.`, ...description.split("\n\n")].filter(Boolean).map((text) => text.replace(/\s+/g, " "));
}
