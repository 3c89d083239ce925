// Durable writes. Calls that may wait for the disk go to the thread pool; the rest would cost more to send there.
import * as fs from "node:fs";
import { basename, dirname, join } from "node:path";
import { promisify } from "node:util";
import { AcmakeError, asError, errno } from "./error.ts";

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
    await fsync(file);
  } finally {
    fs.closeSync(file);
  }
}

/** Creates a directory with this owner and mode, whatever the umask. */
export async function createDirectory(path: string, access: Access): Promise<void> {
  await mkdir(path, access.mode);
  // Whoever owns the parent could have put a link here by now.
  const directory = fs.openSync(path, fs.constants.O_RDONLY | fs.constants.O_DIRECTORY | fs.constants.O_NOFOLLOW);
  try {
    grant(directory, access);
  } finally {
    fs.closeSync(directory);
  }
}

function grant(fd: number, { mode, uid = -1, gid = -1 }: Access): void {
  if (uid !== -1 || gid !== -1) fs.fchownSync(fd, uid, gid);
  fs.fchmodSync(fd, mode);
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
  throw new AcmakeError("system", "not a directory", { subject: path, hint: "move it away, then run again" });
}

export async function syncDirectory(path: string): Promise<void> {
  const directory = fs.openSync(path, "r");
  try {
    await fsync(directory);
  } catch (error) {
    // Some network and shared file systems cannot sync a directory at all.
    if (errno(error) !== "EINVAL" && errno(error) !== "ENOTSUP") throw error;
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
    // Node's message goes on to the call and the temporary name, which mean nothing to a reader.
    const error = asError(thrown, path);
    throw error.with({ message: `cannot be written: ${error.message.replace(/, \w+( '.*)?$/s, "")}` });
  }
}

/** Replaces a file outside the state directory in one step. A symlink at `path` is replaced, never followed. */
export function replaceFile(path: string, data: string | Uint8Array, access: Access): Promise<void> {
  const temporary = join(dirname(path), temporaryName(`.${basename(path).slice(0, 100)}.`));
  return moveIntoPlace(temporary, path, () => createFile(temporary, data, access));
}
