// --service.fork and --service.daemon.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { AcmakeError } from "../base/error.ts";
import { ownCommand } from "../setup/self.ts";

/** Node cannot fork, so this runs the same command line again in a session of its own, and waits until it serves. */
export async function forkService(): Promise<void> {
  const [program = "", ...script] = ownCommand();
  const args = [...script, ...process.argv.slice(2), "--no-service.fork", "--service.daemon"];
  const child = spawn(program, args, { detached: true, stdio: ["ignore", "ignore", "inherit", "ipc"] });
  let ready = false;
  child.on("message", () => {
    ready = true;
  });
  await once(child, "disconnect");
  child.unref();
  if (!ready)
    throw new AcmakeError("system", "the background process did not start", { hint: "see its message above" });
}

/** Lets go of the working directory, the standard streams and a parent that waits in `forkService`. */
export function detach(keepStderr: boolean): void {
  process.chdir("/");
  for (const fd of keepStderr ? [0, 1] : [0, 1, 2]) {
    closeSync(fd);
    // open(2) takes the lowest free descriptor.
    openSync("/dev/null", "r+");
  }
  if (process.connected) process.send?.("ready", () => process.connected && process.disconnect());
}
