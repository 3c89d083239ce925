// Durable writes. Calls that may wait for the disk go to the thread pool; the rest would cost more to send there.
import * as fs from "node:fs";
import { basename, dirname, join } from "node:path";
import { promisify } from "node:util";
import { AcmakeError, asError, errno } from "./error.ts";
import { refuseDangling, unlessUnreadable } from "./read.ts";
import { isRoot } from "./users.ts";

// Not node:fs/promises, which has no plain descriptors, and which every run would have to load.
const [open, write, fsync, mkdir] = [promisify(fs.open), promisify(fs.write), promisify(fs.fsync), promisify(fs.mkdir)];
export const [rename, rm, symlink] = [promisify(fs.rename), promisify(fs.rm), promisify(fs.symlink)];

/** Without `uid` or `gid`, the owner or group is left as it comes. */
export interface Access {
  mode: number;
  uid?: number | undefined;
  gid?: number | undefined;
}

/** A name that no other file has, marked as ours so that one left by a crash can be told from a user's. */
export function temporaryName(prefix = ""): string {
  return `${prefix}acmake-${process.pid}-${Math.random().toString(36).slice(2)}.tmp`;
}

export const isTemporaryName = (name: string): boolean => /acmake-\d+-[a-z0-9]*\.tmp$/.test(name);

/** Creates a file that has its owner and mode before its first byte, and is on the disk when this returns. */
export async function createFile(path: string, data: string | Uint8Array, access: Access): Promise<void> {
  const bytes = Buffer.from(data);
  const file = await open(path, "wx", 0o600);
  try {
    grant(file, access);
    for (let at = 0; at < bytes.length; ) at += (await write(file, bytes, at, bytes.length - at, at)).bytesWritten;
    await fsync(file).catch((cause) => {
      if (!lacksSync(cause)) throw cause;
      const hint = "use one that has fsync, without which a crash could lose a key";
      throw new AcmakeError("system", "the file system cannot sync a file to the disk", { hint, cause });
    });
  } finally {
    fs.closeSync(file);
  }
}

/** Opens a path that has no symlink in it, and throws if one has been put in the place of any of its parts. */
export function openExactly(path: string | Buffer, flags: number): number {
  const { O_NOFOLLOW, O_NONBLOCK, O_NOCTTY } = fs.constants;
  const fd = fs.openSync(path, flags | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY);
  if (isAt(fd, path)) return fd;
  fs.closeSync(fd);
  throw new AcmakeError("system", "a directory above it was moved, or replaced by a symlink", {
    subject: String(path),
    hint: "see who else can write there, then run again",
  });
}

/** Whether the open file has this real path. The kernel's answer cannot be raced; the one without /proc hardly. */
export function isAt(fd: number, path: string | Buffer): boolean {
  const named = unlessUnreadable(() => fs.readlinkSync(`/proc/self/fd/${fd}`));
  if (named !== undefined) return named === String(path);
  const isReal = unlessUnreadable(() => fs.realpathSync.native(path)) === String(path);
  const [held, there] = [fs.fstatSync(fd), fs.lstatSync(path, { throwIfNoEntry: false })];
  return isReal && held.ino === there?.ino && held.dev === there.dev;
}

/** Creates a directory with this owner and mode, whatever the umask. */
export async function createDirectory(path: string, access: Access): Promise<void> {
  const real = join(fs.realpathSync.native(dirname(path)), basename(path));
  await mkdir(path, access.mode);
  grantDirectory(real, access);
}

/** `path` has no symlink in it. */
export function grantDirectory(path: string, access: Access): void {
  const directory = openExactly(path, fs.constants.O_RDONLY | fs.constants.O_DIRECTORY);
  try {
    grant(directory, access);
  } finally {
    fs.closeSync(directory);
  }
}

/**
 * Walks down to a directory, and returns its real path. A web root often belongs to the web server's user, who must not
 * be able to steer root's writes: so another user's link is followed only to something of that same user's.
 */
export function enterDirectory(directory: string, create: boolean, from = "/"): string {
  let real = directory.startsWith("/") ? "/" : from;
  for (const name of directory.split("/")) {
    const path = join(real, name);
    if (create && !fs.lstatSync(path, { throwIfNoEntry: false })) {
      fs.mkdirSync(path, 0o755);
      grantDirectory(path, { mode: 0o755 });
    }
    const link = fs.lstatSync(path);
    if (link.isSymbolicLink() && ![0, process.geteuid?.(), fs.statSync(path).uid].includes(link.uid)) {
      const hint = "if the link is meant, give it to root (chown -h), or name its destination instead";
      throw new AcmakeError("challenge", `${path} is another user's link to a directory that is not theirs`, { hint });
    }
    real = link.isSymbolicLink() ? enterDirectory(fs.readlinkSync(path), false, real) : path;
  }
  return real;
}

const SET_ID = 0o6000;
/** Whom NFS with root_squash takes root for. */
const NOBODY = 65534;

/**
 * Gives an open file or directory its mode and owner. At no step can anyone read it who may neither before nor after.
 * The owner changes last, as root without CAP_FOWNER can change the mode of its own files only.
 */
export function grant(fd: number, access: Access): void {
  const old = fs.fstatSync(fd);
  const { mode, uid = old.uid, gid = old.gid } = access;
  const setMode = (bits: number): void => {
    if ((fs.fstatSync(fd).mode & 0o7777) !== bits) changeMode(fd, bits);
  };
  try {
    if (gid !== old.gid) {
      setMode(old.mode & mode);
      fs.fchownSync(fd, -1, gid);
    }
    if (uid !== old.uid) {
      setMode(old.isFile() ? mode & ~SET_ID : mode);
      fs.fchownSync(fd, uid, -1);
    }
    setMode(mode);
  } catch (error) {
    throw explainGrantFailure(error, old, `${uid}:${gid}`);
  }
}

function explainGrantFailure(thrown: unknown, { uid }: fs.Stats, owner: string): unknown {
  const code = errno(thrown);
  if (code !== "EPERM" && code !== "ENOTSUP" && code !== "ENOSYS") return thrown;
  const error = asError(thrown);
  if (error.message.endsWith("fchown")) {
    const isSquashed = isRoot() && uid === NOBODY;
    const hint = isSquashed ? "if this is NFS with root_squash, run acmake as that user" : error.hint;
    return error.with({ message: `the owner cannot be set to ${owner}: ${plainCause(error)}`, hint });
  }
  // The kernel lets anyone set the mode of their own file.
  if (code === "EPERM" && uid !== process.geteuid?.()) return thrown;
  const hint = "use a file system that has modes, or a mount option that ignores them, such as noperm or quiet";
  return error.with({ message: "the file system refuses to set modes", hint });
}

/** Root with CAP_CHOWN alone borrows another user's file for the change. */
function changeMode(fd: number, mode: number): void {
  try {
    fs.fchmodSync(fd, mode);
  } catch (error) {
    const { uid } = fs.fstatSync(fd);
    if (errno(error) !== "EPERM" || !isRoot() || uid === 0 || mode & 0o4000) throw error;
    fs.fchownSync(fd, 0, -1);
    try {
      fs.fchmodSync(fd, mode);
    } finally {
      fs.fchownSync(fd, uid, -1);
    }
  }
}

/** Creates a directory and its parents where they are missing. By default everyone can enter them. */
export async function ensureDirectory(
  path: string,
  accessOf: (path: string) => Access | undefined = () => undefined,
): Promise<void> {
  if (!fs.lstatSync(path, { throwIfNoEntry: false })) {
    await ensureDirectory(dirname(path), accessOf);
    await createDirectory(path, accessOf(path) ?? { mode: 0o755 }).catch((error) => {
      // Another order, or a second run, has just made it.
      if (errno(error) !== "EEXIST") throw error;
    });
    await syncDirectory(dirname(path));
  }
  if (fs.statSync(path, { throwIfNoEntry: false })?.isDirectory()) return;
  refuseDangling(path);
  throw new AcmakeError("system", "not a directory", { subject: path, hint: "move it away, then run again" });
}

const lacksSync = (error: unknown): boolean => ["EINVAL", "ENOTSUP", "ENOSYS"].includes(errno(error) ?? "");

export async function syncDirectory(path: string): Promise<void> {
  const directory = fs.openSync(path, "r");
  try {
    await fsync(directory);
  } catch (error) {
    // Some network and shared file systems cannot sync a directory at all.
    if (!lacksSync(error)) throw error;
  } finally {
    fs.closeSync(directory);
  }
}

/** Has `create` make a file, link or directory at `temporary`, then moves it to `path` in one durable step. */
export async function moveIntoPlace(
  temporary: string,
  path: string,
  create: () => Promise<void>,
  sync: (directory: string) => Promise<void> = syncDirectory,
): Promise<void> {
  try {
    await create();
    await rename(temporary, path);
    await sync(dirname(path));
  } catch (thrown) {
    await Promise.allSettled([rm(temporary, { recursive: true, force: true })]);
    const error = asError(thrown, path);
    throw error.with({ message: `cannot be written: ${plainCause(error)}` });
  }
}

/** Node's message goes on to the call and a temporary name, which mean nothing to a reader. */
export const plainCause = ({ message }: AcmakeError): string => message.replace(/, \w+( '.*)?$/s, "");

/** Replaces a file outside the state directory in one step. A symlink at `path` is replaced, never followed. */
export function replaceFile(path: string, data: string | Uint8Array, access: Access): Promise<void> {
  const temporary = join(dirname(path), temporaryName(`.${basename(path).slice(0, 100)}.`));
  return moveIntoPlace(temporary, path, () => createFile(temporary, data, access));
}
