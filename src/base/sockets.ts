// This machine's listening sockets and the programs that hold them, as /proc tells. proc_net(5) has the format.

import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { endianness, networkInterfaces } from "node:os";
import { remember, unique } from "./collections.ts";
import { unlessUnreadable } from "./read.ts";
import { printable } from "./text.ts";
import { SECOND } from "./time.ts";
import { readKernelFile } from "./unit.ts";

export interface Listener {
  host: string;
  port: number;
  inode: string;
}

export const [ANY_IPV4, ANY_IPV6] = ["0.0.0.0", "::"];

/** A busy machine has millions of open files. */
const LONGEST_SEARCH = 2 * SECOND;

/** The local address, the state LISTEN, and the inode. */
const LISTENING = /^ *\d+: ([\dA-F]+):([\dA-F]{4}) \S+ 0A(?: +\S+){5} +(\d+)/gm;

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
  return formatIpv6(digits);
}

function formatIpv6(digits: string): string {
  return new URL(`http://[${digits.replace(/.{4}(?!$)/g, "$&:")}]`).hostname.slice(1, -1);
}

export const isLoopback = (host: string): boolean => host === "::1" || host.startsWith("127.");

/** Loopback first, and none that is link-local. */
export function ownAddresses(): string[] {
  // Node lists them through a netlink socket, which a hardened unit may forbid.
  const interfaces = unlessUnreadable(networkInterfaces);
  const hosts = interfaces
    ? Object.values(interfaces).flatMap((each = []) => each.map(({ address }) => address))
    : addressesInProc();
  return unique(["127.0.0.1", "::1", ...hosts.filter((host) => !host.startsWith("fe80:"))]);
}

function addressesInProc(): string[] {
  const ipv4 = readKernelFile("/proc/self/net/fib_trie").match(/[\d.]+(?=\n +\/32 host LOCAL)/g) ?? [];
  const ipv6 = readKernelFile("/proc/self/net/if_inet6").match(/^[\da-f]{32}/gm) ?? [];
  return [...ipv4, ...ipv6.map(formatIpv6)];
}

/** Gives a function that names the program behind an endpoint on this machine. It searches /proc when it is called. */
export function programFinder(): (endpoint: { host: string; port: number }) => string | undefined {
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
    return remember(programs, listener.inode, () => ({ name: programOf(listener, deadline) })).name;
  };
}

/** What listens on a port. */
export interface Holder {
  /** An address at which it can be reached. */
  host: string;
  program: string | undefined;
}

/** Undefined if the port is free, or /proc does not tell. */
export function findHolder(port: number): Holder | undefined {
  const listener = readListeners()?.find((each) => each.port === port);
  return listener && holderOf(listener);
}

export function holderOf(listener: Listener): Holder {
  const host = { [ANY_IPV4]: "127.0.0.1", [ANY_IPV6]: "::1" }[listener.host] ?? listener.host;
  return { host, program: programOf(listener, performance.now() + LONGEST_SEARCH) };
}

/** Only root sees the sockets of other users' processes. */
function programOf({ inode }: Listener, deadline: number): string | undefined {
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
