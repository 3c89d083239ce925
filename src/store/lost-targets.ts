// Finds signs that targets were lost rather than given up. `unwant`, and deleting a target's file, leave neither.
import { type Dirent, lstatSync } from "node:fs";
import { join } from "node:path";
import { readDirectory, unlessUnreadable } from "../base/read.ts";

export interface LostTargets {
  /** desired/ is gone, although live/ is in use. */
  all: boolean;
  /** Empty directories in the place of a target's file, as Docker makes for a file that it cannot find. */
  hollow: string[];
}

/** `entries` are those of desired/, and `live` has the names of the links. */
export function findLostTargets(root: string, entries: Dirent[], live: Map<string, string>): LostTargets {
  // Any other, such as old/ or conf.d/, is more likely a place to keep files.
  const isNamedForLink = (name: string): boolean =>
    [name, name.replace(/\.ya?ml$|-[0-9a-z]+$/, "")].some((link) => live.has(link));
  const suspects = entries.filter((entry) => entry.isDirectory() && isNamedForLink(entry.name));
  const isEmpty = (path: string): boolean => unlessUnreadable(() => readDirectory(join(root, path)))?.length === 0;
  return { all: isDesiredLost(root), hollow: suspects.map(({ name }) => `desired/${name}`).filter(isEmpty) };
}

export function isDesiredLost(root: string): boolean {
  if (unlessUnreadable(() => lstatSync(join(root, "desired")))) return false;
  return readDirectory(join(root, "live")).some(({ name }) => !name.startsWith("."));
}
