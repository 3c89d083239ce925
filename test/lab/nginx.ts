import { existsSync, rmSync } from "node:fs";
import { write } from "./files.ts";
import { type Running, start } from "./process.ts";

const PID_FILE = "/run/nginx.pid";

/**
 * Starts nginx with `config` as the inside of its http block. The configuration and the PID file are in their usual
 * places, so a hook reloads it with a plain `nginx -s reload`, and only one runs at a time.
 */
export async function startNginx(config: string): Promise<Running> {
  write(
    "/etc/nginx/nginx.conf",
    `pid ${PID_FILE};\nuser www-data;\nerror_log stderr;\nevents {}\nhttp {\naccess_log off;\n${config}\n}\n`,
  );
  rmSync(PID_FILE, { force: true });
  const nginx = start(["nginx", "-g", "daemon off;"]);
  // nginx writes the file once its sockets listen.
  await nginx.until(() => existsSync(PID_FILE));
  return nginx;
}
