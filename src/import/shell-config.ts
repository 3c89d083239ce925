// dehydrated and acme.sh keep their settings in shell scripts. These are read, never run: running one as root would
// hand the machine to whoever could write it.
import type { Report } from "../base/events.ts";
import { readText } from "../base/read.ts";
import { parseScript, type Script, type Variables } from "../base/shell.ts";
import { reportUnread } from "./omissions.ts";

export type { Variables };

/** `known` are the variables that it starts with. Every line that is no plain assignment is reported. */
export function readScript(path: string, known: Variables, report: Report): Script {
  const script = parseScript(readText(path) ?? "", known);
  const lines = script.unread.map(({ number }) => number);
  reportUnread(report, path, "shell code, which is never run", lines);
  return script;
}
