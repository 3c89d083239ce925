// What the state directory needs from the file system under it, so that a lack is named before anything is ordered.
import * as fs from "node:fs";
import { join } from "node:path";
import { AcmakeError, asError, errno } from "../base/error.ts";
import { nearestExisting, readDirectory, unlessUnreadable } from "../base/read.ts";
import { isRoot, userName } from "../base/users.ts";
import { grant, plainCause, temporaryName } from "../base/write.ts";
import { isEnclosed, NO_MODES } from "./exposure.ts";
import { accessFor, type Permissions } from "./permissions.ts";

/** For an error from symlink(2). Most file systems that have none say EPERM. */
export function explainLinkFailure(error: unknown): unknown {
  if (!["EPERM", "ENOTSUP", "ENOSYS"].includes(errno(error) ?? "")) return error;
  const hint = "keep the state on another file system, and let install copy to this one; on SMB, mount with mfsymlinks";
  return new AcmakeError("system", "the file system has no symlinks", { hint, cause: error });
}

/** Throws unless a link can be made at `path`. Leaves nothing behind. */
function tryLink(path: string): void {
  try {
    fs.symlinkSync(".", path);
    fs.unlinkSync(path);
  } catch (error) {
    if (errno(error) !== "EEXIST") throw explainLinkFailure(error);
  }
}

/** Throws unless an empty file at `path` takes the owner and mode of a key. Leaves nothing behind. */
function tryKeyFile(path: string, root: string, permissions: Permissions): void {
  const access = accessFor(permissions, "keys/ID/privkey", "file");
  const fd = fs.openSync(path, fs.constants.O_CREAT | fs.constants.O_EXCL, 0o400);
  try {
    grant(fd, access);
    const isOpen = (fs.fstatSync(fd).mode & ~access.mode & 0o004) !== 0;
    // Where there are keys already, every run reports them, and to let their certificates lapse would protect nothing.
    if (
      isOpen &&
      !isEnclosed(fs.realpathSync.native(nearestExisting(root))) &&
      readDirectory(join(root, "keys")).length === 0
    ) {
      const hint = "mount it with options that close its files to others, such as file_mode=0600 or umask=077";
      throw new AcmakeError("system", `${NO_MODES}, so every user could read a key`, { hint });
    }
  } finally {
    fs.closeSync(fd);
    fs.unlinkSync(path);
  }
}

/** Throws unless what an order writes could be kept in the state directory. */
export function tryVolume(root: string, permissions: Permissions, scratch = join(root, "tmp")): void {
  try {
    tryLink(join(scratch, temporaryName()));
    tryKeyFile(join(scratch, temporaryName()), root, permissions);
  } catch (error) {
    throw asError(error, root);
  }
}

/** These may be mounts of their own, as a container's settings often are. */
export const MOUNTABLE = ["desired", "conf"];

/** Whether no file can be moved between tmp/ and the directory. One that is absent counts as where it would be made. */
export function isMountedApart(root: string, directory: string): boolean {
  const nothingIn = (name: string): string => join(nearestExisting(join(root, name)), temporaryName());
  try {
    // The kernel refuses to cross a mount before it looks for the file.
    fs.renameSync(nothingIn("tmp"), nothingIn(directory));
    return false;
  } catch (error) {
    return errno(error) === "EXDEV";
  }
}

/** Throws unless this user could write in the directory. */
export function checkAccess(directory: string): void {
  try {
    fs.accessSync(directory, fs.constants.W_OK);
  } catch (thrown) {
    const error = asError(thrown, directory);
    throw explainRefusal(error.with({ message: `cannot be written: ${plainCause(error)}` }), directory);
  }
}

/** Throws unless this user could move a file from tmp/ into the directory. Writes nothing. */
export function checkDirectory(root: string, directory: string): void {
  const path = nearestExisting(join(root, directory));
  checkAccess(path);
  if (!isMountedApart(root, directory)) return;
  const apart = isMountedApart(root, ".") ? join(root, "tmp") : path;
  throw new AcmakeError("system", `cannot be written: ${apart} is on a mount of its own`, {
    subject: path,
    hint: "mount the state directory as a whole; only desired/ and conf/ may be mounted apart",
  });
}

/** vfat, exFAT, FUSE, SMB (two numbers), 9P and VirtualBox's shared folders, by statfs(2). */
const MAY_LACK_LINKS = [0x4d44, 0x2011bab0, 0x65735546, 0xff534d42, 0xfe534d42, 0x01021997, 0x786f4256];

/** For `check`, which writes only on the kinds of file system where nothing else would tell. */
export function checkVolume(root: string, permissions: Permissions, makesKeys: boolean): void {
  for (const directory of ["tmp", ".acmake", "certs", "live"]) checkDirectory(root, directory);
  if (makesKeys) checkDirectory(root, "keys");
  if (unlessUnreadable(() => readDirectory(join(root, "accounts")))?.length === 0) checkDirectory(root, "accounts");
  const scratch = nearestExisting(join(root, "tmp"));
  try {
    if (MAY_LACK_LINKS.includes(fs.statfsSync(scratch).type >>> 0)) tryVolume(root, permissions, scratch);
    // A link in the place of the directory is never made, but shows whether the call itself is refused.
    else tryLink(scratch);
  } catch (error) {
    throw asError(error, root);
  }
}

/** For a part of a volume that is closed to acmake's user, although the volume is meant for that user. */
export function explainRefusal(error: AcmakeError, path: string): AcmakeError {
  if (errno(error.cause) !== "EACCES" || isRoot()) return error;
  const { uid } = fs.statSync(nearestExisting(path));
  const self = process.geteuid?.() ?? uid;
  if (uid === self) return error;
  return error.with({
    subject: path,
    message: `permission denied: it belongs to ${userName(uid)}`,
    hint: `run acmake as ${userName(uid)}, as with sudo; or give it to ${userName(self)} with chown -R`,
  });
}
