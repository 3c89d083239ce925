import { chmodSync, lchownSync, lstatSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { type AcmakeError, asError } from "../base/error.ts";
import { isAbsent } from "../base/read.ts";
import { accessFor, ruleFor } from "./permissions.ts";
import { DIRECTORIES, type Store } from "./store.ts";

/** Gives `paths`, and all below them, their proper modes and owners. Returns what could not be changed. */
export function conform(store: Store, paths: string[], deep = true): AcmakeError[] {
  const { permissions } = store;
  if (permissions.error) return [];
  const errors: AcmakeError[] = [];
  const visit = (path: string): void => {
    try {
      const full = store.path(path);
      const stats = lstatSync(full);
      if (!stats.isFile() && !stats.isDirectory()) return;
      if (deep && stats.isDirectory()) {
        for (const name of readdirSync(full)) if (!name.startsWith(".")) visit(join(path, name));
      }
      const { mode } = accessFor(permissions, path, stats.isFile() ? "file" : "directory", stats);
      const { uid = stats.uid, gid = stats.gid } = ruleFor(permissions, path);
      if (uid !== stats.uid || gid !== stats.gid) {
        // Narrowed first, so that the new group never has what was meant for the old one.
        chmodSync(full, stats.mode & mode);
        lchownSync(full, uid, gid);
      } else if (mode === (stats.mode & 0o7777)) return;
      chmodSync(full, mode);
    } catch (error) {
      if (!isAbsent(error)) errors.push(asError(error, path));
    }
  };
  paths.forEach(visit);
  return errors;
}

/**
 * Conforms the whole state directory. Without rules in conf/perm a mode can only go wrong by being changed, which
 * the snapshot's cache notices, so it is enough to visit the `changed` paths among the many.
 */
export function conformAll(store: Store, changed: string[]): AcmakeError[] {
  if (store.permissions.rules.some((rule) => rule.explicit)) return conform(store, ["."]);
  return [...conform(store, [".", ...DIRECTORIES], false), ...conform(store, ["accounts", "conf", ...changed])];
}
