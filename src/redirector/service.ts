// What the redirector does to its own process: privileges, the PID file, and telling systemd.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, constants, ftruncateSync, openSync, unlinkSync, writeSync } from "node:fs";
import { callHint } from "../base/confinement.ts";
import { AcmakeError, asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { findGroup, findUser, isRoot } from "../base/users.ts";

export interface Identity {
  uid: number | undefined;
  gid: number | undefined;
}

/** Without `group`, the user's primary group is taken. */
export function findIdentity(user: string | undefined, group: string | undefined): Identity {
  const found = user ? findUser(user) : undefined;
  const gid = group ? findGroup(group) : found?.gid;
  if (found && gid === undefined) {
    throw new AcmakeError("bad-input", `user ${user} has no primary group`, { hint: "give --service.gid as well" });
  }
  return { uid: found?.uid, gid };
}

export function dropPrivileges({ uid, gid }: Identity): void {
  try {
    if (gid !== undefined && isRoot()) process.setgroups?.([gid]);
    if (gid !== undefined) process.setgid?.(gid);
    if (uid !== undefined) process.setuid?.(uid);
  } catch (cause) {
    throw new AcmakeError("system", `cannot switch user and group: ${asError(cause).message}`, {
      hint: callHint("EPERM", "setuid", undefined) ?? "start as root, or leave out --service.uid and --service.gid",
      cause,
    });
  }
}

/** Returns what removes the file again. */
export function writePidFile(path: string): () => void {
  const fd = openSync(path, constants.O_WRONLY | constants.O_CREAT | constants.O_TRUNC | constants.O_NOFOLLOW, 0o644);
  writeSync(fd, `${process.pid}\n`);
  return () => {
    try {
      unlinkSync(path);
    } catch {
      // Without root the file may be impossible to remove. Emptied, it cannot name a process that reuses the PID.
      ftruncateSync(fd);
    }
    closeSync(fd);
  };
}

/**
 * Node cannot send the datagram that systemd waits for, so systemd-notify sends it. By default systemd listens only to
 * the main process, and systemd-notify can speak as its parent only with CAP_SYS_ADMIN. So it is started now, before
 * privileges are dropped, and held back until the returned function says whether the server is ready.
 */
export function prepareReadiness(report: Report): (ready: boolean) => Promise<void> {
  if (!process.env.NOTIFY_SOCKET) return async () => {};
  const helper = spawn("/bin/sh", ["-c", "read -r go && exec systemd-notify --ready"], {
    stdio: ["pipe", "ignore", "inherit"],
  });
  const ended = once(helper, "exit").catch(() => []);
  // Its exit status tells of any failure.
  helper.stdin.on("error", () => {});
  return async (ready) => {
    helper.stdin.end(ready ? "\n" : "");
    const [status] = await ended;
    if (!ready || status === 0) return;
    const hint = "put systemd-notify on PATH, or set Type=simple in the unit";
    report({ type: "warning", message: "could not tell systemd that the redirector is ready", hint });
  };
}
