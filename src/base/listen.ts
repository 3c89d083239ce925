import { once } from "node:events";
import type { Server } from "node:net";
import { AcmakeError, errno } from "./error.ts";

export interface Address {
  /** Undefined for every address, IPv4 and IPv6. */
  host: string | undefined;
  port: number;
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
  return new AcmakeError("system", `cannot listen on ${formatAddress(address)}: ${reason}`, { hint, cause });
}
