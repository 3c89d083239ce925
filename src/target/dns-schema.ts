import * as v from "valibot";
import { AcmakeError } from "../base/error.ts";
import { toAddress } from "../base/listen.ts";
import { isIp, isWildcard, toName } from "../pki/names.ts";
import {
  duration,
  flag,
  httpUrl,
  KEYS_EXPECTED,
  mustBeOneOf,
  oneOf,
  parsed,
  path,
  setting,
  text,
  textOrNumber,
  type Value,
  words,
} from "./values.ts";

const required = <T>(schema: Value<T>, description: string): Value<T> => v.pipe(schema, v.description(description));

function isHost(input: string | undefined): boolean {
  const name = input && toName(input);
  return !!name && !isWildcard(name);
}

const server = v.pipe(
  text,
  v.trim(),
  v.check((input) => isHost(toAddress(input)?.host ?? input), "must be HOST, HOST:PORT or [IPV6]:PORT"),
);

const bind = v.pipe(
  textOrNumber,
  v.check((input) => toAddress(input) !== undefined || isHost(input), "must be :PORT, ADDRESS or ADDRESS:PORT"),
);

const zone = parsed(text, (input) => {
  const name = toName(input);
  if (name && !isWildcard(name) && !isIp(name)) return name;
  throw new AcmakeError("bad-input", "must be the name of a zone, such as example.com");
});

/** Errors show the URL, so it holds no secret. */
const url = v.pipe(
  httpUrl,
  v.check((input) => !/^[a-z]+:\/\/[^/]*@|[?#]/.test(input), "must have no user name, password or query"),
);

const command = v.pipe(text, v.trim(), v.nonEmpty("cannot be empty"));

/** acme.sh's own commands say dns_cf, and its file is dns_cf.sh. */
export const toServiceName = (input: string): string => input.toLowerCase().replace(/^dns_(\w+?)(?:\.sh)?$/, "$1");

/** Words that are no service's name may be a DNS host's, for which the error lists the matches. */
const acmeShService = v.pipe(
  text,
  v.trim(),
  v.transform(toServiceName),
  v.check((input) => /^[\p{L}\d][\p{L}\d_ .&-]*$/u.test(input), "must be a name such as cf, not a path or a command"),
);

const shared = {
  resolvers: setting(words(server), "The resolvers to ask instead of the system's, as HOST or HOST:PORT."),
  propagation: setting(
    oneOf(["authoritative", "resolvers", "none"]),
    "Which servers must have a record before the CA is asked. By default all of the zone's authoritative ones.",
  ),
  "propagation-timeout": setting(duration, "How long to wait for those servers."),
  delay: setting(duration, "How long to wait between publishing the records and the first look at them."),
  "follow-cname": setting(flag, "Publish where a CNAME at _acme-challenge leads. On by default."),
};

/** The settings that describe the network rather than a provider, and so outlast a change of provider. */
export const COMMON_DNS_KEYS = Object.keys(shared);

function named<const T extends string>(name: T, description: string): v.LiteralSchema<T, undefined> {
  return v.pipe(v.literal(name), v.description(description));
}

const PROVIDERS = [
  v.object({
    provider: v.optional(named("hooks", "Hooks publish the records, whatever provider conf/target names.")),
    ...shared,
  }),
  v.object({
    provider: named("rfc2136", "Dynamic updates to BIND, Knot or another primary name server."),
    server: required(server, "The zone's primary, as HOST or HOST:PORT."),
    "key-file": required(path, "A TSIG key in BIND's or Knot's form."),
    zone: setting(zone, "The zone to update. By default it is found by its SOA record."),
    ...shared,
  }),
  v.object({
    provider: named("listen", "acmake answers for a delegated _acme-challenge name while it validates."),
    bind: setting(bind, "The address to answer at. By default :53, which is each of the host's addresses."),
    ...shared,
  }),
  v.object({
    provider: named("acme-dns", "An acme-dns server."),
    url: required(url, "The URL of its API."),
    "credentials-file": required(path, "The accounts, as lego keeps them. A name without one is registered and added."),
    ...shared,
  }),
  v.object({
    provider: named("httpreq", "A service that speaks lego's httpreq protocol."),
    url: required(url, "The URL that /present and /cleanup are under."),
    username: setting(text, "The user name for Basic authentication."),
    "password-file": setting(path, "A file that holds the password."),
    name: setting(oneOf(["record", "domain"]), "What to send as fqdn: the record's name (the default), or the domain."),
    ...shared,
  }),
  v.object({
    provider: named("powerdns", "The HTTP API of PowerDNS."),
    url: required(url, "The URL of its web server."),
    "api-key-file": required(path, "A file that holds its api-key."),
    ...shared,
  }),
  v.object({
    provider: named("cloudflare", "Cloudflare's API."),
    "token-file": required(path, "A file that holds an API token with Zone Read and DNS Edit."),
    url: setting(url, "The URL of the API, if not Cloudflare's own."),
    ...shared,
  }),
  v.object({
    provider: named("lexicon", "The lexicon command."),
    service: required(
      v.pipe(text, v.trim(), v.toLowerCase(), v.regex(/^\w+$/, "must be one of the names that lexicon --help lists")),
      "lexicon's name for the DNS service.",
    ),
    "config-dir": setting(path, "The directory with lexicon.yml or lexicon_SERVICE.yml."),
    ...shared,
  }),
  v.object({
    provider: named("acme.sh", "A DNS script of an installed acme.sh."),
    service: required(acmeShService, "The SERVICE of its dnsapi/dns_SERVICE.sh."),
    home: setting(path, "The directory that holds acme.sh. By default it is found on PATH or in ~/.acme.sh."),
    "env-file": setting(path, "The script's variables, as NAME=value lines. It is read, and never run."),
    ...shared,
  }),
  v.object({ provider: named("manual", "Prints each record to create, and waits until it is visible."), ...shared }),
  v.object({
    provider: named("exec", "A script written for another ACME client."),
    command: required(command, "The program that adds a record; in certbot's style, a shell command."),
    "cleanup-command": setting(command, "The one that removes it. By default the same, or none in certbot's style."),
    style: setting(oneOf(["lego", "certbot", "dehydrated"]), "Whose way of calling it to use. By default lego's."),
    ...shared,
  }),
] as const;

const NAMES = PROVIDERS.map(
  ({ entries: { provider } }) => ("wrapped" in provider ? provider.wrapped : provider).literal,
);

/** request.challenge.dns. Without a provider, hooks publish the records. */
export const dnsSchema = v.variant("provider", PROVIDERS, ({ input, path }) =>
  path ? mustBeOneOf(NAMES, input) : KEYS_EXPECTED,
);

export type DnsSettings = v.InferOutput<typeof dnsSchema>;
