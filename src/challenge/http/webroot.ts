import { closeSync, fchmodSync, lstatSync, openSync, unlinkSync, writeFileSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { followLinks } from "../../base/confinement.ts";
import { errno, refuseHidden } from "../../base/error.ts";
import { isAbsent } from "../../base/read.ts";
import { isWithin } from "../../base/unit.ts";
import { enterDirectory } from "../../base/write.ts";
import type { Challenge } from "../solver.ts";

/** The site's root, which outlasts a challenge directory that is in it. A link that a redeploy moves is not followed. */
export function siteRootOf(directory: string): string {
  const above = (path: string): string => path.replace(/(?<=.)\/\.well-known\/acme-challenge$/, "");
  const [root, real] = [above(resolve(directory)), followLinks(directory)];
  return isWithin(real, followLinks(root)) ? root : above(real);
}

/** Writes a file for each token that the web server can read, whatever the umask. */
export function writeTokens(directory: string, challenges: Challenge[]): void {
  refuseHidden(directory, "write");
  enterDirectory(resolve(directory), true);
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
    enterDirectory(resolve(directory), false);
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
