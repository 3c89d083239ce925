import { readFileSync } from "node:fs";
import type { Site } from "./site.ts";

/** A certificate's chain and its key, as a server's configuration names them. */
export interface Files {
  fullchain: string;
  privkey: string;
}

/** Those in a directory of the state, such as live/a.test or certs/ID. */
export function filesIn(site: Site, directory: string): Files {
  return { fullchain: site.path(`${directory}/fullchain`), privkey: site.path(`${directory}/privkey`) };
}

/** For nginx. */
export function virtualHost(listen: string | string[], name: string, files: Files | Files[], more = ""): string {
  const listens = [listen].flat().map((each) => `listen ${each} ssl;`);
  const pairs = [files].flat().map((each) => `ssl_certificate ${each.fullchain}; ssl_certificate_key ${each.privkey};`);
  return `server { ${listens.join(" ")} server_name ${name}; ${pairs.join(" ")} ${more} }\n`;
}

/** For a server in the test's own process. */
export function tlsOptions({ fullchain, privkey }: Files): { cert: Buffer; key: Buffer } {
  return { cert: readFileSync(fullchain), key: readFileSync(privkey) };
}
