import { open, rename, rm } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { errno } from "./error.ts";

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
  const { mode, uid = -1, gid = -1 } = access;
  const bytes = Buffer.from(data);
  const file = await open(path, "wx", 0o600);
  try {
    if (uid !== -1 || gid !== -1) await file.chown(uid, gid);
    await file.chmod(mode);
    for (let at = 0; at < bytes.length; ) at += (await file.write(bytes, at, bytes.length - at, at)).bytesWritten;
    await file.sync();
  } finally {
    await file.close();
  }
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
export async function moveIntoPlace(temporary: string, path: string, create: () => Promise<void>): Promise<void> {
  try {
    await create();
    await rename(temporary, path);
  } catch (error) {
    await Promise.allSettled([rm(temporary, { recursive: true, force: true })]);
    throw error;
  }
  await syncDirectory(dirname(path));
}

/** Replaces a file outside the state directory in one step. A symlink at `path` is replaced, never followed. */
export function replaceFile(path: string, data: string | Uint8Array, access: Access): Promise<void> {
  const temporary = join(dirname(path), temporaryName(`.${basename(path).slice(0, 100)}.`));
  return moveIntoPlace(temporary, path, () => createFile(temporary, data, access));
}
