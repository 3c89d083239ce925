// Reading what the user typed or named, and the errors for it.

import { createReadStream, existsSync } from "node:fs";
import { buffer } from "node:stream/consumers";
import { AcmakeError, asError } from "../base/error.ts";
import { isAbsent, MIB, refuseDangling } from "../base/read.ts";
import { decodeText, nearest } from "../base/text.ts";
import { resolveProvider } from "../target/providers.ts";

export function usageError(message: string, hint?: string): AcmakeError {
  return new AcmakeError("usage", message, { hint });
}

/** Commands, flags and values that destroy something. People follow a guess without reading what it does. */
const DESTRUCTIVE = ["revoke", "cull", "unwant", "deactivate", "--retired", "key-compromise"];

export function didYouMean(word: string, candidates: Iterable<string>): string | undefined {
  const safe = [...candidates].filter((each) => !DESTRUCTIVE.includes(each) || isPlainTypo(word.toLowerCase(), each));
  const meant = nearest(word, safe);
  return meant && `did you mean ${meant}?`;
}

/** Letters swapped or doubled, or one wrong in a word so long that no other is that near: `cul`, but not `curl`. */
function isPlainTypo(word: string, meant: string): boolean {
  const letters = (text: string): string => [...new Set(text)].sort().join("");
  if (word[0] !== meant[0]) return false;
  return letters(word) === letters(meant) || (meant.length > 4 && nearest(word, [meant], 1) !== undefined);
}

/** Runs a parser of a lower layer, and turns its bad-input error into a usage error about `flag`. */
export function asUsage<T>(read: () => T, flag?: string): T {
  try {
    return read();
  } catch (error) {
    throw error instanceof AcmakeError && error.code === "bad-input"
      ? asError(error, flag).with({ code: "usage" })
      : error;
  }
}

export function providerArgument(nameOrUrl: string, flag?: string): string {
  return asUsage(() => resolveProvider(nameOrUrl), flag);
}

export function requireStateDir(stateDir: string): void {
  if (existsSync(stateDir)) return;
  refuseDangling(stateDir);
  const hint = "correct --state, or run: acmake quickstart";
  throw new AcmakeError("bad-input", "no such directory", { subject: stateDir, hint });
}

export function parseYesNo(text: string): boolean | undefined {
  if (/^(y|yes|true|on)$/i.test(text)) return true;
  return /^(n|no|false|off)$/i.test(text) ? false : undefined;
}

const INPUT_LIMIT = 4 * MIB;

/** The text of a file that was named on the command line. It may be a pipe, which keeps a secret off the disk. */
export async function readInput(file: string): Promise<string> {
  const bytes = await buffer(createReadStream(file, { end: INPUT_LIMIT })).catch((error: unknown) => {
    if (!isAbsent(error)) throw asError(error, file);
    throw new AcmakeError("bad-input", "no such file", { subject: file, hint: "check the path" });
  });
  if (bytes.length <= INPUT_LIMIT) return decodeText(bytes);
  throw new AcmakeError("limit", "larger than the limit of 4 MiB", {
    subject: file,
    hint: "check the path, or split it",
  });
}
