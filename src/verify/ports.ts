// Where a look goes, and what is spoken there.
import { formatAddress } from "../base/listen.ts";
import type { ListedServer, MailProtocol } from "../target/target.ts";

export interface Service {
  /** Set for a mail server, which gets few connections and a goodbye on each. */
  mail?: MailProtocol | undefined;
  /** It begins in plain text. */
  starttls?: boolean | undefined;
}

/** An IP address and a port at which a server is asked. */
export interface Endpoint extends Service {
  host: string;
  port: number;
  /** What people know it by. A listed server has one address and may have several endpoints. */
  address: string;
  /** Another endpoint leads to the same socket. */
  alias?: boolean;
}

/** Without `verify`, this machine's listeners on these ports are looked at. */
export const USUAL_PORTS: ReadonlyMap<number, Service> = new Map([
  [443, {}],
  [8443, {}],
  [465, { mail: "smtp" }],
  [993, { mail: "imap" }],
  [995, { mail: "pop3" }],
  [25, { mail: "smtp", starttls: true }],
  [587, { mail: "smtp", starttls: true }],
  [143, { mail: "imap", starttls: true }],
  [110, { mail: "pop3", starttls: true }],
]);

export function listedEndpoint(server: ListedServer, host = server.host): Endpoint {
  const { port, starttls } = server;
  const service = starttls ? { mail: starttls, starttls: true } : USUAL_PORTS.get(port);
  return { ...service, host, port, address: formatAddress(server) };
}

export const portOf = (address: string): number => Number(address.split(":").at(-1));
