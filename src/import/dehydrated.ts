import { existsSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { unique } from "../base/collections.ts";
import { AcmakeError, asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { readText, unlessUnreadable } from "../base/read.ts";
import { certificateFacts } from "../pki/certificate.ts";
import type { Changes } from "../target/edit.ts";
import { parseNameLines } from "../target/name-list.ts";
import { DEFAULT_PROVIDER, resolveProvider } from "../target/providers.ts";
import type { Mapping } from "../target/yaml.ts";
import { challengeTypes, dnsScript, firstAddress } from "./equivalents.ts";
import {
  directoriesIn,
  type Found,
  type FoundAccount,
  type IssuedCertificate,
  type Lineage,
  pathsIn,
  readEach,
  readIfThere,
  readKeyFile,
  readPemFiles,
  type Source,
  tryRead,
} from "./found.ts";
import { HINTS, reportNoAccount, reportOmitted } from "./omissions.ts";
import { type Guide, Settings } from "./settings.ts";
import { readScript, type Variables } from "./shell-config.ts";

/** Where dehydrated looks for its config, in this order. */
const HOMES = ["/etc/dehydrated", "/usr/local/etc/dehydrated"] as const;

export const dehydratedHome = (): string => HOMES.find((home) => existsSync(join(home, "config"))) ?? HOMES[0];

const GUIDE: Guide = {
  needless: [
    // dehydrated's own files and tools.
    /LOCKFILE|CHAINCACHE|ALPNCERTDIR|AUTO_CLEANUP(_DELETE)?|OPENSSL|API/,
    // These count only when an account is made.
    /ACCOUNT_KEYSIZE|ACCOUNT_KEY_ALGO|LICENSE/,
    // acmake has its own deadlines, and always goes on after a failure.
    /ORDER_TIMEOUT|VALIDATION_TIMEOUT|KEEP_GOING/,
    // A hook that takes many challenges in one call takes one, too.
    /HOOK_CHAIN/,
    // Turned off, or of use only with one that is listed.
    /(OCSP_FETCH|PRIVATE_KEY_ROLLOVER)=no|OCSP_DAYS/,
  ],
  hints: [
    [/OCSP_FETCH/, "acmake writes no ocsp.der; take it out of the server's configuration"],
    [/PRIVATE_KEY_ROLLOVER/, "acmake makes no key ahead of time; if the key is pinned, set request.key.reuse"],
    [/DEHYDRATED_(USER|GROUP)/, "acmake and its scripts run as whoever starts it; for other readers, see conf/perm"],
    [/CURL_OPTS|IP_VERSION/, "for a private root or a proxy, see docs/certificate-authorities.md"],
    [/OPENSSL_CNF/, "for a request with special contents, set request.csr"],
    [/EAB_KID|EAB_HMAC_KEY/, HINTS.eab],
    // These are left over only if there is no certificate.
    [/WELLKNOWN|CHALLENGETYPE|HOOK|KEY_ALGO|KEYSIZE|PRIVATE_KEY_RENEW|RENEW_DAYS/, HINTS.unused],
    [/ACME_PROFILE|PREFERRED_CHAIN|OCSP_MUST_STAPLE/, HINTS.unused],
    [/.*/, "if dehydrated's HOOK needs it to publish DNS records, add it to request.challenge.env"],
  ],
};

/** dehydrated's names for CAs, where acmake's differ. */
const PRESETS = new Map([
  ["letsencrypt-test", "letsencrypt-staging"],
  ["google-test", "google-staging"],
  ["buypass", "https://api.buypass.com/acme/directory"],
  ["buypass-test", "https://api.test4.buypass.no/acme/directory"],
]);

/** Files of variables, of which each later one overrides those before. */
class Config {
  readonly #files: Settings[];
  readonly #variables: Variables;

  constructor(variables: Variables, files: Settings[] = []) {
    this.#variables = variables;
    this.#files = files;
  }

  with(path: string, report: Report): Config {
    const { assigned, used, exported } = readScript(path, this.#variables, report);
    const file = new Settings(path, assigned);
    const next = new Config(new Map([...this.#variables, ...assigned]), [...this.#files, file]);
    // A variable that only goes into others is carried over with them.
    for (const name of used) if (!exported.has(name)) next.take(name);
    return next;
  }

  take(name: string): string | undefined {
    for (const file of this.#files) file.take(name);
    return this.#variables.get(name) || undefined;
  }

  /** The file that has the last word on a variable. */
  fileOf(name: string): string | undefined {
    return this.#files.findLast((file) => file.peek(name))?.path;
  }

  /** Of the files that `base` does not have. */
  reportRest(report: Report, base?: Config): void {
    for (const file of this.#files.slice(base ? base.#files.length : 0)) file.reportRest(GUIDE, report);
  }
}

export function readDehydrated({ directory: given, report }: Source): Found {
  // dehydrated's --config takes a file of any name.
  const isFile = statSync(given).isFile();
  const [directory, file] = isFile ? [dirname(given), given] : [given, configFileOf(given)];
  const main = readConfig(file, report);
  const base = resolve(directory, main.take("BASEDIR") ?? "");
  if (!existsSync(base)) {
    const hint = "if the directory was moved, correct BASEDIR in a copy of it, and import that";
    throw new AcmakeError("bad-input", `BASEDIR is ${base}, which does not exist`, { subject: file, hint });
  }
  const pathOf = (from: Config, name: string, usual: string): string =>
    resolve(directory, from.take(name) ?? join(base, usual));

  const accountsHome = pathOf(main, "ACCOUNTDIR", "accounts");
  const accounts = readEach(pathsIn(accountsHome), report, (home) => readAccount(home, report));
  const provider = providerOf(main, accounts, file);
  const account = accountAt(provider, accounts, main, base, report);
  const config = account?.home ? main.with(join(account.home, "config"), report) : main;
  const certificates = pathOf(config, "CERTDIR", "certs");
  const ownConfigs = config.take("DOMAINS_D");
  const email = firstAddress(config.take("CONTACT_EMAIL"), file, report);
  const exported = {
    BASEDIR: base,
    CERTDIR: certificates,
    ALPNCERTDIR: pathOf(config, "ALPNCERTDIR", "alpn-certs"),
    ...(existsSync(file) && { CONFIG: file }),
  };

  const readLineage = ({ alias, origin, names }: Line): Lineage | undefined => {
    const home = join(certificates, alias);
    // Revoking a certificate renames its file, so that none is found.
    const issued = readIfThere(join(home, "cert.pem"), report, () => readPemFiles((kind) => join(home, `${kind}.pem`)));
    const wanted = names ?? (issued && certificateFacts(issued.chain[0]).names);
    if (!wanted?.length)
      return void reportOmitted(report, home, "this certificate, which is revoked or missing", HINTS.want);
    const own = config.with(ownConfigs ? resolve(directory, ownConfigs, alias) : join(home, "config"), report);
    const keys = {
      "request.account.email": email,
      ...keysOf(own, issued),
      ...challengeOf(own, directory, exported, origin, report),
    };
    own.reportRest(report, config);
    return { origin, names: wanted, provider, account, issued, keys };
  };

  const homes = directoriesIn(certificates, report);
  // Without the list, as when dehydrated is given its names by --domain, the certificates are all there is to go by.
  const lines =
    readLines(pathOf(config, "DOMAINS_TXT", "domains.txt"), report) ??
    homes.map((home): Line => ({ alias: basename(home), origin: home }));
  const lineages = lines.flatMap((line) => tryRead(line.origin, report, () => readLineage(line)) ?? []);

  const listed = new Set(lines.map(({ alias }) => alias.split("/")[0]));
  for (const home of homes.filter((each) => !listed.has(basename(each)))) {
    const what = "this certificate, which domains.txt does not list";
    reportOmitted(report, home, what, "if it is needed, list it and import again");
  }
  if (lineages.length > 0 && !existsSync(file)) {
    const hint = "if it has one elsewhere, import that file; otherwise check the new targets";
    report({ type: "warning", subject: file, message: "no such file, so dehydrated's defaults are assumed", hint });
  }
  if (!account && lineages.some(({ issued }) => issued)) reportNoAccount(report, directory, provider);
  config.reportRest(report);
  // A config of another name may lie anywhere.
  const own = [base, accountsHome, certificates, ...(basename(file) === "config" ? [dirname(file)] : [])];
  return { accounts: account ? [...accounts, account] : accounts, lineages, homes: own };
}

/** Debian keeps the config in /etc and the rest in /var/lib, and people name either. */
function configFileOf(directory: string): string {
  const own = join(directory, "config");
  const leadsHere = (file: string): boolean =>
    unlessUnreadable(() => resolve(readConfig(file, () => {}).take("BASEDIR") ?? "/")) === directory;
  return existsSync(own) ? own : (HOMES.map((home) => join(home, "config")).find(leadsHere) ?? own);
}

function readConfig(file: string, report: Report): Config {
  const main = new Config(new Map([["BASEDIR", dirname(file)]])).with(file, report);
  const named = main.take("CONFIG_D");
  const more = named && resolve(dirname(file), named);
  if (more && !existsSync(more)) reportOmitted(report, file, `CONFIG_D, as ${more} does not exist`, HINTS.compare);
  const files = more ? pathsIn(more).filter((path) => /\/[^./][^/]*\.sh$/.test(path)) : [];
  return files.reduce((config, path) => config.with(path, report), main);
}

/** A certificate that dehydrated keeps. */
interface Line {
  origin: string;
  /** The name of its directory. */
  alias: string;
  names?: string[];
}

/** Those of domains.txt and of domains.txt.d/. Undefined if there is no such file. */
function readLines(file: string, report: Report): Line[] | undefined {
  const files = [file, ...pathsIn(`${file}.d`).filter((path) => /\/[^./][^/]*\.txt$/.test(path))].filter(existsSync);
  if (files.length === 0) return undefined;
  return readEach(files, report, (path) => {
    // An address is written ip:ADDRESS. If it comes first, its directory has that prefix too.
    const text = (readText(path) ?? "")
      .replace(/^[ \t]*(ip:\S+)(?!.*>)/gim, ">$1 $1")
      .replace(/(?<=^|\s)(?<!> *)ip:/gim, "");
    return parseNameLines(path, text, report).map(({ alias, origin, names }) => ({
      origin,
      names,
      // An alias may name a directory further down, but none above.
      alias: alias?.toLowerCase().replace(/^(?:.*\.\.)?\/+/, "") ?? names[0],
    }));
  }).flat();
}

interface Account extends FoundAccount {
  /** Its directory, and the CA's URL as that spells it. */
  home?: string;
  url?: string;
}

/** The directory is named for the CA's URL, in base64url. Its JSON files need nothing: the CA has what they hold. */
function readAccount(home: string, report: Report): Account | undefined {
  const keyFile = join(home, "account_key.pem");
  if (!existsSync(keyFile)) return undefined;
  if (existsSync(join(home, "deactivated"))) {
    reportOmitted(report, home, "this account, which is deactivated", "acmake registers another when it needs one");
    return undefined;
  }
  const url = Buffer.from(basename(home), "base64url").toString().trim();
  return { provider: resolveProvider(url), key: readKeyFile(keyFile), home, url };
}

/** Where a CA has no account yet, dehydrated takes that of OLDCA, or else the key that its first versions kept. */
function accountAt(
  provider: string,
  accounts: Account[],
  config: Config,
  base: string,
  report: Report,
): Account | undefined {
  const former = config.take("OLDCA");
  const oldest = join(base, "private_key.pem");
  // Let's Encrypt's two URLs are one provider, and may each have an account.
  const account =
    accounts.find(({ url }) => url === provider) ??
    accounts.find((each) => each.provider === provider) ??
    accounts.find(({ url }) => url === former) ??
    readIfThere(oldest, report, () => ({ key: readKeyFile(oldest) }));
  return account && { ...account, provider };
}

/** If the file names no CA, --ca may have: then the only account shows which. */
function providerOf(config: Config, [first, ...others]: Account[], file: string): string {
  const named = config.take("CA");
  if (!named) return first && others.length === 0 ? first.provider : DEFAULT_PROVIDER;
  try {
    return resolveProvider(PRESETS.get(named) ?? named);
  } catch (error) {
    throw asError(error, file);
  }
}

function keysOf(config: Config, issued: IssuedCertificate | undefined): Changes {
  const [algorithm, size] = [config.take("KEY_ALGO"), config.take("KEYSIZE")];
  // dehydrated makes a new key for "yes" and for nothing else.
  const reuse = (config.take("PRIVATE_KEY_RENEW") ?? "yes") !== "yes";
  // The default was rsa before version 0.7, so where none is set, the present key shows what is meant.
  const isRsa = (algorithm ?? issued?.key?.asymmetricKeyType) === "rsa";
  const key = isRsa
    ? { "request.key.type": "rsa", "request.key.rsa-size": size }
    : { "request.key.type": algorithm && "ecdsa", "request.key.ecdsa-curve": algorithm };
  return {
    "satisfy.margin": config.take("RENEW_DAYS"),
    "request.profile": config.take("ACME_PROFILE"),
    "request.preferred-chain": config.take("PREFERRED_CHAIN"),
    "request.ocsp-must-staple": config.take("OCSP_MUST_STAPLE") === "yes" || undefined,
    ...key,
    "request.key.reuse": reuse || undefined,
  };
}

/** `exported` are the paths that dehydrated puts in its hook's environment. */
function challengeOf(config: Config, directory: string, exported: Mapping, origin: string, report: Report): Changes {
  const type = config.take("CHALLENGETYPE") ?? "http-01";
  const webroot = resolve(directory, config.take("WELLKNOWN") ?? "/var/www/dehydrated");
  const hook = config.take("HOOK");
  const script = type === "dns-01" ? dnsScript("dehydrated", hook) : undefined;
  if (hook) reportHook(config.fileOf("HOOK") ?? origin, type, report);
  if (type === "http-01") return { ...challengeTypes([type]), "request.challenge.webroot-paths": [webroot] };
  if (hook && script) {
    const env = variablesFor(hook, { ...exported, WELLKNOWN: webroot, CHALLENGETYPE: type }, report);
    return { ...challengeTypes([type]), ...script, "request.challenge.env": env };
  }
  if (type === "dns-persist-01") return challengeTypes([type]);
  const byDns = type.startsWith("dns");
  const hint = byDns ? HINTS.dns : "stop it, and give its port as request.challenge.tls-alpn-ports";
  reportOmitted(report, origin, `what answers ${type} challenges`, hint);
  return challengeTypes([byDns ? "dns-01" : type]);
}

function reportHook(file: string, type: string, report: Report): void {
  if (type === "http-01") {
    const hint = `if it does, write a challenge-http-start hook; otherwise ${HINTS.hook}`;
    reportOmitted(report, file, "HOOK, which may be what answers http-01", hint);
  } else reportOmitted(report, file, `what HOOK does besides answering ${type}`, HINTS.hook);
}

/**
 * Only those that the hook names, as env makes a target a secret, and each value is hidden in what the hook prints.
 * The rest of what dehydrated exports are common words, and so are only listed.
 */
function variablesFor(hook: string, exported: Mapping, report: Report): Mapping | undefined {
  const text = unlessUnreadable(() => readText(hook)) ?? "";
  const names = unique(text.match(/(?<=\$\{?)(?:alias|altnames|COMMAND|KEY_ALGO|PRIVATE_KEY_ROLLOVER)\b/g) ?? []);
  const hint = "if it needs that to publish DNS records, add it to request.challenge.env";
  if (names.length > 0) reportOmitted(report, hook, `${names.join(", ")}, which dehydrated sets for HOOK`, hint);
  const words = new Set(text.match(/\w+/g));
  const used = Object.entries(exported).filter(([name]) => words.has(name));
  return used.length > 0 ? Object.fromEntries(used) : undefined;
}
