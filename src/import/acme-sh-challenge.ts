// How acme.sh validates each of a certificate's names.
import { isAbsolute } from "node:path";
import { unique } from "../base/collections.ts";
import { toName, withoutCovered } from "../pki/names.ts";
import { BY_NAME } from "../target/by-name.ts";
import type { Changes } from "../target/edit.ts";
import { type Context, savedDns } from "./acme-sh-dns.ts";
import { challengeTypes, fixedWait, webroots } from "./equivalents.ts";
import { dnsKeys, type Method, splitByName } from "./methods.ts";
import { HINTS, reportOmitted } from "./omissions.ts";

const isDns = (mode: string): boolean => /^dns(?:_[\w-]+)?$/.test(mode);

/** A stateless server answers for the account, which stays the same. "no" is the standalone mode. */
const isLost = (mode: string): boolean =>
  !isAbsolute(mode) && !isDns(mode) && !["no", "alpn", "stateless"].includes(mode);

/** Le_Webroot lists a document root or a mode for each of the names as they are `written`. The last goes for the rest. */
export function challengeOf(context: Context, written: string[], isRequest: boolean): Changes {
  const { own, report } = context;
  const fields = (name: string): string[] => (own.take(name) ?? "").split(",");
  const listed = fields("Le_Webroot");
  const byName = new Map<string, string>();
  for (const [at, word] of written.entries()) {
    const [name, mode] = [toName(word), listed.slice(0, at + 1).findLast(Boolean)];
    if (name && mode && !byName.has(name)) byName.set(name, mode);
  }
  const modes = unique(byName.values());
  const lost = modes.filter(isLost);
  for (const mode of lost) {
    if (/^(?:apache|tls|nginx:.*)$/.test(mode)) {
      reportOmitted(report, own.path, `the ${mode.replace(/:.*/, "")} mode`, HINTS.webroot);
    } else reportOmitted(report, own.path, `the web root ${mode}`, HINTS.relative);
  }
  const methods = new Map(modes.map((mode) => [mode, methodOf(context, mode)]));
  // A name that a wildcard covers is not ordered, unless a CSR has it.
  const ordered = isRequest ? [...byName.keys()] : withoutCovered([...byName.keys()]);
  const { usual, byName: entries } = splitByName(
    new Map(ordered.map((name) => [name, methods.get(byName.get(name) ?? "") ?? { types: [] }])),
  );

  const hosts = unique(fields("Le_LocalAddress").filter(Boolean)).map((host) =>
    /^[^[]*:/.test(host) ? `[${host}]` : host,
  );
  const listeners = (mode: string, name: string, usual: string): string[] | undefined => {
    const port = own.take(name) ?? usual;
    if (!modes.includes(mode)) return undefined;
    if (hosts.length > 0) return hosts.map((host) => `${host}:${port}`);
    return port === usual ? undefined : [`:${port}`];
  };
  const publishes = [...methods.values()].some(({ types }) => types.includes("dns-01"));
  // In the manual mode it would be all the time that a person has.
  const sleep = own.take("Le_DNSSleep");
  // An alias only tells acme.sh where the CNAME at _acme-challenge leads. acmake asks the DNS, as the CA does.
  const hasAlias = fields("Le_ChallengeAlias").some((alias) => alias && alias !== "no");
  return {
    ...challengeTypes(usual?.types ?? [], lost.length > 0),
    ...webroots(modes.filter((mode) => isAbsolute(mode))),
    "request.challenge.http-ports": listeners("no", "Le_HTTPPort", "80"),
    "request.challenge.tls-alpn-ports": listeners("alpn", "Le_TLSPort", "443"),
    ...dnsKeys(usual?.dns),
    "request.challenge.dns.follow-cname": (publishes && hasAlias) || undefined,
    ...(publishes && sleep && !modes.includes("dns") ? fixedWait(`${sleep}s`) : {}),
    [BY_NAME]: entries,
  };
}

function methodOf(context: Context, mode: string): Method {
  // Its record names the account, which stays the same.
  if (mode === "dns_persist") return { types: ["dns-persist-01"] };
  if (mode === "dns") return { types: ["dns-01"], dns: { provider: "manual" } };
  if (isDns(mode)) return { types: ["dns-01"], dns: savedDns(context, mode.slice("dns_".length)) };
  return { types: [mode === "alpn" ? "tls-alpn-01" : "http-01"] };
}
