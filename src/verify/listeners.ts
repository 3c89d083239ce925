// This machine's listening sockets and the programs that hold them, as /proc tells. proc_net(5) has the format.
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { endianness, networkInterfaces } from "node:os";
import { compareText, groupBy, remember } from "../base/collections.ts";
import type { Message } from "../base/events.ts";
import { formatAddress } from "../base/listen.ts";
import { unlessUnreadable } from "../base/read.ts";
import { printable } from "../base/text.ts";
import { SECOND } from "../base/time.ts";
import { toName } from "../pki/names.ts";
import { type Endpoint, USUAL_PORTS } from "./ports.ts";

interface Listener {
  host: string;
  port: number;
  inode: string;
}

const [ANY_IPV4, ANY_IPV6] = ["0.0.0.0", "::"];

/** Of each family. Every name is asked for at each, and a host for containers may have hundreds. */
const MOST_ADDRESSES = 16;

/** A busy machine has millions of open files. */
const LONGEST_SEARCH = 2 * SECOND;

/** The local address, the state LISTEN, and the inode. */
const LISTENING = /^ *\d+: ([\dA-F]+):([\dA-F]{4}) \S+ 0A(?: +\S+){5} +(\d+)/gm;

export const NO_PROC: Message = {
  message: "/proc does not list this machine's sockets, so a server that listens on one address alone may be missed",
  hint: "list the servers under verify, or mount /proc",
};

/** Undefined where /proc does not tell. systemd's ProcSubset=pid hides /proc/net, but not /proc/self/net. */
export function readListeners(): Listener[] | undefined {
  const [ipv4, ipv6 = ""] = ["tcp", "tcp6"].map((table) =>
    unlessUnreadable(() => readFileSync(`/proc/self/net/${table}`, "latin1")),
  );
  if (ipv4 === undefined) return undefined;
  return [...(ipv4 + ipv6).matchAll(LISTENING)].map(([, host = "", port = "", inode = ""]) => ({
    host: decodeHost(host),
    port: Number.parseInt(port, 16),
    inode,
  }));
}

/** The kernel prints each 32-bit word in the machine's byte order. */
function decodeHost(hex: string): string {
  const words = Buffer.from(hex, "hex");
  const bytes = endianness() === "LE" ? words.swap32() : words;
  const digits = bytes.toString("hex");
  // Java binds an IPv4 address in its mapped form.
  if (bytes.length === 4 || digits.startsWith(`${"0".repeat(20)}ffff`)) return bytes.subarray(-4).join(".");
  return toName(digits.replace(/.{4}(?!$)/g, "$&:")) ?? ANY_IPV6;
}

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

const isLoopback = (host: string): boolean => host === "::1" || host.startsWith("127.");

/** Behind one wildcard socket, a server may choose its certificate by the address that was dialled. */
function reachedAt(bound: string, own: string[]): string[] {
  const family = (ipv6: boolean): string[] =>
    own.filter((host) => host.includes(":") === ipv6).slice(0, MOST_ADDRESSES);
  if (bound === ANY_IPV4) return family(false);
  // /proc does not tell whether an IPv6 socket takes IPv4 as well.
  return bound === ANY_IPV6 ? [...family(true), ...family(false)] : [bound];
}

function ownAddresses(): string[] {
  // Listing them takes a netlink socket, which a hardened unit may forbid.
  const interfaces = Object.values(unlessUnreadable(networkInterfaces) ?? {}).flatMap((each = []) => each);
  const hosts = interfaces.flatMap(({ address }) => toName(address) ?? []).filter((host) => !host.startsWith("fe80:"));
  return [...new Set(["127.0.0.1", "::1", ...hosts])];
}

/** Gives a function that names the program behind an endpoint on this machine. It searches /proc when it is called. */
export function programFinder(): (endpoint: Endpoint) => string | undefined {
  const programs = new Map<string, { name: string | undefined }>();
  let listeners: Listener[] | undefined;
  let own: string[] | undefined;
  const deadline = performance.now() + LONGEST_SEARCH;
  return ({ host, port }) => {
    listeners ??= readListeners() ?? [];
    own ??= ownAddresses();
    const wildcards = host.includes(":") ? [ANY_IPV6] : [ANY_IPV4, ANY_IPV6];
    const binds = isLoopback(host) || own.includes(host) ? [host, ...wildcards] : [host];
    const onPort = listeners.filter((listener) => listener.port === port);
    const [listener] = binds.flatMap((bound) => onPort.filter((each) => each.host === bound));
    if (!listener) return undefined;
    return remember(programs, listener.inode, () => ({ name: holderOf(listener, deadline) })).name;
  };
}

/** Only root sees the sockets of other users' processes. */
function holderOf({ inode }: Listener, deadline: number): string | undefined {
  const list = (path: string): string[] => unlessUnreadable(() => readdirSync(path)) ?? [];
  const holds = (pid: number): boolean =>
    performance.now() < deadline &&
    list(`/proc/${pid}/fd`).some(
      (fd) => unlessUnreadable(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) === `socket:[${inode}]`,
    );
  // Process 1 comes last, as systemd also holds the sockets that it hands to a service.
  const pids = list("/proc")
    .map(Number)
    .filter((pid) => pid > 1);
  const pid = [...pids.sort((a, b) => a - b), 1].find(holds);
  const read = (file: string): string | undefined =>
    unlessUnreadable(() => readFileSync(`/proc/${pid}/${file}`, "utf8"));
  const name = pid === undefined ? undefined : read("comm")?.trim();
  // Postfix's first process calls itself only "master".
  return name === "master" && read("cmdline")?.includes("postfix") ? "postfix" : name && printable(name);
}
