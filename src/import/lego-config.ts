// lego 5's configuration file, in which a certificate names an account and a challenge, and an account a server.
import { existsSync } from "node:fs";
import { basename, dirname, isAbsolute, join, resolve } from "node:path";
import { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { readBytes, unlessUnreadable } from "../base/read.ts";
import { parseCsr } from "../pki/x509.ts";
import type { Changes } from "../target/edit.ts";
import { parseNames } from "../target/name-list.ts";
import { DEFAULT_PROVIDER, PROVIDERS, resolveProvider } from "../target/providers.ts";
import { isMapping, type Mapping, readYaml, type Yaml } from "../target/yaml.ts";
import { challengeTypes, fixedWait, keyKind, webroots } from "./equivalents.ts";
import { readRequired } from "./found.ts";
import { dnsProvider } from "./lego-dns.ts";
import { HINTS, reportOmitted } from "./omissions.ts";
import { type Guide, Settings } from "./settings.ts";

/** The directory URLs that lego has short codes for. */
export const SERVERS: ReadonlyMap<string, string> = new Map([
  ...[...PROVIDERS].map(([name, url]) => [name.replace("google", "googletrust"), url] as const),
  ["actalis", "https://acme-api.actalis.com/acme/directory"],
  ["digicert", "https://one.digicert.com/mpki/api/v1/acme/v2/directory"],
  ["freessl", "https://acmepro.freessl.cn/v2/DV"],
  ["globalsign", "https://emea.acme.atlas.globalsign.com/directory"],
  ["litessl", "https://acme.litessl.com/acme/v2/directory"],
  ["peeringhub", "https://stica.peeringhub.io/acme"],
  ["sectigo", "https://acme.sectigo.com/v2/DV"],
  ["sectigoev", "https://acme.sectigo.com/v2/EV"],
  ["sectigoov", "https://acme.sectigo.com/v2/OV"],
  ["sslcomecc", "https://acme.ssl.com/sslcom-dv-ecc"],
  ["sslcomrsa", "https://acme.ssl.com/sslcom-dv-rsa"],
]);

const GUIDE: Guide = {
  needless: [
    // Every switch is off by default.
    /.+\.(?:tlsSkipVerify|enableCommonName|noBundle|alwaysDeactivateAuthorizations|disable\w*)=(?:false|no|off)/i,
    // Defaults, which lego writes out in its backup of the file.
    /userAgent=lego-cli\/.*|.+\.overallRequestLimit=18|hooks\.\w+\.timeout=2m0s/,
    // What acmake does anyway.
    /.+\.proxyHeader=host/i,
  ],
  hints: [
    [/hooks\.(pre|post)\..+/, HINTS.prePostHook],
    [/hooks\..+/, HINTS.hook],
    [/.+\.eab\.\w+/, HINTS.eab],
    [/.+\.pfx\.\w+/, HINTS.pkcs],
    [/.+\.not(?:Before|After)/, HINTS.dates],
    [/.+\.renew\.days/, HINTS.margin],
    [/.+\.renew\.ari\.\w+/, HINTS.renewalInfo],
    [/.+\.keyType/, HINTS.key],
    [/.+\.tlsSkipVerify/, HINTS.trust],
    [/.+\.noBundle/, "live/NAME/cert is the certificate without its issuers"],
    [/.+\.enableCommonName/, "acmake asks for a common name whenever a name fits in one"],
    [/.+\.http\.webroot/, HINTS.relative],
    [/.+\.http\.(?:memcachedHosts|s3Bucket)/, "have a challenge hook publish the tokens there; see docs/hooks.md"],
    [/.+\.http\.proxyHeader/, "acmake answers whatever the Host header says; run: acmake check"],
    [/.+\.dnsPersist\..+/, "acmake takes the record that is there for this account; run: acmake check"],
    [/networkStack/, HINTS.families],
    [/userAgent|log\.\w+|.+\.(?:(?:http|cert|dns)Timeout|(?:http|tls)\.delay)/, HINTS.nothing],
    [/.+\.(?:disableRandomSleep|alwaysDeactivateAuthorizations)/, HINTS.nothing],
  ],
};

const NAMES = [".lego.yml", ".lego.yaml"];
/** The configuration of lego's last good run, which it leaves in its storage wherever the file itself is. */
const BACKUP = ".lego.bck.yaml";
const DEFAULT_ACCOUNT = "noemail@example.com";

export interface LegoConfig {
  values: Mapping;
  /** The same, by dotted name. */
  settings: Settings;
  /** The directory that lego runs in, where relative paths start; if that is known. */
  base: string | undefined;
  isBackup: boolean;
  /** The entries that have been read, such as accounts.ID. */
  used: Set<string>;
}

interface ConfiguredAccount {
  id: string;
  provider: string;
  /** The default for its certificates. */
  keyType: string | undefined;
  keys: Changes;
}

/** `given` is the configuration file, the directory that lego runs in, or its storage. */
export function locate(given: string, isFile: boolean): { storage: string; config: LegoConfig | undefined } {
  const configIn = (directory: string): string | undefined =>
    NAMES.map((name) => join(directory, name)).find(existsSync);
  const isStorage = (directory: string): boolean => existsSync(join(directory, "accounts"));
  const file = isFile ? given : configIn(given);
  if (file) {
    const config = readConfig(file, basename(file) === BACKUP ? undefined : dirname(file));
    // With --config, lego may run in another directory than the file's.
    const readings = [config, { ...config, base: process.cwd() }].map((each) => ({
      storage: storageOf(each),
      config: each,
    }));
    // A file that lies in a storage is for that one, though it may know it by its path in a container.
    const candidates = [{ storage: dirname(file), config }, ...readings];
    return candidates.find(({ storage }) => isStorage(storage)) ?? { storage: storageOf(config), config };
  }
  const storage = !isStorage(given) && isStorage(join(given, ".lego")) ? join(given, ".lego") : given;
  for (const directory of [dirname(storage), process.cwd()]) {
    const beside = configIn(directory);
    if (beside && storageNamedIn(beside) === storage) return { storage, config: readConfig(beside, directory) };
  }
  const backup = join(storage, BACKUP);
  return { storage, config: existsSync(backup) ? readConfig(backup, undefined) : undefined };
}

const storageOf = ({ base = "/", settings }: LegoConfig): string => resolve(base, settings.peek("storage") ?? ".lego");

/** Whatever else is wrong with the file, which may be about another storage. */
function storageNamedIn(file: string): string {
  const { storage } = unlessUnreadable(() => readYaml(file, readRequired(file)).values) ?? {};
  return resolve(dirname(file), typeof storage === "string" && storage ? storage : ".lego");
}

function readConfig(path: string, base: string | undefined): LegoConfig {
  const { values } = readYaml(path, readRequired(path));
  const entries = flatten(values);
  const [unfinished] = entries.find(([, value]) => value.startsWith("FIXME: ")) ?? [];
  if (unfinished) {
    throw new AcmakeError("bad-input", `${unfinished} is still the FIXME that lego migrate left`, {
      subject: path,
      hint: "fill it in, or move the file away; then import again",
    });
  }
  if (!isMapping(values.certificates)) {
    const hint = "restore it, or move it away; then import again";
    throw new AcmakeError("bad-input", "lists no certificates, so lego would refuse it too", { subject: path, hint });
  }
  const settings = new Settings(path, entries);
  settings.take("storage");
  return { values, settings, base, isBackup: basename(path) === BACKUP, used: new Set() };
}

/** Each value by its dotted name, a list as its items with commas between them. */
export function flatten(value: unknown, name = ""): [string, string][] {
  if (!isMapping(value)) return [[name, String(value ?? "")]];
  return Object.entries(value).flatMap(([key, inner]) => flatten(inner, name ? `${name}.${key}` : key));
}

const at = (value: Yaml, key: string): Yaml => (isMapping(value) ? value[key] : undefined);

export function idsIn({ values }: LegoConfig, section: string): string[] {
  return isMapping(values[section]) ? Object.keys(values[section]) : [];
}

export function reportRest(config: LegoConfig, report: Report): void {
  const { values, settings, used } = config;
  for (const section of ["servers", "accounts", "challenges", "certificates"]) {
    for (const id of idsIn(config, section).filter((each) => !used.has(`${section}.${each}`))) {
      for (const [name] of flatten(at(values[section], id), `${section}.${id}`)) settings.take(name);
      // A certificate that was not read has had its error.
      if (section === "certificates") continue;
      reportOmitted(report, settings.path, `${section}.${id}`, HINTS.unused);
    }
  }
  settings.reportRest(GUIDE, report);
}

const isOn = (value: string | undefined): true | undefined => /^(?:true|y|yes|on)$/i.test(value ?? "") || undefined;

/** The entry that a certificate names, or else the only one there is. */
function reference(config: LegoConfig, certificate: string, kind: "account" | "challenge", builtIn: string[]): string {
  const [ids, name] = [idsIn(config, `${kind}s`), `certificates.${certificate}.${kind}`];
  const implied = ids.length === 1 ? ids[0] : ids.length === 0 && kind === "account" ? DEFAULT_ACCOUNT : undefined;
  const id = config.settings.take(name) ?? implied;
  if (id !== undefined && [...ids, ...builtIn].includes(id)) return id;
  throw new AcmakeError("bad-input", `${name} must name one of the file's ${kind}s`);
}

export function configuredAccount(config: LegoConfig, id: string): ConfiguredAccount {
  const { settings } = config;
  const take = (key: string): string | undefined => settings.take(`accounts.${id}.${key}`);
  const server = take("server") ?? DEFAULT_PROVIDER;
  config.used.add(`accounts.${id}`).add(`servers.${server}`);
  const keyType = settings.peek(`accounts.${id}.keyType`);
  if (keyKind(keyType ?? "")) take("keyType");
  const limit = `servers.${server}.overallRequestLimit`;
  const hasLimit = Number(settings.peek(limit)) > 0 && settings.peek(limit) !== "18";
  return {
    id,
    provider: resolveProvider(settings.take(`servers.${server}.url`) ?? SERVERS.get(server.toLowerCase()) ?? server),
    keyType,
    keys: {
      "request.account.email": take("email"),
      "request.account.agree-terms": isOn(take("acceptsTermsOfService")),
      "request.rate-limit": hasLimit ? `${settings.take(limit)}/s` : undefined,
    },
  };
}

interface ConfiguredCertificate {
  names: string[];
  account: ConfiguredAccount;
  keys: Changes;
}

export function configuredCertificate(config: LegoConfig, id: string, report: Report): ConfiguredCertificate {
  const { settings } = config;
  const name = (key: string): string => `certificates.${id}.${key}`;
  const take = (key: string): string | undefined => settings.take(name(key));
  const account = configuredAccount(config, reference(config, id, "account", [DEFAULT_ACCOUNT]));
  const challenge = reference(config, id, "challenge", ["http-01", "tls-alpn-01", "dns-persist-01"]);
  const request = requestOf(config, name("csr"));
  const [reuse, staples] = [isOn(take("renew.reuseKey")), isOn(take("mustStaple"))];
  const kind = keyKind(settings.peek(name("keyType")) ?? account.keyType ?? "EC256");
  if (kind || request) take("keyType");
  const days = settings.peek(name("renew.days"));
  if (days === "0") take("renew.days");
  const key = { ...kind, "request.key.reuse": reuse, "request.ocsp-must-staple": staples };
  const names = request?.names ?? parseNames([take("domains") ?? ""]);
  config.used.add(`certificates.${id}`).add(`challenges.${challenge}`);
  return {
    names,
    account,
    keys: {
      ...account.keys,
      "request.profile": take("profile"),
      "request.preferred-chain": take("preferredChain"),
      "satisfy.margin": Number(days) > 0 ? take("renew.days") : undefined,
      ...(request ? { "request.csr": request.path } : key),
      ...challengeOf(config, challenge, id, report),
    },
  };
}

/** Undefined for a relative path whose start is not known. */
function absolute({ base }: LegoConfig, path: string | undefined): string | undefined {
  return path && (base || isAbsolute(path)) ? resolve(base ?? "/", path) : undefined;
}

function requestOf(config: LegoConfig, name: string): { path: string; names: string[] } | undefined {
  const written = config.settings.take(name);
  if (!written) return undefined;
  const path = absolute(config, written);
  const bytes = path && readBytes(path);
  if (path && bytes) return { path, names: parseCsr(bytes, path).names };
  throw new AcmakeError("bad-input", `${name}: cannot find ${path ?? written}`);
}

/** In the order in which lego tries them. */
const TYPES = { tls: "tls-alpn-01", http: "http-01", dns: "dns-01", dnsPersist: "dns-persist-01" };

function challengeOf(config: LegoConfig, id: string, certificate: string, report: Report): Changes {
  const { values, settings } = config;
  const name = (key: string): string => `challenges.${id}.${key}`;
  const take = (key: string): string | undefined => settings.take(name(key));
  const builtIn: Mapping = Object.fromEntries(Object.entries(TYPES).map(([way, type]) => [type, { [way]: {} }]));
  const has = (way: string): boolean => isMapping(at(at(values.challenges, id) ?? builtIn[id], way));

  const [service, envFile, { path }] = [take("dns.provider"), take("dns.envFile"), settings];
  const locate = (file: string): string => absolute(config, file) ?? file;
  const subject = `${path}: certificates.${certificate}`;
  const provider = service ? dnsProvider({ service, envFile, path, subject, locate }, report) : undefined;
  const types = Object.entries(TYPES).flatMap(([way, type]) => (has(way) ? type : []));
  const webroot = absolute(config, settings.peek(name("http.webroot")));
  if (webroot) take("http.webroot");
  const isLost =
    !webroot && ["webroot", "memcachedHosts", "s3Bucket"].some((key) => settings.peek(name(`http.${key}`)));
  const listener = (way: string, usual: string): string[] | undefined => {
    const address = take(`${way}.address`) ?? usual;
    return address === usual ? undefined : [address];
  };
  const dns = has("dns") ? "dns" : "dnsPersist";
  const wait = take(`${dns}.propagation.wait`);
  const skips = (servers: string): boolean => !!isOn(take(`${dns}.propagation.disable${servers}Nameservers`));
  const [authoritative, recursive] = [!skips("Authoritative"), !skips("Recursive")];
  return {
    ...challengeTypes(types, isLost),
    ...webroots(webroot ? [webroot] : []),
    "request.challenge.http-ports": listener("http", ":80"),
    "request.challenge.tls-alpn-ports": listener("tls", ":443"),
    ...provider,
    "request.challenge.dns.resolvers": take(`${dns}.resolvers`)?.split(","),
    "request.challenge.dns.propagation": authoritative ? undefined : recursive ? "resolvers" : "none",
    ...(wait && /[1-9]/.test(wait) ? fixedWait(wait) : {}),
  };
}
