import { once } from "node:events";
import { closeSync, constants, fchmodSync, fchownSync, fstatSync, openSync, statSync } from "node:fs";
import { AcmakeError, errno } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { formatDuration, withTimeout } from "../base/time.ts";
import type { Owner } from "./permissions.ts";

/** Takes a kernel lock on `path`, which ends with this process however that dies. Returns a function to release it. */
export async function lock(path: string, owner: Owner, timeout: number, runtime: Runtime): Promise<() => void> {
  const { signal, report } = runtime;
  const fd = openSync(path, constants.O_RDWR | constants.O_CREAT | constants.O_NOFOLLOW, 0o600);
  try {
    // A script may have made the file, and whoever can open it can hold up every renewal.
    if (fstatSync(fd).mode & 0o007) fchmodSync(fd, 0o600);
    if (owner.uid !== undefined) fchownSync(fd, owner.uid, owner.gid ?? -1);
    if (!(await flock(fd, ["-n"], signal))) {
      report({ type: "notice", subject: path, message: "waiting for another run to release the lock" });
      const expired = (): Error =>
        new AcmakeError("locked", `still locked after ${formatDuration(timeout)}`, {
          subject: path,
          hint: `see what holds it with: fuser -v ${path}; or raise --lock-timeout`,
        });
      if (!(await withTimeout(timeout, signal, expired, (limit) => flock(fd, [], limit)))) {
        throw new AcmakeError("system", "cannot be locked", { subject: path, hint: "use a file system with flock" });
      }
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

/** Node has no flock(2). The lock that flock(1) takes on our descriptor stays with it after that program has exited. */
async function flock(fd: number, flags: string[], signal: AbortSignal): Promise<boolean> {
  const { spawn } = process.getBuiltinModule("node:child_process");
  const env = { PATH: `/usr/bin:/bin:/usr/local/bin:${process.env.PATH ?? "/sbin"}` };
  const child = spawn("flock", [...flags, "3"], { env, signal, stdio: ["ignore", "ignore", "ignore", fd] });
  try {
    const [status, killedBy] = await once(child, "exit");
    // Ctrl-C reaches the whole process group, and may reach the child first.
    if (killedBy) throw new AcmakeError("interrupted", "interrupted");
    return status === 0;
  } catch (error) {
    if (errno(error) !== "ENOENT") throw error;
    throw new AcmakeError("system", "the flock command was not found", { hint: "install util-linux or flock" });
  }
}
