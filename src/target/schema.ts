// The keys of a target file. This one definition gives their types, their validation and target.schema.json.
import * as v from "valibot";
import { AcmakeError } from "../base/error.ts";
import { toAddress } from "../base/listen.ts";
import { DAY, MINUTE, parseDuration } from "../base/time.ts";
import { parseName, toName } from "../pki/names.ts";
import { dnsSchema } from "./dns-schema.ts";
import { resolveProvider } from "./providers.ts";
import { CHALLENGE_TYPES, MAIL_PROTOCOLS, type RateLimit } from "./target.ts";
import {
  flag,
  integer,
  KEYS_EXPECTED,
  many,
  normalized,
  oneOf,
  parsed,
  path,
  setting,
  text,
  textOrNumber,
  toNumber,
  type Value,
  words,
} from "./values.ts";
import { isMapping } from "./yaml.ts";

/** Valibot would take a list for an object, and find no fault with it. */
const notList = (input: unknown): unknown => (Array.isArray(input) ? "a list" : input);

function section<T extends v.ObjectEntries>(entries: T): Value<v.InferOutput<v.ObjectSchema<T, undefined>>> {
  return normalized(notList, v.object(entries, KEYS_EXPECTED));
}

const names = words(parsed(text, parseName), "names");

export const provider = parsed(text, (input) => (input === "" ? undefined : resolveProvider(input)));

export const keyType = oneOf(["rsa", "ecdsa", ""], { ec: "ecdsa", ecc: "ecdsa" });

const curve = oneOf(["nistp256", "nistp384", "nistp521", ""], {
  "p-256": "nistp256",
  "p-384": "nistp384",
  "p-521": "nistp521",
  prime256v1: "nistp256",
  secp256r1: "nistp256",
  secp384r1: "nistp384",
  secp521r1: "nistp521",
});

/** It becomes part of a file name, and of a line that hooks read. */
export const label = v.pipe(
  text,
  v.regex(/^[\w.+@=-]{0,63}$/, "can have up to 63 letters, digits and the signs . _ - + @ ="),
);

export const email = v.pipe(
  text,
  v.transform((address) => address.trim().replace(/^mailto:/i, "")),
  v.regex(/^(?:[^\s@,;<>?]+@[^\s@,;<>?]+)?$/, "must be one email address, such as hostmaster@example.com"),
);

export const challengeTypes = v.pipe(
  words(
    oneOf(CHALLENGE_TYPES, {
      http: "http-01",
      dns: "dns-01",
      "tls-alpn": "tls-alpn-01",
      "dns-account": "dns-account-01",
      "dns-persist": "dns-persist-01",
    }),
  ),
  v.nonEmpty("must name at least one type\nremove the key to allow the usual ones"),
);

const NOT_DAYS = "must be a number of days, such as 20";
const days = v.pipe(
  normalized(
    (input) => toNumber(typeof input === "string" ? input.replace(/ *d(?:ays?)?$/i, "") : input),
    v.pipe(v.number(NOT_DAYS), v.minValue(0, NOT_DAYS), v.maxValue(36_500, NOT_DAYS)),
  ),
  v.transform((count) => Math.round(count * DAY)),
);

const port = v.pipe(
  textOrNumber,
  v.check(
    (input) => toAddress(input) !== undefined,
    'must be a port from 1 to 65535, or an address such as "[::1]:402"',
  ),
);

const mode = parsed(textOrNumber, (input) => {
  if (/^(?:0o?)?[0-7]{3}$/.test(input)) return Number.parseInt(input.slice(-3), 8);
  throw new AcmakeError("bad-input", "must be an octal mode, such as 0640");
});

/** 7/s, and also 7r/s, 7 rps, 30 requests per minute or 20/10s. */
const RATE =
  /^(\d*\.?\d+) *(?:r|reqs?|requests?)? *(?:\/|per|p|an?) *(\d*) *(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:(?:ou)?rs?)?)$/;

const rateLimit = parsed(textOrNumber, (input): RateLimit | undefined => {
  if (input === "") return undefined;
  const [, count, units, unit = ""] = RATE.exec(input.toLowerCase()) ?? [];
  const [requests, per] = [Number(count), parseDuration(`${units || 1}${unit.charAt(0)}`)];
  if (!per || !Number.isFinite(requests + per)) {
    const hint = /^[1-9]\d{0,5}$/.test(input) ? `did you mean ${input}/s?` : undefined;
    throw new AcmakeError("bad-input", "must be a number of requests a second or a minute, such as 7/s or 30/m", {
      hint,
    });
  }
  // An order takes about ten requests, and the run holds the lock all the while.
  if (requests * MINUTE < per) {
    throw new AcmakeError("bad-input", "must be at least 1/m", { hint: 'raise it, or write "" for no limit' });
  }
  return { requests, per };
});

const variable = v.pipe(v.union([text, v.number(), v.boolean()], "must be a single value"), v.transform(String));

const env = normalized(
  // Checked before the values, whose errors would name the key: in a mistyped line it may hold the secret.
  (input) => (isMapping(input) && Object.keys(input).every((name) => /^[\w.-]+$/.test(name)) ? input : ""),
  v.record(v.string(), v.optional(variable, ""), 'must hold variables\nwrite each on its own line, as "NAME: value"'),
);

const issuer = {
  provider: setting(provider, "The CA: a directory URL, or a name such as letsencrypt or letsencrypt-staging."),
  "ca-bundle": setting(path, "A PEM file with extra roots for reaching this provider."),
  "rate-limit": setting(rateLimit, "The most requests to send to this provider, such as 7/s or 30/m."),
  account: setting(
    section({
      email: setting(email, "The contact address of a new account."),
      "agree-terms": setting(flag, "Accept this provider's terms of service."),
      eab: setting(
        section({
          kid: v.pipe(text, v.description("The key ID that the CA gave you.")),
          "key-file": v.pipe(path, v.description("A file that holds the MAC key.")),
        }),
        "External account binding, for a CA that asks for it.",
      ),
    }),
    "The account at this provider.",
  ),
  profile: setting(text, "A certificate profile that the CA offers, such as shortlived."),
  "preferred-profile": setting(
    text,
    "A profile to ask for at the next renewal. The CA's default serves if it lacks this one.",
  ),
  "preferred-chain": setting(text, "The name of the issuer at the top of the chain to use."),
};

const fallback = normalized(
  (input) => (typeof input === "string" ? { provider: input } : input),
  section({ ...issuer, provider: v.pipe(parsed(text, resolveProvider), v.description("The CA: a URL or a name.")) }),
);

const key = section({
  type: setting(keyType, "The type of new keys. By default that of the certificate being replaced, else ecdsa."),
  "ecdsa-curve": setting(curve, "The curve of new ECDSA keys."),
  "rsa-size": setting(integer, "The size of new RSA keys in bits, from 2048 to 4096."),
  id: setting(
    v.pipe(text, v.regex(/^(?:[a-z2-7]{52})?$/, "must be the 52-character name of a directory in keys/")),
    "Always use this key from keys/.",
  ),
  reuse: setting(flag, "Keep the key when renewing."),
});

const dns = normalized((input) => {
  if (!isMapping(input) || typeof input.provider !== "string") return notList(input);
  // An empty value takes away what the same provider has in conf/target, such as a zone.
  const own = Object.entries(input).map(([key, value]) => [key, value === "" ? undefined : value]);
  return { ...Object.fromEntries(own), provider: input.provider.trim().toLowerCase() };
}, dnsSchema);

/** A path may have spaces, so one string is split only where another path begins. */
const paths = normalized((input) => (typeof input === "string" ? input.split(/[\s,]+(?=\/)/) : input), many(path));

const challengeKeys = {
  types: setting(
    challengeTypes,
    "The challenge types that may be used, best first. The newer DNS types must be listed.",
  ),
  "webroot-paths": setting(paths, "Directories that a web server serves as /.well-known/acme-challenge."),
  "http-ports": setting(words(port), "Further ports or addresses at which to answer http-01."),
  "http-self-test": setting(flag, "Fetch each http-01 challenge before asking the CA to. On by default."),
  "tls-alpn-ports": setting(words(port), "Ports or addresses besides 443 at which to answer tls-alpn-01."),
  env: setting(env, "Environment variables for hooks. They add to those of conf/target."),
  hooks: setting(words(text), "Only these hooks get challenge events."),
  "parallel-hooks": setting(flag, "Let several challenge hooks run at once."),
  dns: setting(dns, "How DNS records are published and checked."),
};

const byName = normalized(
  notList,
  v.pipe(
    v.record(
      v.pipe(
        v.string(),
        v.check(
          (key) => toName(key) !== undefined,
          "must be one hostname, wildcard or IP address\ngive each its own entry",
        ),
      ),
      section(challengeKeys),
      'must hold an entry for each name\nwrite them as "*.example.org": {dns: {provider: …}}',
    ),
    v.check(
      (entries) => new Set(Object.keys(entries).map(toName)).size === Object.keys(entries).length,
      "has one name twice, in different spellings\njoin the two entries",
    ),
  ),
);

const challenge = section({
  ...challengeKeys,
  "by-name": setting(byName, "Other challenge settings for some names. A wildcard also stands for all names below it."),
});

const install = section({
  path: v.pipe(
    path,
    v.check((file) => !file.endsWith("/"), "must name a file, not a directory"),
    v.description("Where the copy goes."),
  ),
  contents: v.pipe(
    words(oneOf(["privkey", "cert", "chain", "fullchain"], { key: "privkey" })),
    v.nonEmpty("must name at least one of privkey, cert, chain and fullchain"),
    v.description("What the file holds, in this order."),
  ),
  owner: setting(textOrNumber, "A user's name or number."),
  group: setting(textOrNumber, "A group's name or number."),
  mode: setting(mode, "The file's mode, in octal."),
});

const serverAddress = parsed(textOrNumber, (input) => {
  const { host: written = "localhost", port } = toAddress(input) ?? {};
  const host = toName(written);
  if (host && port) return { host, port };
  const [, bare] = /^(?:https:\/\/)?([\w-]+(?:\.[\w-]+)+)\/?$/i.exec(input) ?? [];
  let hint = 'write it as 127.0.0.1:443, mail.example.com:25 or "[::1]:443"';
  if (bare) hint = `did you mean ${bare}:443?`;
  if (/^(?:false|no|off|none|0)$/i.test(input)) hint = 'to turn the look off, write "verify: []"';
  throw new AcmakeError("bad-input", "must be a host and a port from 1 to 65535", { hint });
});

const server = normalized(
  // A mapping that lacks the address, as "host: 443" does, is then shown how to write one.
  (input) => (isMapping(input) ? { address: "?", ...input } : typeof input === "string" ? { address: input } : input),
  section({
    address: v.pipe(serverAddress, v.description("HOST:PORT, or [IPV6]:PORT.")),
    starttls: setting(
      oneOf(MAIL_PROTOCOLS, { pop: "pop3", submission: "smtp" }),
      "The protocol in which to ask for TLS. Ports 25, 587, 143 and 110 imply theirs.",
    ),
  }),
);

export const targetSchema = v.object({
  satisfy: setting(
    section({
      names: setting(names, "Hostnames, wildcards and IP addresses. By default the name of the file."),
      margin: setting(days, "Renew this many days before expiry."),
      key: setting(
        section({ type: setting(keyType, "A certificate with another type of key is replaced.") }),
        "What the certificate's key must be.",
      ),
    }),
    "What a certificate must have to satisfy this target.",
  ),
  label: setting(label, "Links are named live/NAME:LABEL, so that one name can have several certificates."),
  priority: setting(integer, "Where targets share a name, the one with the highest priority gets it."),
  request: setting(
    section({
      names: setting(names, "The names to order, if they are more than satisfy.names."),
      ...issuer,
      fallback: setting(many(fallback), "Providers to try in turn when the first is down or rate-limited."),
      key: setting(key, "The key of a new certificate."),
      csr: setting(path, "A certificate request, for a key that is held elsewhere."),
      placeholder: setting(flag, "Link a self-signed certificate until the first real one arrives."),
      "ocsp-must-staple": setting(flag, "Ask for the OCSP Must-Staple extension."),
      challenge: setting(challenge, "How control of the names is proved."),
    }),
    "How a new certificate is obtained.",
  ),
  install: setting(many(install), "Copies that are kept in step with live/."),
  verify: setting(
    words(server, "servers"),
    "Servers that must present the certificate. By default this machine's own are looked at; [] turns the look off.",
  ),
  names: setting(names, "The old spelling of satisfy.names."),
  provider: setting(provider, "The old spelling of request.provider."),
});

export type TargetFile = v.InferOutput<typeof targetSchema>;
