import { existsSync } from "node:fs";
import { join } from "node:path";
import { COMMAND_NAMES } from "./command-table.ts";
import { stateDirectory } from "./context.ts";
import { didYouMean, tokenize, usageError } from "./flags.ts";
import { GLOBAL_FLAGS } from "./global-flags.ts";

/** What the users of other clients try first. */
const SYNONYMS = new Map(
  Object.entries({
    renew: "reconcile",
    issue: "want",
    certonly: "want",
    list: "status",
    certificates: "status",
    version: "--version",
  }),
);

/** Takes the command's name out of the command line. Without one, the arguments are targets to reconcile. */
export function findCommand(argv: string[]): { name: string; explicit: boolean; rest: string[] } {
  const tokens = tokenize(argv, GLOBAL_FLAGS);
  const first = tokens.find((token) => token.kind === "positional");
  if (first && COMMAND_NAMES.includes(first.value)) {
    return { name: first.value, explicit: true, rest: argv.toSpliced(first.index, 1) };
  }
  // A plain word is a slip, unless a target has that name. After an unknown flag it may be the flag's value.
  const options = tokens.filter((token) => token.kind === "option");
  const unknownFlag = options.some(({ name }) => !(name.replace(/^no-/, "") in GLOBAL_FLAGS));
  if (first && /^[\w-]+$/.test(first.value)) {
    const desired = join(stateDirectory(options.findLast(({ name }) => name === "state")?.value), "desired");
    const meant = SYNONYMS.get(first.value);
    const hint = meant ? `did you mean ${meant}?` : didYouMean(first.value, COMMAND_NAMES);
    if ((hint || !unknownFlag) && !existsSync(join(desired, first.value)) && !existsSync(first.value)) {
      throw usageError(`"${first.value}" is neither a command nor a file in ${desired}`, hint);
    }
  }
  return { name: "reconcile", explicit: false, rest: argv };
}
