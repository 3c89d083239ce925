import { once } from "node:events";
import { closeSync, constants, fstatSync, openSync, realpathSync, statSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { AcmakeError, errno } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { formatDuration, withTimeout } from "../base/time.ts";
import { grant, isAt } from "../base/write.ts";
import type { Owner } from "./permissions.ts";

/** Takes a kernel lock on `path`, which ends with this process however that dies. Returns a function to release it. */
export async function lock(path: string, owner: Owner, timeout: number, runtime: Runtime): Promise<() => void> {
  const { signal, report } = runtime;
  const fd = openSync(path, constants.O_RDWR | constants.O_CREAT | constants.O_NOFOLLOW, 0o600);
  try {
    closeToOthers(fd, path, owner);
    if (!(await flock(fd, ["-n"], signal))) {
      report({ type: "notice", subject: path, message: "waiting for another run to release the lock" });
      const expired = (): Error =>
        new AcmakeError("locked", `still locked after ${formatDuration(timeout)}`, {
          subject: path,
          hint: `see what holds it with: fuser -v ${path}; or raise --lock-timeout`,
        });
      if (!(await withTimeout(timeout, signal, expired, (limit) => flock(fd, [], limit)))) throw cannotLock("");
    }
    if (fstatSync(fd).ino === statSync(path, { throwIfNoEntry: false })?.ino) return () => closeSync(fd);
  } catch (error) {
    closeSync(fd);
    throw error;
  }
  // The file was replaced while we waited, so its lock keeps nobody out.
  closeSync(fd);
  return lock(path, owner, timeout, runtime);
}

/** A script may have made the file, and whoever can open it can hold up every renewal. */
function closeToOthers(fd: number, path: string, owner: Owner): void {
  const stats = fstatSync(fd);
  const root = dirname(dirname(path));
  // A hard link, or a symlink in the place of .acmake/, may lead to any file.
  if (stats.nlink > 1 || !isAt(fd, join(realpathSync.native(root), relative(root, path)))) return;
  try {
    grant(fd, { ...owner, mode: stats.mode & 0o007 ? 0o600 : (stats.mode & 0o777) | 0o600 });
  } catch {
    // It works all the same. If the file system is at fault, the first write says so.
  }
}

/** Throws if no lock could be had in this directory. The one that it takes keeps no run out. */
export async function checkLocking(directory: string, signal: AbortSignal): Promise<void> {
  const fd = openSync(directory, "r");
  await flock(fd, ["-s", "-n"], signal).finally(() => closeSync(fd));
}

/**
 * Node has no flock(2). The lock that flock(1) takes on our descriptor stays with it after that program has exited.
 * Returns false if someone else has it. BusyBox exits 1 for a failure too, but then says why.
 */
async function flock(fd: number, flags: string[], signal: AbortSignal): Promise<boolean> {
  const { spawn } = process.getBuiltinModule("node:child_process");
  const env = { PATH: `/usr/bin:/bin:/usr/local/bin:${process.env.PATH ?? "/sbin"}` };
  const child = spawn("flock", [...flags, "3"], { env, signal, stdio: ["ignore", "ignore", "pipe", fd] });
  let complaint = "";
  child.stderr?.on("data", (text) => (complaint += text));
  const [status, killedBy] = await once(child, "close").catch((error) => {
    if (errno(error) === "ENOENT") throw noFlock("was not found");
    throw errno(error) === "EACCES" ? noFlock("may not be run") : error;
  });
  // Ctrl-C reaches the whole process group, and may reach the child first.
  if (killedBy) throw new AcmakeError("interrupted", "interrupted");
  // From a BusyBox that was built without it.
  if (status === 127) throw noFlock("was not found");
  if (status !== 0 && (status !== 1 || complaint)) throw cannotLock(complaint);
  return status === 0;
}

function noFlock(fate: string): AcmakeError {
  return new AcmakeError("system", `the flock command ${fate}`, { hint: "install util-linux or flock" });
}

function cannotLock(complaint: string): AcmakeError {
  const [cause = "flock failed"] = complaint.match(/.+/) ?? [];
  const hint = "use a file system with locks; on NFS, start its lock service or mount it with local_lock=flock";
  return new AcmakeError("system", `cannot be locked: ${cause}`, { hint });
}
