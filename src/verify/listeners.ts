// Where this machine's own TLS servers can be reached.
import { compareText, groupBy } from "../base/collections.ts";
import type { Message } from "../base/events.ts";
import { formatAddress } from "../base/listen.ts";
import { ANY_IPV4, ANY_IPV6, isLoopback, type Listener, ownAddresses } from "../base/sockets.ts";
import { type Endpoint, USUAL_PORTS } from "./ports.ts";

/** Of each family. Every name is asked for at each, and a host for containers may have hundreds. */
const MOST_ADDRESSES = 16;

export const NO_PROC: Message = {
  message: "/proc does not list this machine's sockets, so a server that listens on one address alone may be missed",
  hint: "list the servers under verify, or mount /proc",
};

/** Where the listeners on the usual ports can be reached, loopback first. Without /proc, every such port is tried. */
export function ownEndpoints(listeners: Listener[] | undefined): Endpoint[] {
  const everywhere = (port: number): Listener[] => [ANY_IPV4, ANY_IPV6].map((host) => ({ host, port, inode: "" }));
  const byPort = groupBy(listeners ?? [...USUAL_PORTS.keys()].flatMap(everywhere), ({ port }) => port);
  const used = [...USUAL_PORTS].filter(([port]) => byPort.has(port));
  const own = used.length > 0 ? ownAddresses() : [];
  return used.flatMap(([port, service]) => {
    const aliases = new Map<string, boolean>();
    for (const { host: bound } of byPort.get(port) ?? []) {
      for (const [at, host] of reachedAt(bound, own).entries()) {
        aliases.set(host, at > 0 && host !== "127.0.0.1" && aliases.get(host) !== false);
      }
    }
    return [...aliases]
      .filter(([host]) => !host.startsWith("fe80:"))
      .map(([host, alias]) => ({ ...service, host, port, address: formatAddress({ host, port }), alias }))
      .sort((a, b) => Number(isLoopback(b.host)) - Number(isLoopback(a.host)) || compareText(a.address, b.address));
  });
}

/** Behind one wildcard socket, a server may choose its certificate by the address that was dialled. */
function reachedAt(bound: string, own: string[]): string[] {
  const family = (ipv6: boolean): string[] =>
    own.filter((host) => host.includes(":") === ipv6).slice(0, MOST_ADDRESSES);
  if (bound === ANY_IPV4) return family(false);
  // /proc does not tell whether an IPv6 socket takes IPv4 as well.
  return bound === ANY_IPV6 ? [...family(true), ...family(false)] : [bound];
}
