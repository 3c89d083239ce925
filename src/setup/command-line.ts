// Writing and reading the command lines of crontabs and systemd units.

import { isSea } from "node:sea";
import { AcmakeError } from "../base/error.ts";
import { shellWord } from "../base/text.ts";

const PLAIN = /^[\w/.,:=+@-]+$/;

/** cron ends the command at a bare %, and its versions disagree about two backslashes, so none may be adjacent. */
export function cronCommand(words: string[]): string {
  const line = words.map((word) => shellWord(oneLine(word))).join(" ");
  return line.replaceAll("\\", "\\''").replaceAll("%", "\\%");
}

/** For ExecStart (systemd.service(5), "Command lines"), which expands % everywhere and $ in the arguments. */
export function unitCommand(words: string[]): string {
  const quote = (word: string, index: number): string => {
    if (PLAIN.test(word)) return word;
    const escaped = oneLine(word).replace(/["\\]/g, "\\$&").replaceAll("%", "%%");
    return `"${index === 0 ? escaped : escaped.replaceAll("$", () => "$$")}"`;
  };
  return words.map(quote).join(" ");
}

function oneLine(word: string): string {
  if (!/\p{Cc}/u.test(word)) return word;
  throw new AcmakeError("bad-input", "a path with a control character cannot go into a cron job or unit", {
    subject: word,
    hint: "use another path",
  });
}

/** The words of each command in a line of shell. It expands nothing: enough to recognise a command, not to run it. */
export function splitCommands(line: string): string[][] {
  let words: string[] = [];
  const commands = [words];
  for (const [token] of line.matchAll(/#.*|[;&|()]|(?:'[^']*'|"(?:\\.|[^"\\])*"|\\.|[^\s;&|()'"\\])+/g)) {
    if (/^[#;&|()]/.test(token)) {
      words = [];
      commands.push(words);
    } else {
      words.push(token.replace(/'([^']*)'|"((?:\\.|[^"\\])*)"|\\(.)/g, unquote));
    }
  }
  return commands.filter((command) => command.length > 0);
}

function unquote(_match: string, single?: string, double?: string, escaped?: string): string {
  return single ?? double?.replace(/\\(["\\$`])/g, "$1") ?? escaped ?? "";
}

/** The absolute words that start this acmake, whatever PATH holds. */
export function ownCommand(): string[] {
  // The Debian package's command starts its own Node.
  if (process.execPath === "/usr/libexec/acmake/node") return ["/usr/bin/acmake"];
  return isSea() ? [process.execPath] : [process.execPath, ...process.argv.slice(1, 2)];
}
