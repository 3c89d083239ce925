import { readFileSync } from "node:fs";
import { scratch, write } from "./files.ts";
import { isListening, nextPort } from "./net.ts";
import { LAB } from "./paths.ts";
import { start } from "./process.ts";
import { labTls } from "./tls.ts";

export interface Caddy {
  directory: string;
  /** The root of its certificates as PEM. */
  root: string;
  /** How many posts to challenges it has answered, in all orders. */
  challengesPosted(): number;
}

/**
 * Starts Caddy's ACME server, which is step-ca. Its certificates last 12 hours. It really validates, so it needs a DNS
 * server: see startDns.
 */
export async function startCaddy(): Promise<Caddy> {
  const [home, port] = [scratch("caddy"), nextPort()];
  const config = write(
    `${home}/Caddyfile`,
    `{
      admin off
      auto_https off
      skip_install_trust
      storage file_system ${home}
    }
    https://localhost:${port} {
      bind 127.0.0.1
      tls ${labTls.certFile} ${labTls.keyFile}
      log
      acme_server {
        allow_wildcard_names
      }
    }`,
  );
  const server = start(`${LAB}/conda/bin/caddy run --config ${config}`, { env: { HOME: home } });
  await server.until(() => isListening(port));
  return {
    directory: `https://localhost:${port}/acme/local/directory`,
    root: readFileSync(`${home}/pki/authorities/local/root.crt`, "utf8"),
    challengesPosted: () => server.stderr.split('"uri":"/acme/local/challenge/').length - 1,
  };
}
