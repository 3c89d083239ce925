import { existsSync, rmSync } from "node:fs";
import { write } from "./files.ts";
import { type Running, start } from "./process.ts";

const CONFIG = "/etc/apache2/apache2.conf";
const PID_FILE = "/run/apache2.pid";

/** What a hook runs to reload it. */
export const RELOAD_APACHE = `apache2 -f ${CONFIG} -k graceful`;

/** Starts Apache with mod_ssl and `config`. Only one runs at a time. */
export async function startApache(config: string): Promise<Running> {
  const modules = ["mpm_event", "authz_core", "ssl"].map(
    (name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`,
  );
  const basics = [`PidFile ${PID_FILE}`, "DefaultRuntimeDir /run", "ErrorLog /var/log/apache2.log", "ServerName lab"];
  write(CONFIG, [...modules, ...basics, "User www-data", "Group www-data", config, ""].join("\n"));
  rmSync(PID_FILE, { force: true });
  const apache = start(`apache2 -f ${CONFIG} -D FOREGROUND`);
  await apache.until(() => existsSync(PID_FILE));
  return apache;
}
