import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { resolve } from "node:path";
import { AcmakeError } from "../../base/error.ts";
import { parseAddress } from "../../base/listen.ts";
import { findGroup } from "../../base/users.ts";
import { defaultDirectory } from "../../redirector/directory.ts";
import { findIdentity } from "../../redirector/service.ts";
import { ownCommand } from "../../setup/command-line.ts";
import { STANDARD_WEBROOT } from "../../target/target.ts";
import { asUsage } from "../arguments.ts";
import { defineCommand } from "../command.ts";

export const redirectorCommand = defineCommand({
  name: "redirector",
  usage: "",
  summary: "Serve challenges on port 80, redirect the rest to https",
  description: "For hosts whose web server listens only on port 443. It reads no key, and stops on SIGTERM.",
  service: true,
  flags: {
    bind: { type: "string", value: "ADDRESS", default: ":80", help: "Where to listen; without a host, IPv4 and IPv6" },
    path: {
      type: "string",
      value: "DIR",
      help: `Token directory (default: the first webroot path in conf/target, or ${STANDARD_WEBROOT})`,
    },
    "challenge-gid": { type: "string", value: "GROUP", help: "Let this group write to the token directory" },
    "status-code": { type: "integer", min: 300, max: 399, default: 308, help: "The status of redirects" },
    "read-timeout": { type: "duration", default: "10s", help: "How long a client has to send a request" },
    "write-timeout": { type: "duration", default: "20s", help: "How long a client has to take a reply" },
    "service.uid": { type: "string", value: "USER", help: "Become this user once the port is bound" },
    "service.gid": { type: "string", value: "GROUP", help: "The group to go with it (default: the user's own)" },
    "service.pidfile": { type: "string", value: "FILE", help: "Write the process ID to this file" },
    "service.daemon": { type: "boolean", help: "Once serving, change to / and close the standard streams" },
    "service.stderr": { type: "boolean", help: "Keep standard error open as a daemon" },
    "service.fork": { type: "boolean", help: "Go on in the background, as a daemon" },
    "service.chroot": { type: "string", value: "DIR", help: "", hidden: true },
  },
  examples: [
    "acmake redirector --service.uid=daemon",
    "acmake redirector --bind 127.0.0.1:8080 --status-code 301  # behind a proxy",
  ],
  async run({ flags }, { stateDir, runtime }) {
    const options = asUsage(() => ({
      address: parseAddress(flags.bind, "--bind"),
      identity: findIdentity(flags["service.uid"], flags["service.gid"]),
      challengeGid: flags["challenge-gid"] ? findGroup(flags["challenge-gid"]) : undefined,
    }));
    if (flags["service.fork"]) return forkService(flags["service.stderr"]);
    if (flags["service.chroot"] && flags["service.chroot"] !== "/") {
      const hint = "remove it, and confine the service with systemd's RootDirectory= or ProtectSystem=";
      runtime.report({ type: "warning", message: "--service.chroot has no effect: Node cannot chroot", hint });
    }
    const { runRedirector } = await import("../../redirector/redirector.ts");
    await runRedirector(
      {
        ...options,
        path: flags.path ? resolve(flags.path) : await defaultDirectory(stateDir, runtime.report),
        statusCode: flags["status-code"],
        readTimeout: flags["read-timeout"],
        writeTimeout: flags["write-timeout"],
        pidFile: flags["service.pidfile"] && resolve(flags["service.pidfile"]),
        onReady: () => flags["service.daemon"] && detach(flags["service.stderr"]),
      },
      runtime,
    );
  },
});

/** Node cannot fork, so this runs the same command line again in a session of its own, and waits until it serves. */
async function forkService(keepStderr: boolean): Promise<void> {
  const [program = "", ...script] = ownCommand();
  const args = [...script, ...process.argv.slice(2), "--no-service.fork", "--service.daemon"];
  // Node opens a terminal a second time, where `detach` cannot close it. So the child gets a pipe, which is copied here.
  const stderr = keepStderr ? "inherit" : "pipe";
  // The single executable takes its name from argv0.
  const { argv0 } = process;
  const child = spawn(program, args, { argv0, detached: true, stdio: ["ignore", "ignore", stderr, "ipc"] });
  child.stderr?.pipe(process.stderr);
  let ready = false;
  child.on("message", () => {
    ready = true;
  });
  await Promise.all([once(child, "disconnect"), child.stderr && once(child.stderr, "close")]);
  child.unref();
  if (!ready)
    throw new AcmakeError("system", "the background process did not start", { hint: "see its message above" });
}

/** Changes to /, closes the standard streams, and tells a parent that waits in `forkService` that it may exit. */
function detach(keepStderr: boolean): void {
  process.chdir("/");
  for (const fd of keepStderr ? [0, 1] : [0, 1, 2]) {
    closeSync(fd);
    // open(2) takes the lowest free descriptor.
    openSync("/dev/null", "r+");
  }
  if (process.connected) process.send?.("ready", () => process.connected && process.disconnect());
}
