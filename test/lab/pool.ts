import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import type { PoolOptions, PoolRunnerInitializer, PoolWorker } from "vitest/node";
import { CHECKOUT } from "./paths.ts";

/** Vitest's forks worker, started in namespaces of its own: one set for each test file. */
export const namespacePool: PoolRunnerInitializer = { name: "namespace", createPoolWorker };

const UNSHARE = "unshare --net --mount --pid --ipc --uts --fork --kill-child --mount-proc".split(" ");

// Every read of /proc/net/tcp walks the machine's whole table of connections, unless the namespace has a table of its
// own. Linux 6.1 and later give it one if its parent says so, and the parent here is a throw-away namespace too.
const SMALL_TABLE = `size=/proc/sys/net/ipv4/tcp_child_ehash_entries; [ ! -w $size ] || echo 8192 >$size; exec "$@"`;
const PARENT = ["unshare", "--net", "sh", "-c", SMALL_TABLE, "sh"];

function createPoolWorker({ distPath, env, execArgv }: PoolOptions): PoolWorker {
  const enter = [`${CHECKOUT}/test/lab/enter.sh`, CHECKOUT, process.env.ACMAKE_NODE ?? process.execPath];
  const worker = [process.execPath, ...execArgv, `${distPath}/workers/forks.js`];
  let child: ChildProcess;
  let exited: Promise<unknown>;
  return {
    name: "namespace",
    async start() {
      // --pdeathsig takes the namespaces down even when Vitest is killed.
      child = spawn("setpriv", ["--pdeathsig", "KILL", ...PARENT, ...UNSHARE, ...enter, ...worker], {
        // The machine's extra roots are of no use on loopback, and slow to read.
        env: { ...env, PATH: `${env.PATH}:/usr/sbin:/sbin`, NODE_EXTRA_CA_CERTS: undefined },
        stdio: ["ignore", "inherit", "inherit", "ipc"],
        serialization: "advanced",
      });
      exited = once(child, "exit");
    },
    async stop() {
      child.kill("SIGKILL");
      await exited;
    },
    on: (event, callback) => void child.on(event, callback),
    off: (event, callback) => void child.off(event, callback),
    send: (message) => void child.send(message),
    deserialize: (data) => data,
  };
}
