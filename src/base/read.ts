import {
  closeSync,
  constants,
  type Dirent,
  existsSync,
  fstatSync,
  lstatSync,
  openSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  statSync,
} from "node:fs";
import { dirname, resolve } from "node:path";
import { hiddenHint } from "./confinement.ts";
import { AcmakeError, asError, errno } from "./error.ts";
import type { Report } from "./events.ts";
import { decodeText } from "./text.ts";

export const MIB = 1024 * 1024;

/** Whether the error says that a path leads nowhere. */
export function isAbsent(error: unknown): boolean {
  return errno(error) === "ENOENT" || errno(error) === "ENOTDIR";
}

/** The bytes of a regular file, or undefined if there is none. A pipe or a huge file is refused, not waited for. */
export function readBytes(path: string, subject = path, limit = MIB): Buffer | undefined {
  let fd: number | undefined;
  try {
    fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const stats = fstatSync(fd);
    if (!stats.isFile()) throw new AcmakeError("bad-input", "not a regular file", { hint: "remove or replace it" });
    if (stats.size > limit) {
      throw new AcmakeError("limit", `larger than the limit of ${limit / MIB} MiB`, { hint: "shorten or remove it" });
    }
    return readFileSync(fd);
  } catch (error) {
    if (isAbsent(error)) return undefined;
    throw asError(error, subject);
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** A text file however it was saved, or undefined if there is none. */
export function readText(path: string, subject = path, limit = MIB): string | undefined {
  const bytes = readBytes(path, subject, limit);
  return bytes && decodeText(bytes);
}

/** A directory's entries; none if it is absent. */
export function readDirectory(path: string): Dirent[] {
  try {
    return readdirSync(path, { withFileTypes: true });
  } catch (error) {
    if (isAbsent(error)) return [];
    throw error;
  }
}

/** `path`, or else the closest directory above it that exists. */
export function nearestExisting(path: string): string {
  return existsSync(path) ? path : nearestExisting(dirname(path));
}

/** Throws if a directory is absent because it, or one above it, is a link that leads nowhere. */
export function refuseDangling(directory: string): void {
  let path = resolve(directory);
  while (path !== "/" && !unlessUnreadable(() => lstatSync(path))) path = dirname(path);
  if (statSync(path, { throwIfNoEntry: false })) return;
  throw new AcmakeError("system", `a link to ${readlinkSync(path)}, which is not there`, {
    subject: path,
    hint: hiddenHint(path, "write") ?? "mount the disk that holds it, or correct the link",
  });
}

export function isExecutable(path: string): boolean {
  return ((statSync(path, { throwIfNoEntry: false })?.mode ?? 0) & 0o111) !== 0;
}

/** Reads the file that a `…-file` setting names, without surrounding white space. Warns if everyone can read it. */
export function readSecret(path: string, setting: string, report: Report): string {
  const secret = readText(path)?.trim();
  if (!secret) {
    const message = secret === undefined ? "no such file" : "the file is empty";
    const hint = hiddenHint(path, "read") ?? `put the secret there, or correct ${setting}`;
    throw new AcmakeError("bad-input", message, { subject: path, hint });
  }
  if (statSync(path).mode & 0o004) {
    report({ type: "warning", subject: path, message: "other users can read this secret", hint: "chmod o-rwx it" });
  }
  return secret;
}

/** For commands that only look, and also work for a user who may not read the keys. */
export function unlessUnreadable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
