import { once } from "node:events";
import { readFileSync } from "node:fs";
import type { Server } from "node:net";
import { portHint } from "./confinement.ts";
import { AcmakeError, asError, errno } from "./error.ts";
import { type Report, warn } from "./events.ts";
import { unlessUnreadable } from "./read.ts";
import { ANY_IPV4, ANY_IPV6, ownAddresses } from "./sockets.ts";
import { abridge } from "./text.ts";

export interface Address {
  /** Undefined for every address, IPv4 and IPv6. */
  host: string | undefined;
  port: number;
  /** With "::", leaves IPv4 out. */
  ipv6Only?: boolean;
}

/** Reads PORT, :PORT, HOST:PORT or [IPV6]:PORT. */
export function toAddress(text: string): Address | undefined {
  const [, ipv6, host, digits] =
    /^(?:(?:\[([\da-f:.]+(?:%[\w.-]+)?)\]|([\w.-]*)):)?(\d{1,5})$/i.exec(text.trim()) ?? [];
  const port = Number(digits);
  return port >= 1 && port <= 65535 ? { host: ipv6 ?? (host || undefined), port } : undefined;
}

/** As `toAddress`, but says what is wrong. `subject` is the flag or key that gave the text. */
export function parseAddress(text: string, subject?: string): Address {
  const address = toAddress(text);
  if (address) return address;
  const hint = "write PORT, :PORT, HOST:PORT or [IPV6]:PORT, with a port from 1 to 65535";
  throw new AcmakeError("bad-input", `${JSON.stringify(text)} is not an address to listen on`, { subject, hint });
}

export function formatAddress({ host = "", port }: Address): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Has a TCP server listen, or throws `bindError`. */
export async function listen(server: Server, address: Address): Promise<void> {
  try {
    await once(server.listen(address), "listening");
  } catch (error) {
    throw bindError(error, address);
  }
}

/** How much of what was asked for is ours. */
export interface Binding {
  bound: Address[];
  /** Why the rest is not. Addresses that this host lacks are no loss, and count only if nothing is bound. */
  failures: AcmakeError[];
}

type Bind = (address: Address) => Promise<void>;

/** Binds an address or, if another program has some of it, each family or single address that is still free. */
export async function bindFree(address: Address, bind: Bind): Promise<Binding> {
  try {
    await bind(address);
    return { bound: [address], failures: [] };
  } catch (thrown) {
    const error = asError(thrown);
    const { bound, failures } = await bindEach(errno(error.cause) === "EADDRINUSE" ? partsOf(address) : [], bind);
    // What is taken may be an address that no interface lists, such as 127.0.0.53.
    return { bound, failures: bound.length > 0 && failures.length > 0 ? failures : [error] };
  }
}

export async function bindEach(addresses: Address[], bind: Bind): Promise<Binding> {
  const bindings: Binding[] = [];
  for (const address of addresses) bindings.push(await bindFree(address, bind));
  const bound = bindings.flatMap((binding) => binding.bound);
  const failures = bindings.flatMap((binding) => binding.failures);
  const matters = ({ cause }: AcmakeError): boolean => !["EADDRNOTAVAIL", "EAFNOSUPPORT"].includes(errno(cause) ?? "");
  return { bound, failures: bound.length > 0 ? failures.filter(matters) : failures };
}

function partsOf({ host, port, ipv6Only }: Address): Address[] {
  if (host === undefined || (host === ANY_IPV6 && !ipv6Only)) {
    // Where IPv6 is switched off, "::" can still be bound, but nothing arrives there.
    const hasIpv6 = unlessUnreadable(() => readFileSync("/proc/self/net/if_inet6", "utf8")) !== "";
    return [{ host: ANY_IPV4, port }, ...(hasIpv6 ? [{ host: ANY_IPV6, port, ipv6Only: true }] : [])];
  }
  const hosts = host === wildcardFor(host) ? ownAddresses().filter((own) => wildcardFor(own) === host) : [];
  return hosts.map((own) => ({ host: own, port }));
}

export const wildcardFor = (host: string): string => (host.includes(":") ? ANY_IPV6 : ANY_IPV4);

/** Whether a connection to `host`, if that is this machine, arrives at one of `bound`. */
export function covers(bound: Address[], host: string): boolean {
  return bound.some((each) => [undefined, host, wildcardFor(host)].includes(each.host));
}

/** For a service: a server on each free part of `address`, and a warning if that is not all. Throws if none is free. */
export async function listenWhereFree<T extends Server>(
  address: Address,
  createServer: () => T,
  report: Report,
): Promise<{ servers: T[]; bound: Address[] }> {
  const servers: T[] = [];
  const { bound, failures } = await bindFree(address, async (part) => {
    const server = createServer();
    await listen(server, part);
    servers.push(server);
  });
  const [first, ...rest] = failures;
  if (!first) return { servers, bound };
  if (servers.length === 0) throw first;
  const message = `${first.message}; listening only on ${abridge(bound.map(formatAddress))}`;
  warn(report, first.with({ message, details: rest.map((error) => error.message) }));
  return { servers, bound };
}

/** Explains a failure to bind, over TCP or UDP. The system's error stays as its `cause`. */
export function bindError(cause: unknown, address: Address): AcmakeError {
  const { port } = address;
  const foreign = ["this host has no such address", "give one of this host's addresses"];
  const faults: Record<string, string[]> = {
    EADDRINUSE: ["the port is in use", `stop what holds it (see: ss -lntup sport = :${port}), or use another port`],
    EACCES: ["the port is privileged", "run as root, grant CAP_NET_BIND_SERVICE, or use a port above 1023"],
    EADDRNOTAVAIL: foreign,
    EAFNOSUPPORT: foreign,
    ENOTFOUND: foreign,
  };
  const [reason, hint] = faults[errno(cause) ?? ""] ?? [cause instanceof Error ? cause.message : String(cause)];
  const facts = { hint: (errno(cause) === "EACCES" && portHint()) || hint, cause };
  return new AcmakeError("system", `cannot listen on ${formatAddress(address)}: ${reason}`, facts);
}
