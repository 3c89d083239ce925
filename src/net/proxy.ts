// The proxy variables, read as acmetool reads them. undici's own reader sends https through HTTP_PROXY, and knows
// neither address ranges nor a proxy without a scheme.
import { BlockList, isIP } from "node:net";
import { AcmakeError } from "../base/error.ts";

export interface ProxySetting {
  /** The variable that names it. */
  variable: string;
  /** May hold a password: show only its host. */
  url: URL;
}

/** The proxy through which `url` is to be reached, if any. */
export function proxyFor(url: URL, env: NodeJS.ProcessEnv): ProxySetting | undefined {
  const [variable, value] = read(env, url.protocol === "https:" ? "HTTPS_PROXY" : "HTTP_PROXY");
  const [, exceptions] = read(env, "NO_PROXY");
  if (!value || exceptions.split(/[\s,]+/).some((exception) => covers(exception.toLowerCase(), url))) return undefined;
  const proxy = URL.parse(value.includes("://") ? value : `http://${value}`);
  // A slash or a hash in a password would turn the rest of it into a path, and the user's name into the host.
  if (proxy && /^(https?|socks5):$/.test(proxy.protocol) && !/@|%(?![\da-f]{2})/i.test(misplaced(proxy))) {
    return { variable, url: proxy };
  }
  throw new AcmakeError("bad-input", `${variable} is not the URL of a proxy`, {
    hint: "write it as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT, with the password percent-encoded",
  });
}

function misplaced({ username, password, pathname, search, hash }: URL): string {
  return [username, password, pathname, search, hash].join(" ");
}

function read(env: NodeJS.ProcessEnv, upper: string): [name: string, value: string] {
  const name = env[upper] ? upper : upper.toLowerCase();
  return [name, env[name]?.trim() ?? ""];
}

/** An entry is "*", an address range, or a host and all names below it, with or without a port. */
function covers(entry: string, url: URL): boolean {
  const host = url.hostname.replace(/^\[|\]$/g, "");
  if (entry === "*" || entry === host) return true;
  if (entry.includes("/")) return inRange(host, entry);
  const [, name, port] = /^(?:\*?\.)?(.+?)(?::(\d+))?$/.exec(entry) ?? [];
  if (!name || (port && port !== (url.port || (url.protocol === "https:" ? "443" : "80")))) return false;
  return url.hostname === name || url.hostname.endsWith(`.${name}`);
}

function inRange(host: string, range: string): boolean {
  const [, network = "", bits] = /^(.+)\/(\d+)$/.exec(range) ?? [];
  const version = isIP(network);
  if (version === 0 || version !== isIP(host) || Number(bits) > (version === 4 ? 32 : 128)) return false;
  const family = version === 4 ? "ipv4" : "ipv6";
  const list = new BlockList();
  list.addSubnet(network, Number(bits), family);
  return list.check(host, family);
}
