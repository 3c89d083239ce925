import { constants, lstatSync, statSync } from "node:fs";
import { type FileHandle, mkdir, open, rename, rm } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { AcmakeError, asError, errno } from "./error.ts";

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
    await grant(file, access);
    for (let at = 0; at < bytes.length; ) at += (await file.write(bytes, at, bytes.length - at, at)).bytesWritten;
    await file.sync();
  } finally {
    await file.close();
  }
}

/** Creates a directory with this owner and mode, whatever the umask. */
export async function createDirectory(path: string, access: Access): Promise<void> {
  await mkdir(path, access.mode);
  // Whoever owns the parent could have put a link here by now.
  const directory = await open(path, constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW);
  try {
    await grant(directory, access);
  } finally {
    await directory.close();
  }
}

async function grant(handle: FileHandle, { mode, uid = -1, gid = -1 }: Access): Promise<void> {
  if (uid !== -1 || gid !== -1) await handle.chown(uid, gid);
  await handle.chmod(mode);
}

/** Creates a directory and its parents where they are missing. By default everyone can enter them. */
export async function ensureDirectory(
  path: string,
  accessOf: (path: string) => Access | undefined = () => undefined,
): Promise<void> {
  if (!lstatSync(path, { throwIfNoEntry: false })) {
    await ensureDirectory(dirname(path), accessOf);
    await createDirectory(path, accessOf(path) ?? { mode: 0o755 }).catch((error) => {
      // Another order, or a second run, has just made it.
      if (errno(error) !== "EEXIST") throw error;
    });
    await syncDirectory(dirname(path));
  }
  if (statSync(path, { throwIfNoEntry: false })?.isDirectory()) return;
  throw new AcmakeError("system", "not a directory", { subject: path, hint: "move it away, then run again" });
}

export async function syncDirectory(path: string): Promise<void> {
  const directory = await open(path, "r");
  try {
    await directory.sync();
  } catch (error) {
    // Some network and shared file systems cannot sync a directory at all.
    if (errno(error) !== "EINVAL" && errno(error) !== "ENOTSUP") throw error;
  } finally {
    await directory.close();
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
