import { chmodSync, lchownSync, lstatSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { type AcmakeError, asError, errno } from "../base/error.ts";
import { isAbsent } from "../base/read.ts";
import { accessFor, ruleFor } from "./permissions.ts";
import { DIRECTORIES, type Store } from "./store.ts";

/**
 * Gives `paths`, and all below them, their proper modes and owners. Returns what could not be changed. `secrets` are
 * the absolute paths of files that are closed to other users whatever the rules say.
 */
export function conform(store: Store, paths: string[], deep = true, secrets: string[] = []): AcmakeError[] {
  if (store.permissions.error) return [];
  const errors: AcmakeError[] = [];
  const visit = (path: string): void => {
    try {
      if (!conformOne(store, path, secrets) || !deep) return;
      for (const name of readdirSync(store.path(path))) if (!name.startsWith(".")) visit(join(path, name));
    } catch (error) {
      // On a read-only mount, such as a container's desired/, a wide mode lets nobody write.
      if (!isAbsent(error) && errno(error) !== "EROFS") errors.push(asError(error, path));
    }
  };
  paths.forEach(visit);
  return errors;
}

/** Returns whether it is a directory. */
function conformOne(store: Store, path: string, secrets: string[]): boolean {
  const full = store.path(path);
  const stats = lstatSync(full);
  if (!stats.isFile() && !stats.isDirectory()) return false;
  const { uid = stats.uid, gid = stats.gid, explicit } = ruleFor(store.permissions, path);
  const ours = path === "." || DIRECTORIES.includes(path.split("/", 1)[0] ?? "");
  if (!ours && !explicit) return stats.isDirectory();

  const access = accessFor(store.permissions, path, stats.isFile() ? "file" : "directory", stats);
  const mode = stats.isFile() && secrets.includes(full) ? access.mode & ~0o007 : access.mode;
  const changesHands = uid !== stats.uid || gid !== stats.gid;
  if (changesHands) {
    // Narrowed first, so that the new group never has what was meant for the old one.
    chmodSync(full, stats.mode & mode);
    lchownSync(full, uid, gid);
  }
  if (changesHands || mode !== (stats.mode & 0o7777)) chmodSync(full, mode);
  return stats.isDirectory();
}

/**
 * Conforms the whole state directory. Without rules in conf/perm a mode can only go wrong by being changed, which
 * the snapshot's cache notices, so it is enough to visit the `changed` paths among the many.
 */
export function conformAll(store: Store, changed: string[], secrets: string[]): AcmakeError[] {
  if (store.permissions.rules.some((rule) => rule.explicit)) return conform(store, ["."], true, secrets);
  return [
    ...conform(store, [".", ...DIRECTORIES], false),
    ...conform(store, ["accounts", "conf", ...changed], true, secrets),
  ];
}
