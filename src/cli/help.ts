import type { Command } from "./command.ts";
import { COMMAND_GROUPS, loadCommand, loadCommands } from "./command-table.ts";
import { ABOUT, describeFlags, EXAMPLES, paragraphs, synopsis, TAGLINE } from "./describe.ts";
import { LOG_FLAGS, MAIN_FLAGS } from "./global-flags.ts";
import { wrap } from "./layout.ts";
import type { Output } from "./output.ts";

const WIDTH = 80;
const TERM_WIDTH = 24;

/** Help for one command, or else the overview. */
export async function showHelp(out: Output, name?: string): Promise<void> {
  if (name) {
    showCommand(out, name, await loadCommand(name));
    paragraph(out, "For the flags that every command takes: acmake help");
  } else {
    showOverview(out, await loadCommands());
    paragraph(out, "More: acmake help COMMAND, acmake --help-long, man acmake");
  }
}

export async function showAllHelp(out: Output): Promise<void> {
  const commands = await loadCommands();
  showOverview(out, commands);
  definitions(out, "Logging", describeFlags(LOG_FLAGS));
  for (const [name, command] of commands) {
    out.line();
    out.line({ text: "-".repeat(WIDTH), style: "dim" });
    showCommand(out, name, command);
  }
}

function showOverview(out: Output, commands: Map<string, Command>): void {
  out.line({ text: "Usage:", style: "bold" }, " acmake [FLAG...] [COMMAND] [ARGUMENT...]");
  paragraph(out, `acmake is ${TAGLINE}. ${ABOUT}`);
  for (const [group, names] of Object.entries(COMMAND_GROUPS)) {
    const members = [...commands].filter(([name]) => name in names);
    definitions(
      out,
      group,
      members.map(([name, { summary }]) => [name, summary]),
      20,
    );
  }
  definitions(out, "Flags", describeFlags(MAIN_FLAGS));
  examples(out, EXAMPLES);
}

function showCommand(out: Output, name: string, command: Command): void {
  out.line({ text: "Usage:", style: "bold" }, ` ${synopsis(name, command)}`);
  for (const text of paragraphs(command)) paragraph(out, text);
  definitions(out, "Flags", describeFlags(command.flags));
  examples(out, command.examples);
}

function paragraph(out: Output, text: string): void {
  out.text(`\n${wrap(text, WIDTH).join("\n")}`);
}

function heading(out: Output, text: string): void {
  out.line();
  out.line({ text: `${text}:`, style: "bold" });
}

function definitions(out: Output, title: string, entries: [string, string][], termWidth = TERM_WIDTH): void {
  if (entries.length > 0) heading(out, title);
  for (const [term, meaning] of entries) {
    const lines = wrap(meaning, WIDTH - termWidth - 2);
    const beside = term.length + 2 <= termWidth ? " ".repeat(termWidth - term.length) + (lines.shift() ?? "") : "";
    out.line("  ", { text: term, style: "cyan" }, beside);
    for (const line of lines) out.line(" ".repeat(termWidth + 2), line);
  }
}

function examples(out: Output, lines: string[]): void {
  if (lines.length > 0) heading(out, "Examples");
  for (const line of lines) {
    const [command = "", comment] = line.split(/ +# /);
    if (comment && line.length + 2 > WIDTH) {
      out.line({ text: `  # ${comment}`, style: "dim" });
      out.line(`  ${command}`);
    } else out.line(`  ${command}`, { text: comment ? `  # ${comment}` : "", style: "dim" });
  }
}
