import { rmSync } from "node:fs";
import { write } from "./files.ts";
import { type Running, start } from "./process.ts";

const CONFIG = "/etc/haproxy/haproxy.cfg";
const PID_FILE = "/run/haproxy.pid";

/** What a hook runs to reload it. */
export const RELOAD_HAPROXY = `kill -USR2 $(cat ${PID_FILE})`;

/** Starts HAProxy with a master process, as its unit does, and with the proxies in `config`. Only one runs at a time. */
export async function startHaproxy(config: string): Promise<Running> {
  const timeouts = ["connect", "client", "server"].map((kind) => `timeout ${kind} 30s`).join("\n");
  write(CONFIG, `global\nmaxconn 100\ndefaults\nmode http\n${timeouts}\n${config}\n`);
  rmSync(PID_FILE, { force: true });
  const haproxy = start(`haproxy -W -db -f ${CONFIG} -p ${PID_FILE}`);
  await haproxy.until(() => haproxy.stderr.includes("Loading success"));
  return haproxy;
}
