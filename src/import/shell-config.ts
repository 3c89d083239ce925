// dehydrated and acme.sh keep their settings in shell scripts. These are read, never run: running one as root would
// hand the machine to whoever could write it.
import type { Report } from "../base/events.ts";
import { readText } from "../base/read.ts";
import { reportOmitted } from "./found.ts";

export type Variables = ReadonlyMap<string, string>;

const ASSIGNMENT = /^(?:export +)?([A-Za-z_]\w*)=((?:'[^']*'|"[^"\\`]*"|[^\s'"\\`;&|<>()])*) *;?(?:\s+#.*)?$/;
const BLOCK_START = /^(?:if|case|for|while|until)\b|\{$/;
const BLOCK_END = /(?:^|; *)(?:fi|esac|done|\})$/;

/** `known`, and on top of it what the file plainly assigns. Every other line is reported. */
export function readVariables(path: string, known: Variables, report: Report): Variables {
  const variables = new Map(known);
  const unread: number[] = [];
  let depth = 0;
  for (const [index, raw] of (readText(path) ?? "").split("\n").entries()) {
    const line = raw.trim();
    if (line === "" || line.startsWith("#")) continue;
    // Whether an assignment inside a block takes effect cannot be known.
    const [, name, word = ""] = (depth === 0 && ASSIGNMENT.exec(line)) || [];
    const value = expand(word, variables);
    if (name && value !== undefined) variables.set(name, value);
    else unread.push(index + 1);
    depth = Math.max(0, depth + Number(BLOCK_START.test(line)) - Number(BLOCK_END.test(line)));
  }
  if (unread.length > 0) {
    const what = `shell code, which is never run (${unread.length > 1 ? "lines" : "line"} ${unread.join(", ")})`;
    reportOmitted(report, path, what, "check the new targets for what it would have set");
  }
  return variables;
}

/** Removes quotes and fills in variables. Undefined if only a shell could tell the value. */
function expand(word: string, variables: Variables): string | undefined {
  let value = "";
  for (const [, literal, quoted, bare] of word.matchAll(/'([^']*)'|"([^"]*)"|([^'"]+)/g)) {
    const pieces = (quoted ?? bare ?? "").split(/(\$\{\w+\}|\$\w*)/);
    const filled = pieces.map((piece) => (piece.startsWith("$") ? variables.get(piece.replace(/[${}]/g, "")) : piece));
    if (filled.includes(undefined)) return undefined;
    value += literal ?? filled.join("");
    // Each line of a file could otherwise double the length.
    if (value.length > 65_536) return undefined;
  }
  return value;
}
