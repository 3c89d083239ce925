// What acmake has in place of certbot's DNS plugins and lego's DNS providers.
import { isIPv6 } from "node:net";
import * as v from "valibot";
import { findProgram } from "../base/child.ts";
import { unlessUnreadable } from "../base/read.ts";
import { parseTsigKey } from "../challenge/dns/tsig.ts";
import type { Secret } from "../store/secrets.ts";
import { dnsSchema } from "../target/dns-schema.ts";
import { byScript, scriptFor, scriptHint } from "./acme-sh-dns.ts";
import { DNS_HOSTS, type DnsHost } from "./dns-hosts.ts";
import type { Dns } from "./methods.ts";

type Client = "certbot" | "lego";

/** A client's settings for one DNS service. */
export interface Credentials {
  get(name: string): string | undefined;
  /** The text of the file that a setting names. */
  file(name: string): string | undefined;
}

/** Undefined if the settings ask for what acmake's provider cannot do. */
type Recipe = (credentials: Credentials) => Dns | undefined;

const secret = (name: string, text: string | undefined): Secret | undefined =>
  text ? { name, text: `${text.trim()}\n` } : undefined;

const cloudflare = (token: string | undefined, url?: string): Dns => ({
  provider: "cloudflare",
  "token-file": secret("cloudflare.token", token),
  url,
});

function rfc2136(host: string | undefined, port: string | undefined, key: string | undefined): Dns | undefined {
  if (!key || !unlessUnreadable(() => parseTsigKey(key, ""))) return undefined;
  const server = host && port ? `${isIPv6(host) ? `[${host}]` : host}:${port}` : host;
  return { provider: "rfc2136", server, "key-file": secret("tsig.key", key) };
}

const tsigLine = (...parts: (string | undefined)[]): string | undefined =>
  parts.every(Boolean) ? parts.join(":") : undefined;

/** By the name of acmake's provider. */
const RECIPES: Record<Client, Record<string, Recipe>> = {
  certbot: {
    cloudflare: ({ get }) => cloudflare(get("api_token")),
    rfc2136: ({ get }) =>
      rfc2136(get("server"), get("port"), tsigLine(get("algorithm") ?? "hmac-md5", get("name"), get("secret"))),
  },
  lego: {
    "acme-dns": ({ get, file }) => ({
      provider: "acme-dns",
      url: get("ACME_DNS_API_BASE"),
      "credentials-file": secret("acme-dns.json", file("ACME_DNS_STORAGE_PATH")),
    }),
    cloudflare({ get }) {
      const [token, zoneToken] = [get("CLOUDFLARE_DNS_API_TOKEN"), get("CLOUDFLARE_ZONE_API_TOKEN")];
      // lego prefers a global key. With a second token, the first may be unable to list zones.
      if ((get("CLOUDFLARE_EMAIL") && get("CLOUDFLARE_API_KEY")) || (zoneToken ?? token) !== token) return undefined;
      return cloudflare(token, get("CLOUDFLARE_BASE_URL"));
    },
    exec({ get }) {
      const command = get("EXEC_PATH");
      return command?.startsWith("/") ? { provider: "exec", style: "lego", command } : undefined;
    },
    httpreq({ get }) {
      if (get("HTTPREQ_MODE") === "RAW") return undefined;
      const [url, username, password] = ["ENDPOINT", "USERNAME", "PASSWORD"].map((name) => get(`HTTPREQ_${name}`));
      return { provider: "httpreq", url, username, "password-file": secret("httpreq.password", password) };
    },
    manual: () => ({ provider: "manual" }),
    powerdns({ get }) {
      if ((get("PDNS_SERVER_NAME") ?? "localhost") !== "localhost") return undefined;
      const [url, key] = [get("PDNS_API_URL"), get("PDNS_API_KEY")];
      return { provider: "powerdns", url, "api-key-file": secret("powerdns.key", key) };
    },
    rfc2136({ get, file }) {
      const [algorithm = "hmac-sha1", ...key] = ["ALGORITHM", "KEY", "SECRET"].map((name) =>
        get(`DNSUPDATE_TSIG_${name}`),
      );
      return rfc2136(
        get("DNSUPDATE_NAMESERVER"),
        undefined,
        file("DNSUPDATE_TSIG_FILE") ?? tsigLine(algorithm, ...key),
      );
    },
  },
};

/** Where lego has another name than acmake. */
const LEGO_NAMES = new Map([
  ["acmedns", "acme-dns"],
  ["dnsupdate", "rfc2136"],
  ["pdns", "powerdns"],
]);

function ownProvider(client: Client, service: string): string | undefined {
  const name = LEGO_NAMES.get(service) ?? service;
  return Object.hasOwn(RECIPES[client], name) ? name : undefined;
}

const wordsOf = (entry: string | undefined): string[] => entry?.split(" ") ?? [];

const hostsOf = (client: Client, service: string): DnsHost[] =>
  DNS_HOSTS.filter((host) => wordsOf(host[client])[0] === service);

/** acmake's own provider; or else the script of an installed acme.sh, or an installed lexicon. */
export function equalOf(client: Client, service: string, credentials: Credentials): Dns | undefined {
  const own = RECIPES[client][ownProvider(client, service) ?? ""]?.(credentials);
  if (own && isComplete(own)) return own;
  for (const host of hostsOf(client, service)) {
    const values = wordsOf(host[client]).slice(1).map(credentials.get);
    if (values.length === 0 || !values.every((value) => value !== undefined)) continue;
    const dns = byAcmeSh(host, values) ?? byLexicon(host, values);
    if (dns) return dns;
  }
  return undefined;
}

/** With a setting that is missing or malformed, the whole target would be refused, and its certificate left behind. */
function isComplete(dns: Dns): boolean {
  const paths = Object.entries(dns).map(([key, value]) => [key, typeof value === "object" ? "/" : value]);
  return v.is(dnsSchema, Object.fromEntries(paths));
}

function byAcmeSh({ acmeSh }: DnsHost, values: string[]): Dns | undefined {
  const [service, ...names] = wordsOf(acmeSh);
  const script = service && scriptFor(service, names);
  return script ? byScript(script, new Map(names.map((name, at) => [name, values[at] ?? ""]))) : undefined;
}

function byLexicon({ lexicon }: DnsHost, values: string[]): Dns | undefined {
  const [service, ...names] = wordsOf(lexicon);
  if (!service || !findProgram("lexicon")) return undefined;
  const text = names.map((name, at) => `${name}: ${JSON.stringify(values[at])}\n`).join("");
  const directory = { name: `lexicon-${service}`, inside: `lexicon_${service}.yml`, text };
  return { provider: "lexicon", service, "config-dir": directory };
}

/** The next step for a service that is not carried over. */
export function nearestWay(client: Client, service: string): string {
  const own = ownProvider(client, service);
  const [host] = hostsOf(client, service);
  const [script = service, ...variables] = wordsOf(host?.acmeSh);
  const [lexicon, ...options] = wordsOf(host?.lexicon);
  const way =
    (own && `{provider: ${own}} with its settings`) ??
    scriptHint(script, host?.acmeSh ? variables : undefined) ??
    (lexicon && `{provider: lexicon, service: ${lexicon}} with ${options.join(" and ")} in its config-dir`) ??
    "provider acme.sh or lexicon, if one knows the service, or else to exec";
  return `before the next renewal, set request.challenge.dns to ${way}; see docs/dns.md`;
}
