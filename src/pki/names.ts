import { domainToASCII } from "node:url";
import { AcmakeError } from "../base/error.ts";

const IPV4 = /^(?:(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)(?:\.(?!$)|$)){4}$/;
const LABEL = /^[a-z0-9_](?:[a-z0-9_-]{0,61}[a-z0-9_])?$/;
/** What word processors and web pages put for quotes, dashes and dots. IDNA would encode them into a name. */
const TYPOGRAPHY = /[\p{Pi}\p{Pf}\u201a\u201e\u2010-\u2015\u2212\u2026\u3001]/u;

/** For names that are already in normal form. */
export const isIp = (name: string): boolean => name.includes(":") || IPV4.test(name);
export const isWildcard = (name: string): boolean => name.startsWith("*.");
export const withoutWildcard = (name: string): string => name.replace(/^\*\./, "");

/** The wildcard that would cover a name. It stands for exactly one label (RFC 9525 section 6.3). */
export function wildcardFor(name: string): string | undefined {
  return isWildcard(name) || isIp(name) || !name.includes(".") ? undefined : name.replace(/^[^.]+/, "*");
}

/** Those of `names` that no wildcard in `others` covers. */
export function withoutCovered(names: string[], others = names): string[] {
  const wildcards = new Set<string | undefined>(others.filter(isWildcard));
  return names.filter((name) => !wildcards.has(wildcardFor(name)));
}

/** The one spelling of a name: lower-case ASCII without a final dot, or an IP address in its shortest form. */
export function toName(input: string): string | undefined {
  const text = input.trim();
  if (IPV4.test(text)) return text;
  if (text.includes(":")) return toIpv6(text.replace(/^\[(.*)\]$/, "$1"));
  // The URL parser behind domainToASCII would decode or cut off at these, and read a final number as an address.
  if (/[\s/\\?#%@]/.test(text) || TYPOGRAPHY.test(text)) return undefined;
  const host = domainToASCII(withoutWildcard(text)).replace(/\.$/, "");
  const name = isWildcard(text) ? `*.${host}` : host;
  const valid = name.length <= 253 && host.split(".").every((label) => LABEL.test(label)) && !IPV4.test(host);
  return valid ? name : undefined;
}

/** Reads NAME or NAME:LABEL. An IPv6 address has colons too, so the whole word is tried first. */
export function splitLink(word: string): { name: string; label: string } | undefined {
  const whole = toName(word);
  if (whole) return { name: whole, label: "" };
  const [, start = "", label = ""] = /^(.*):([^:]+)$/.exec(word) ?? [];
  const name = toName(start);
  return name ? { name, label } : undefined;
}

function toIpv6(text: string): string | undefined {
  const url = `http://[${text}]`;
  return /^[\da-f:.]+$/i.test(text) && URL.canParse(url) ? new URL(url).hostname.slice(1, -1) : undefined;
}

/** As `toName`, but says what is wrong. */
export function parseName(input: string): string {
  const name = toName(input);
  if (name) return name;
  const shown = JSON.stringify(input.length > 80 ? `${input.slice(0, 80)}…` : input);
  throw new AcmakeError("bad-input", `${shown} is not a valid hostname`, { hint: hintFor(input.trim()) });
}

function hintFor(input: string): string {
  if (TYPOGRAPHY.test(input)) return "it has a curly quote, a long dash or the like; retype it in plain characters";
  const host = toName(input.replace(/^[a-z]+:\/\//i, "").replace(/(:\d+)?([/?#].*)?$/, ""));
  if (host) return `give the name alone, without scheme, port or path: ${host}`;
  if (input.includes("\ufffd")) return "it is in an old character set; save or type it as UTF-8";
  if (input.includes("*")) return "a wildcard stands for the whole first label, as in *.example.com";
  return "use letters, digits and hyphens: at most 63 between dots, and 253 in all";
}
