// acme.sh keeps account.conf, a directory under ca/ for each CA, and one for each certificate with its NAME.conf.
import { existsSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, isAbsolute, join, resolve } from "node:path";
import { remember } from "../base/collections.ts";
import { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { readDirectory, readText, unlessUnreadable } from "../base/read.ts";
import { shellWord } from "../base/text.ts";
import { DAY } from "../base/time.ts";
import { unwrap } from "../challenge/dns/acme-sh/env-file.ts";
import { certificateFacts, issuerName } from "../pki/certificate.ts";
import type { Changes } from "../target/edit.ts";
import { parseNames } from "../target/name-list.ts";
import { DEFAULT_PROVIDER, knownProvider, resolveProvider } from "../target/providers.ts";
import type { Mapping } from "../target/yaml.ts";
import { challengeOf } from "./acme-sh-challenge.ts";
import { firstAddress, keyKind } from "./equivalents.ts";
import {
  type Found,
  type FoundAccount,
  type IssuedCertificate,
  type Lineage,
  pathsIn,
  readEach,
  readIfThere,
  readIssued,
  readKeyFile,
  type Source,
  tryRead,
} from "./found.ts";
import { HINTS, reportNoAccount, reportOmitted } from "./omissions.ts";
import { type Guide, Settings } from "./settings.ts";
import { readScript } from "./shell-config.ts";

/** For all three kinds of file, since acme.sh runs them in one shell. */
const GUIDE: Guide = {
  needless: [
    // Its word for "not set".
    /Le_\w+=no/,
    // Its records of orders, renewals, accounts and its own installation.
    /Le_(?:Link(?:Cert|Issuer|Order)|OrderFinalize|Vlist)|ORDER_FINALIZE/,
    /Le_(?:CertCreate|NextRenew|DeploySuccess|InstallCertSuccess)Time(?:Str)?/,
    /ACCOUNT_(?:URL|KEY_HASH|THUMBPRINT|JSON_PATH)|CA_KEY_HASH|UPGRADE_HASH|USER_PATH/,
  ],
  hints: [
    [/Le_(?:Pre|Post)Hook/, HINTS.prePostHook],
    [/Le_(?:RenewHook|ReloadCmd|DeployHook)|(?:SAVED_)?DEPLOY_\w+|Le_Deploy_\w+/, HINTS.hook],
    [/Le_(?:PFX|PKCS8)Password/, HINTS.pkcs],
    [/Le_Valid_(?:From|To)/, HINTS.dates],
    [/Le_RenewalDays|DEFAULT_RENEW/, HINTS.margin],
    [/Le_Keylength/, HINTS.key],
    [/Le_ExtKeyUse/, "the CA chooses the key usages; to ask for others, set request.profile or request.csr"],
    [/Le_OCSP_Sta[pb]le/, "if the CA still offers Must-Staple, set request.ocsp-must-staple"],
    [/Le_Listen_V[46]|ACME_USE_IPV[46]_REQUESTS/, HINTS.families],
    [/Le_Insecure|HTTPS_INSECURE|CA_PATH|CA_BUNDLE/, HINTS.trust],
    [/CA_EAB_\w+/, HINTS.eab],
    [/ACCOUNT_EMAIL|CA_EMAIL/, "an imported account keeps its contacts; for a new one, set request.account.email"],
    [/DEFAULT_ACME_SERVER/, "to order new certificates there, set request.provider in conf/target"],
    [/NO_ARI/, HINTS.renewalInfo],
    [/NOTIFY_\w+|(?:SAVED_)?(?:MAIL|SMTP|SLACK|NTFY|TELEGRAM)_\w+/, "set up conf/alerts; see docs/alerts.md"],
    [
      /LOG_(?:FILE|LEVEL)|SYS_LOG|NO_TIMESTAMP|AUTO_UPGRADE|USER_AGENT|ACME_USE_WGET|(?:ACME_)?OPENSSL_BIN/,
      HINTS.nothing,
    ],
    [/APACHE_HTTPD_CONF/, HINTS.webroot],
    [/SAVED_\w+/, "no imported DNS set-up uses these; if a script needs them, see docs/dns.md, hooks.md or alerts.md"],
  ],
};

interface Installation {
  /** account.conf */
  config: Settings;
  /** The directories of acme.sh's own files. */
  homes: { program: string; config: string; cas: string; certificates: string };
  /** The CAs that have been read, by directory URL. */
  cas: Map<string, Ca>;
  report: Report;
}

interface Ca {
  /** ca.conf */
  settings: Settings;
  keyFile: string | undefined;
  account: FoundAccount | undefined;
}

export function readAcmeSh({ directory, report }: Source): Found {
  const installation = openInstallation(directory, report);
  const { config, homes, cas } = installation;
  const lineages = readEach(pathsIn(homes.certificates), report, (home) => readLineage(installation, home));

  const server = config.peek("DEFAULT_ACME_SERVER");
  if (server) {
    tryRead(config.path, report, () => caAt(installation, server));
    // The import makes the default of a CA that is the only one.
    if (cas.size === 1 && lineages.length > 0) config.take("DEFAULT_ACME_SERVER");
  }
  reportOtherAccounts(installation);
  for (const { settings } of cas.values()) settings.reportRest(GUIDE, report);
  config.reportRest(GUIDE, report);
  return { accounts: [...cas.values()].flatMap(({ account }) => account ?? []), lineages, homes: Object.values(homes) };
}

function openInstallation(directory: string, report: Report): Installation {
  // --config-home is recorded only in this file for login shells, beside an alias that is of no interest.
  const named = readScript(join(directory, "acme.sh.env"), new Map(), () => {}).assigned.get("LE_CONFIG_HOME");
  const home = named && !existsSync(join(directory, "account.conf")) ? resolve(directory, named) : directory;
  const first = readSettings(join(home, "account.conf"), report);

  /** In a backup, or outside a container, the recorded path may lead nowhere. */
  const pathOf = (settings: Settings, name: string, usual: string): string => {
    const path = resolve(home, settings.take(name) ?? usual);
    if (existsSync(path) || !settings.peek(name)) return path;
    reportOmitted(report, settings.path, `${name}, since ${path} is missing`, "put it there, and import again");
    return resolve(home, usual);
  };
  const moved = pathOf(first, "ACCOUNT_CONF_PATH", first.path);
  const config = moved === first.path ? first : readSettings(moved, report, first.path);
  config.take("ACCOUNT_CONF_PATH");
  const homes = {
    program: directory,
    config: home,
    cas: pathOf(config, "CA_HOME", "ca"),
    certificates: pathOf(config, "CERT_HOME", "."),
  };
  return { config, homes, cas: new Map(), report };
}

/** The variables of `path`, on top of those of the file that led to it. */
function readSettings(path: string, report: Report, first?: string): Settings {
  const known = first ? readScript(first, new Map(), () => {}).assigned : new Map<string, string>();
  const variables = new Map([...known, ...readScript(path, known, report).assigned]);
  return new Settings(
    path,
    [...variables].map(([name, value]) => [name, unwrap(value)]),
  );
}

/** A CA's files are in ca/HOST/PATH, or in ca/HOST for older versions. The oldest had one key for all. */
function caAt({ config, homes, cas, report }: Installation, server: string): Ca {
  const provider = resolveProvider(server);
  return remember(cas, provider, () => {
    const places = [provider, server]
      .flatMap((url) => URL.parse(url) ?? [])
      .flatMap(({ hostname, pathname }) => [join(homes.cas, hostname, pathname), join(homes.cas, hostname)]);
    const find = (name: string): string | undefined => places.map((place) => join(place, name)).find(existsSync);
    const settings = readSettings(find("ca.conf") ?? join(places[0] ?? homes.cas, "ca.conf"), report);
    const named = settings.take("ACCOUNT_KEY_PATH") ?? config.take("ACCOUNT_KEY_PATH");
    const candidates = [named && resolve(homes.config, named), find("account.key"), join(homes.config, "account.key")];
    const keyFile = candidates.find((path) => path && existsSync(path));
    if (!keyFile) reportNoAccount(report, homes.cas, provider);
    const account = keyFile ? tryRead(keyFile, report, () => ({ provider, key: readKeyFile(keyFile) })) : undefined;
    return { settings, keyFile, account };
  });
}

/** The directory's name lacks the CA's port, so its URL is not known for sure. */
function reportOtherAccounts({ homes, cas, report }: Installation): void {
  const used = [...cas.values()].map(({ keyFile }) => keyFile);
  const keysBelow = (directory: string): string[] =>
    (unlessUnreadable(() => readDirectory(directory)) ?? []).flatMap((entry) => {
      const path = join(directory, entry.name);
      if (entry.isDirectory()) return entry.name === "deactivated" ? [] : keysBelow(path);
      return entry.name === "account.key" ? [path] : [];
    });
  for (const path of keysBelow(homes.cas).filter((each) => !used.includes(each))) {
    const hint = `if you need it, run: acmake import-pem-account PROVIDER ${shellWord(path)}`;
    reportOmitted(report, path, "an account that no certificate uses", hint);
  }
}

function readLineage(installation: Installation, home: string): Lineage | undefined {
  const { config, report } = installation;
  const stem = join(home, basename(home).replace(/_ecc$/, ""));
  const path = `${stem}.conf`;
  const omit = (what: string): undefined => void reportOmitted(report, home, what, HINTS.want);
  if (!existsSync(path)) {
    if (existsSync(`${path}.removed`)) return omit("a certificate that was removed from acme.sh");
    if (existsSync(join(home, "fullchain.cer"))) return omit(`a certificate without its ${basename(path)}`);
    return undefined;
  }
  const own = readSettings(path, report);
  // A failed first attempt leaves its settings behind, and acme.sh's cron job passes over them.
  if (!existsSync(`${stem}.cer`) && !own.peek("Le_CertCreateTime")) {
    return omit("a certificate that acme.sh never obtained");
  }

  const domain = own.take("Le_Domain");
  if (!domain) {
    const hint = "restore the file and import again; or run: acmake want NAME";
    throw new AcmakeError("bad-input", "has no Le_Domain, so it was emptied or cut short", { subject: path, hint });
  }
  const written = [domain, ...(own.take("Le_Alt")?.replace(/^no$/, "").split(",") ?? [])];
  const names = parseNames(written);
  const server = own.take("Le_API") ?? unrecordedServer(own, config, report);
  const provider = resolveProvider(server);
  const ca = caAt(installation, server);
  const isRequest = existsSync(`${stem}.csr`) && !existsSync(`${stem}.key`);
  // Revoking a certificate deletes its file.
  const issued = readIfThere(`${stem}.cer`, report, (certificate) =>
    readIssued(isRequest ? undefined : `${stem}.key`, certificate, join(home, "ca.cer")),
  );
  if (isRequest) own.take("Le_Keylength");
  const keys: Changes = {
    ...accountOf(config, ca.settings, report),
    "request.profile": own.take("Le_Certificate_Profile"),
    "request.preferred-chain": chainOf(own, ca.settings, issued, report),
    "satisfy.margin": marginOf(own, issued),
    ...(isRequest ? { "request.csr": `${stem}.csr` } : keyOf(own)),
    ...challengeOf({ own, config, homes: Object.values(installation.homes), report }, written, isRequest),
  };
  const keepsKey = isRequest || (issued !== undefined && keys["request.key.reuse"] === true);
  keys.install = copiesOf(installation, own, stem, keepsKey);
  for (const file of [`${stem}.pfx`, `${stem}.pkcs8`].filter(existsSync)) {
    reportOmitted(report, file, "this form of the certificate or key", HINTS.pkcs);
  }
  if (own.peek("Le_ForceNewDomainKey") === "1" && existsSync(`${stem}.key.next`)) {
    const hint = "if a TLSA record has it, run acmake import-key on it and set request.key.id; see docs/keys.md";
    reportOmitted(report, `${stem}.key.next`, "the key that acme.sh made for the next renewal", hint);
  }
  own.reportRest(GUIDE, report);
  return { origin: path, names, provider, account: ca.account, issued, keys };
}

/** The versions that did not record the CA are older than the default of ZeroSSL. */
function unrecordedServer(own: Settings, config: Settings, report: Report): string {
  const server =
    knownProvider(own.peek("Le_LinkCert") ?? "")?.directory ?? config.peek("DEFAULT_ACME_SERVER") ?? DEFAULT_PROVIDER;
  const message = `has no Le_API, so its CA is taken to be ${resolveProvider(server)}`;
  report({ type: "warning", subject: own.path, message, hint: "if it is another, change request.provider" });
  return server;
}

function accountOf(config: Settings, ca: Settings, report: Report): Changes {
  const [general, own] = [config.take("ACCOUNT_EMAIL"), ca.take("CA_EMAIL")];
  const bundle = config.peek("CA_BUNDLE") ?? "";
  return {
    "request.account.email": firstAddress(own ?? general, (own ? ca : config).path, report),
    "request.ca-bundle": isAbsolute(bundle) && existsSync(bundle) ? config.take("CA_BUNDLE") : undefined,
  };
}

/** acme.sh takes any part of the top issuer's name, in any case. A target needs all of it, which the chain shows. */
function chainOf(
  own: Settings,
  ca: Settings,
  issued: IssuedCertificate | undefined,
  report: Report,
): string | undefined {
  const usual = ca.take("DEFAULT_PREFERRED_CHAIN");
  const part = own.take("Le_Preferred_Chain") ?? usual;
  if (!part) return undefined;
  const top = issued && issuerName(issued.chain.at(-1) ?? issued.chain[0]);
  if (top?.toLowerCase().includes(part.trim().toLowerCase())) return top;
  const name = own.peek("Le_Preferred_Chain") ? "Le_Preferred_Chain" : "DEFAULT_PREFERRED_CHAIN";
  const hint = "if the CA offers that chain, set request.preferred-chain to the whole name of its top issuer";
  return void reportOmitted(report, own.path, `${name}, which matches no chain that it has now`, hint);
}

/** Le_RenewalDays counts from issuance, or back from expiry if it is negative. */
function marginOf(own: Settings, issued: IssuedCertificate | undefined): number | undefined {
  const days = Number(own.peek("Le_RenewalDays"));
  const facts = issued && certificateFacts(issued.chain[0]);
  const lifetime = facts ? Math.round((facts.notAfter - facts.notBefore) / DAY) : Number.NaN;
  const margin = days < 0 ? -days : lifetime - days;
  return margin > 0 && own.take("Le_RenewalDays") ? margin : undefined;
}

function keyOf(own: Settings): Changes {
  // acme.sh keeps a certificate's key unless told otherwise, and a pin or a TLSA record may rely on that.
  const reuse = own.take("Le_ForceNewDomainKey") !== "1";
  const kind = keyKind(own.peek("Le_Keylength") ?? "2048");
  if (kind) own.take("Le_Keylength");
  return {
    ...kind,
    "request.key.reuse": reuse || undefined,
    "request.ocsp-must-staple": own.take("Le_OCSP_Staple") === "1" || undefined,
  };
}

/** A file that acme.sh can install. */
interface Part {
  setting: string;
  /** What `install` calls it. */
  name: string;
  file: string;
}

/** acme.sh writes into each installed copy, which so keeps its owner and mode. */
function copiesOf(installation: Installation, own: Settings, stem: string, keepsKey: boolean): Mapping[] | undefined {
  const { report } = installation;
  const parts: Part[] = [
    { setting: "Le_RealCertPath", name: "cert", file: `${stem}.cer` },
    { setting: "Le_RealCACertPath", name: "chain", file: join(dirname(stem), "ca.cer") },
    { setting: "Le_RealKeyPath", name: "privkey", file: `${stem}.key` },
    { setting: "Le_RealFullChainPath", name: "fullchain", file: join(dirname(stem), "fullchain.cer") },
  ];
  const byPath = new Map<string, Part[]>();
  for (const part of parts) {
    const path = own.take(part.setting);
    if (!path || path === "no") continue;
    // Of two parts for one path, the chain follows the certificate, and any other replaces what was there.
    byPath.set(path, [...((part.name === "chain" && byPath.get(path)) || []), part]);
  }
  const omit = (path: string, held: Part[], why: string): void => {
    const hint = "list it under install in the target, or point the server at live/";
    reportOmitted(report, own.path, `the copy at ${path} (${held.at(-1)?.setting}), which ${why}`, hint);
  };
  const copies = [...byPath].filter(([path, held]) => {
    const why = objectionTo(path, held, own.path, installation);
    if (why) omit(path, held, why);
    return !why;
  });
  // No server starts with a new key beside an old certificate, or the other way round.
  if (copies.length < byPath.size && !keepsKey) {
    for (const [path, held] of copies) omit(path, held, "must change together with the others");
    return undefined;
  }
  return copies.length > 0 ? copies.map(([path, held]) => installEntry(realpathSync(path), held, report)) : undefined;
}

/** Why a copy is not taken over. A script may add to one, and a wrong path must not have root replace another file. */
function objectionTo(written: string, held: Part[], settingsFile: string, { homes }: Installation): string | undefined {
  const path = isAbsolute(written) && unlessUnreadable(() => realpathSync(written));
  if (!path) return "was not found";
  const ownDirectories = [...Object.values(homes), dirname(settingsFile)].filter(existsSync);
  if (ownDirectories.some((home) => path.startsWith(`${realpathSync(home)}/`))) return "is among acme.sh's own files";
  // A user who runs acme.sh chooses both the path and what it is compared with.
  if (![0, statSync(path).uid].includes(statSync(settingsFile).uid)) return "is not owned by acme.sh's user";
  const textOf = (...files: string[]): string =>
    files.map((file) => unlessUnreadable(() => readText(file))?.replace(/\s/g, "")).join("");
  const text = textOf(path);
  return text && text === textOf(...held.map(({ file }) => file)) ? undefined : "is not as acme.sh wrote it";
}

function installEntry(path: string, held: Part[], report: Report): Mapping {
  const { uid, gid, mode } = statSync(path);
  const contents = held.map(({ name }) => name);
  if (contents.includes("privkey") && mode & 0o004) {
    const message = "its mode lets every user read this key, and acmake keeps that mode";
    report({ type: "warning", subject: path, message, hint: "narrow mode under install in the target" });
  }
  return { path, contents, owner: `${uid}`, group: `${gid}`, mode: (mode & 0o777).toString(8).padStart(4, "0") };
}
