// /etc/resolv.conf and /etc/hosts, read as glibc reads them. Node's own resolver reads the first only when it starts,
// drops the zone of a link-local address, and takes 127.2 or 010.0.0.1 for other addresses than glibc does.
import { readFileSync, statSync } from "node:fs";
import { isIPv4, isIPv6 } from "node:net";
import { unique } from "../../base/collections.ts";
import { toAddress } from "../../base/listen.ts";
import { readBytes, readText, unlessUnreadable } from "../../base/read.ts";
import { decodeText } from "../../base/text.ts";
import { foldCase, type Server } from "./wire.ts";

const RESOLV_CONF = "/etc/resolv.conf";
const HOSTS = "/etc/hosts";

/** glibc's MAXNS. */
const MOST_RESOLVERS = 3;

/** The system's resolvers as they are now. Search domains do not count, as a CA looks for the very name. */
export function systemResolvers(): Server[] {
  const bytes = unlessUnreadable(() => readBytes(RESOLV_CONF));
  const lines = bytes?.toString("latin1").split("\n") ?? [];
  const wordsAfter = (keyword: string): string[][] =>
    lines.flatMap((line) => {
      const [first, ...words] = line.replace(/\0.*/s, "").split(/[ \t]+/);
      return first === keyword ? [words] : [];
    });
  const options = [...wordsAfter("options").flat(), ...(process.env.RES_OPTIONS ?? "").split(/[ \t]+/)];
  const tcpOnly = options.some((option) => option.startsWith("use-vc"));
  const toServers = (word = "", port = 53): Server[] => {
    const address = resolverAddress(word);
    return address ? [{ address, port, tcpOnly }] : [];
  };

  const named = wordsAfter("nameserver").flatMap(([word]) => toServers(word));
  if (named.length > 0) return named.slice(0, MOST_RESOLVERS);
  // glibc now asks this machine. After that come the servers of lines that it skips, such as those that end in CRLF.
  const skipped = [...(bytes ? decodeText(bytes) : "").matchAll(/^[ \t]*nameserver[ \t]+([^\s#;]+)/gm)];
  const meant = skipped.flatMap(([, word = ""]) => {
    const { host = word, port } = toAddress(word) ?? {};
    return toServers(host, port);
  });
  const fault = !bytes ? "is missing or unreadable" : `has no ${skipped.length > 0 ? "valid " : ""}nameserver line`;
  const local = { address: "127.0.0.1", port: 53, tcpOnly, note: `the default, as ${RESOLV_CONF} ${fault}` };
  return [local, ...meant.slice(0, MOST_RESOLVERS)];
}

function resolverAddress(word: string): string | undefined {
  // A URL's host may have the same short, octal and hexadecimal forms as inet_aton(3) takes.
  if (/^\d[\da-fx.]*(?<!\.)$/i.test(word) && URL.canParse(`http://${word}`))
    return plainAddress(new URL(`http://${word}`).hostname);
  const [bare = "", zone] = word.split("%");
  const address = isIPv6(bare) ? plainAddress(bare) : undefined;
  return zone && address?.startsWith("fe80:") ? `${address}%${interfaceName(zone)}` : address;
}

/** A zone may be an interface's number, but Node knows only names. */
function interfaceName(zone: string): string {
  const table = unlessUnreadable(() => readFileSync("/proc/self/net/if_inet6", "utf8")) ?? "";
  const rows = table.split("\n").map((row) => row.split(/ +/));
  return rows.find(([, index = ""]) => Number.parseInt(index, 16) === Number(zone))?.at(-1) ?? zone;
}

/** The usual spelling of an address, with a mapped one as IPv4. Undefined for what inet_pton(3) refuses. */
function plainAddress(text: string): string | undefined {
  if (isIPv4(text)) return text;
  if (!isIPv6(text) || text.includes("%")) return undefined;
  const address = new URL(`http://[${text}]`).hostname.slice(1, -1);
  const [, high, low = ""] = /^::ffff:(\w+):(\w+)$/.exec(address) ?? [];
  return high ? Buffer.from(high.padStart(4, "0") + low.padStart(4, "0"), "hex").join(".") : address;
}

/** The addresses that /etc/hosts gives a name, which is in lower case. None if the file cannot be read. */
export function fromHostsFile(name: string): string[] {
  const text = unlessUnreadable(readHostsFile) ?? "";
  const addresses: string[] = [];
  for (let at = text.indexOf(name); at >= 0; ) {
    const end = text.indexOf("\n", at);
    const line = text.slice(text.lastIndexOf("\n", at) + 1, end);
    const [first = "", ...names] = line.replace(/[#\0].*/s, "").match(/[^ \t\v\f\r]+/g) ?? [];
    const address = names.includes(name) && plainAddress(first);
    if (address) addresses.push(address);
    at = text.indexOf(name, end + 1);
  }
  return unique(addresses);
}

/** A block list has a million lines, so a run reads it once. A daemon need not keep it while it sleeps. */
let lastRead: WeakRef<{ version: string; text: string }> | undefined;

function readHostsFile(): string {
  const { ino, size, ctimeNs } = statSync(HOSTS, { bigint: true });
  const version = `${ino} ${size} ${ctimeNs}`;
  const known = lastRead?.deref();
  if (known?.version === version) return known.text;
  const text = `${foldCase(readText(HOSTS, HOSTS, Number.POSITIVE_INFINITY) ?? "")}\n`;
  lastRead = new WeakRef({ version, text });
  return text;
}
