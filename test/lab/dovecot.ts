import { existsSync, readFileSync } from "node:fs";
import { scratch, write } from "./files.ts";
import { start } from "./process.ts";
import { showOnFailure } from "./scope.ts";

export interface Dovecot {
  log(): string;
}

/** Starts Dovecot for IMAP and POP3 on their usual ports, with `config` added. Nobody can log in; `doveadm reload` works. */
export async function startDovecot(config: string): Promise<Dovecot> {
  const home = scratch("dovecot");
  const lines = [
    "protocols = imap pop3",
    `base_dir = ${home}/run`,
    `state_dir = ${home}/state`,
    `log_path = ${home}/log`,
    "passdb {\ndriver = static\nargs = nologin\n}",
  ];
  write("/etc/dovecot/dovecot.conf", [...lines, config, ""].join("\n"));
  const log = (): string => (existsSync(`${home}/log`) ? readFileSync(`${home}/log`, "utf8") : "");
  showOnFailure(() => log().slice(-4000));
  await start("dovecot -F").until(() => log().includes("starting up"));
  return { log };
}
