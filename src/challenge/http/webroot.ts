import {
  closeSync,
  constants,
  fchmodSync,
  lstatSync,
  mkdirSync,
  openSync,
  readlinkSync,
  realpathSync,
  statSync,
  unlinkSync,
  writeFileSync,
} from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { AcmakeError, errno } from "../../base/error.ts";
import { isAbsent } from "../../base/read.ts";
import type { Challenge } from "../solver.ts";

/** Writes a file for each token that the web server can read, whatever the umask. */
export function writeTokens(directory: string, challenges: Challenge[]): void {
  enter(directory, true);
  for (const { token, keyAuthorization } of challenges) {
    // An exclusive create never follows a link that has been put in the file's place.
    remove(directory, token);
    const fd = openSync(join(directory, token), "wx", 0o644);
    try {
      fchmodSync(fd, 0o644);
      writeFileSync(fd, keyAuthorization);
    } finally {
      closeSync(fd);
    }
  }
}

export function removeTokens(directory: string, challenges: Challenge[]): void {
  try {
    enter(directory, false);
  } catch {
    // Nothing was written to a directory that is absent, closed to us or not trusted.
    return;
  }
  for (const { token } of challenges) remove(directory, token);
}

function remove(directory: string, token: string): void {
  const path = join(directory, basename(token));
  try {
    // On a read-only file system, unlink fails even where there is no file.
    lstatSync(path);
  } catch (error) {
    if (isAbsent(error) || errno(error) === "EACCES") return;
    throw error;
  }
  unlinkSync(path);
}

/**
 * Walks down to a directory. A web root often belongs to the web server's user, who must not be able to steer root's
 * writes: so another user's link is followed only to something of that same user's.
 */
function enter(directory: string, create: boolean): void {
  const path = resolve(directory);
  if (path === "/") return;
  enter(dirname(path), create);
  if (create && !lstatSync(path, { throwIfNoEntry: false })) makeDirectory(path);
  const link = lstatSync(path);
  if (!link.isSymbolicLink()) return;
  const { uid } = statSync(path);
  if (![0, process.geteuid?.(), uid].includes(link.uid)) {
    const hint = "if the link is meant, give it to root (chown -h), or name its destination in webroot-paths";
    throw new AcmakeError("challenge", `${path} is another user's link to a directory that is not theirs`, { hint });
  }
  enter(resolve(realpathSync(dirname(path)), readlinkSync(path)), false);
}

function makeDirectory(path: string): void {
  mkdirSync(path, 0o755);
  const fd = openSync(path, constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW);
  try {
    fchmodSync(fd, 0o755);
  } finally {
    closeSync(fd);
  }
}
