import { COMMAND_NAMES } from "../command-table.ts";
import type { Flag } from "../flags.ts";
import type { Parameter } from "../usage.ts";

/** What can be offered for a value: some words, files, directories, targets, or the names in live/. */
export type Offer = readonly string[] | "files" | "directories" | "targets" | "names" | undefined;

export function offerForFlag(flag: Flag): Offer {
  return flag.type === "string" ? (flag.choices ?? offerFor(flag.value)) : undefined;
}

export function offerForParameter({ name, choices }: Parameter): Offer {
  return choices ?? (name === "COMMAND" ? COMMAND_NAMES : offerFor(name));
}

function offerFor(placeholder: string): Offer {
  const has = (word: string): boolean => placeholder.split("|").includes(word);
  if (has("TARGET")) return "targets";
  if (has("FILE")) return "files";
  if (has("DIR")) return "directories";
  if (has("NAME")) return "names";
  return has("PATH") ? "files" : undefined;
}
