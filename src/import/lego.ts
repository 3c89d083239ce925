// lego's storage: accounts/HOST/ID/ and certificates/. Each file is read in the form it has, since lego 4 and 5 may both
// have written to one directory.
import { existsSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { domainToASCII } from "node:url";
import * as v from "valibot";
import { unique } from "../base/collections.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { readText } from "../base/read.ts";
import { abridge } from "../base/text.ts";
import { certificateFacts, parseChain } from "../pki/certificate.ts";
import { knownProvider, resolveProvider } from "../target/providers.ts";
import {
  type Found,
  type FoundAccount,
  type Lineage,
  pathsIn,
  pathsInEach,
  readEach,
  readIfThere,
  readIssued,
  readKeyFile,
  readRequired,
  type Source,
  tryRead,
} from "./found.ts";
import { parseJson } from "./json.ts";
import {
  configuredAccount,
  configuredCertificate,
  flatten,
  idsIn,
  type LegoConfig,
  locate,
  reportRest,
  SERVERS,
} from "./lego-config.ts";
import { HINTS, reportNoAccount, reportOmitted } from "./omissions.ts";
import { type Guide, Settings } from "./settings.ts";

/** For the JSON files of accounts and certificates. */
const GUIDE: Guide = {
  // What the key, the certificate or the CA knows too, and lego's own bookkeeping.
  needless: [/id|domains?|keyType|origin|certUrl|certStableUrl|accountRef|registration\..+/],
  hints: [],
};

interface Account extends FoundAccount {
  /** Its directory's name. */
  id: string;
  /** Where its CA has the directory, and the account. */
  hosts: string[];
  email: string | undefined;
}

interface Storage extends Source {
  config: LegoConfig | undefined;
  accounts: Account[];
}

export function readLego(source: Source): Found {
  const { report } = source;
  const { storage: directory, config } = locate(source.directory, statSync(source.directory).isFile());
  if (config && !existsSync(directory)) {
    const hint = "if lego has run, import that directory instead; otherwise every certificate is ordered anew";
    report({ type: "warning", subject: config.settings.path, message: `found no storage at ${directory}`, hint });
  }
  if (config?.isBackup) {
    const hint = "if lego's configuration has changed since, import that file instead";
    report({ type: "notice", subject: config.settings.path, message: "has the settings of lego's last run", hint });
  }
  const homes = pathsInEach(pathsIn(join(directory, "accounts")), report);
  const accounts = readEach(homes, report, (home) => readAccount(home, config, source));
  const storage = { ...source, directory, config, accounts };

  const stemOf = (id: string): string => join(directory, "certificates", fileName(id));
  const ids = config ? idsIn(config, "certificates") : [];
  const configured = config ? readEach(ids, report, (id) => readConfigured(storage, config, id, stemOf(id))) : [];
  const files = pathsIn(join(directory, "certificates"));
  const known = new Set(ids.map((id) => `${stemOf(id)}.crt`));
  const rest = files.filter((path) => /(?<!\.issuer)\.crt$/.test(path) && !known.has(path));
  const others = readEach(rest, report, (path) => readUnconfigured(storage, path));

  const omit = (paths: string[], what: string, hint: string): void => {
    const names = abridge(paths.map((path) => basename(path)));
    if (paths.length > 0) reportOmitted(report, directory, `${what} (${names})`, hint);
  };
  const ending = (suffix: string): string[] => files.filter((path) => path.endsWith(suffix));
  omit(
    others.map(({ origin }) => origin),
    "the challenge method, hooks and other flags, which lego takes from its command line",
    "unless it was a plain --http or --tls, set request.challenge in conf/target; then run: acmake check",
  );
  omit(ending(".pem"), "the combined files", "if a server reads one, add install with contents: [fullchain, privkey]");
  omit(ending(".pfx"), "the PKCS #12 files", HINTS.pkcs);
  const archived = pathsIn(join(directory, "archives")).flatMap((path) =>
    path.endsWith(".crt") ? path : pathsInEach([path], report),
  );
  omit(
    archived.filter((path) => !path.endsWith(".issuer.crt")),
    "what is in archives/",
    "nothing to do: lego no longer renews these",
  );
  if (config) reportRest(config, report);
  return { accounts, lineages: [...configured, ...others], homes: [directory] };
}

/** The name that lego gives the files of a certificate with this ID. */
function fileName(id: string): string {
  const labels = id.replaceAll(":", "-").replaceAll("*", "_").split(".");
  const ascii = labels.map((label) => (/\P{ASCII}/u.test(label) ? domainToASCII(label) : label));
  return ascii.join(".").replace(/[^\w.@-]/g, "");
}

/** One of lego's JSON files; empty if there is none. */
function readRecord(path: string, what: string): Settings {
  return new Settings(path, flatten(parseJson(readText(path) ?? "{}", path, v.looseObject({}), what)));
}

const hostOf = (url: string | undefined): string | undefined => URL.parse(url ?? "")?.host;

function readAccount(home: string, config: LegoConfig | undefined, { providers, report }: Source): Account | undefined {
  const [id, file] = [basename(home), join(home, "account.json")];
  // lego 5 keeps the key beside the file, and lego 4 in keys/. Each makes its own if it finds only the other's.
  const keyFiles = [join(home, `${id}.key`), join(home, "keys", `${id}.key`)];
  if (![file, ...keyFiles].some(existsSync)) return undefined;
  const record = readRecord(file, "lego's record of an account");
  const oldUrl = record.peek("registration.uri");
  const url = oldUrl ?? record.peek("registration.accountURL");
  const status = record.peek("registration.status") ?? record.peek("registration.body.status") ?? "valid";
  if (!existsSync(file) || status !== "valid") {
    const what = `an account that ${existsSync(file) ? "is closed" : "lego has not registered"}`;
    return void reportOmitted(report, home, what, "acmake makes a new one if it needs one");
  }
  if (oldUrl) keyFiles.reverse();
  const key = readKeyFile(keyFiles.find(existsSync) ?? keyFiles[0] ?? file);

  const host = basename(dirname(home)).replace(/_(\d+)$/, ":$1");
  const configured =
    config && idsIn(config, "accounts").includes(id) ? configuredAccount(config, id).provider : undefined;
  const recorded = record.take("server");
  // A migrated account has no server unless lego knew the host, and the configuration may since have changed its path.
  const server = hostOf(configured) === host ? configured : recorded;
  const provider = server ? resolveProvider(server) : providerAt(url ?? `https://${host}/`, providers, host);
  const email = record.take("email");
  record.reportRest(GUIDE, report);
  return { id, provider, key, hosts: unique([host, hostOf(url) ?? host]), email };
}

function readConfigured({ accounts, report }: Storage, config: LegoConfig, id: string, stem: string): Lineage {
  const origin = `${config.settings.path}: certificates.${id}`;
  const keyFile = config.settings.peek(`certificates.${id}.csr`) ? undefined : `${stem}.key`;
  const issued = readIfThere(`${stem}.crt`, report, (path) => {
    const record = readRecord(`${stem}.json`, "lego's record of a certificate");
    // The configuration overrides these.
    for (const name of ["profile", "preferredChain"]) record.take(name);
    record.reportRest(GUIDE, report);
    return readIssued(keyFile, path, `${stem}.issuer.crt`);
  });
  try {
    const { names, account, keys } = configuredCertificate(config, id, report);
    const { provider } = account;
    const stored = accounts.find((each) => each.id === account.id && each.provider === provider);
    if (issued && !stored) reportNoAccount(report, origin, provider);
    return { origin, names, provider, account: stored, issued, keys };
  } catch (error) {
    throw asError(error).with({ subject: origin });
  }
}

/** A certificate that lego renews by flags. */
function readUnconfigured({ config, accounts, providers, report }: Storage, path: string): Lineage | undefined {
  const stem = path.replace(/\.crt$/, "");
  const record = readRecord(`${stem}.json`, "lego's record of a certificate");
  if (config && !config.isBackup && ["configuration", "migration"].includes(record.peek("origin") ?? "")) {
    const what = "a certificate that is not in lego's configuration, and that its next run would archive";
    return void reportOmitted(report, path, what, "if you still need it, add it there and import again");
  }
  if (!existsSync(`${stem}.key`)) {
    const hint =
      "restore the key and import again; or, if lego had --csr, run: acmake want NAME --set request.csr=FILE";
    return void reportOmitted(report, path, `a certificate without its ${basename(stem)}.key`, hint);
  }
  const { names } = certificateFacts(parseChain(readRequired(path), path)[0]);
  const issued = tryRead(path, report, () => readIssued(`${stem}.key`, path, `${stem}.issuer.crt`));

  // lego records neither the CA nor the account that ordered it, and renews without this file.
  const url = record.peek("certUrl");
  const candidates = accounts.filter(({ hosts }) => !url || hosts.includes(hostOf(url) ?? ""));
  const known = unique(candidates.map(({ provider }) => provider));
  const provider = (known.length === 1 && known[0]) || providerAt(url, [...providers, ...(url ? known : [])]);
  const [account, ...alternatives] = candidates.filter((each) => each.provider === provider);
  if (!account) reportNoAccount(report, path, provider);
  if (account && alternatives.length > 0) {
    const message = `lego did not record which account ordered this, so ${account.id} will renew it`;
    report({ type: "notice", subject: path, message, hint: "if a CAA record names another, run: acmake check" });
  }
  const keys = {
    "request.account.email": account?.email,
    "request.profile": record.take("profile"),
    "request.preferred-chain": record.take("preferredChain"),
  };
  record.reportRest(GUIDE, report);
  return { origin: path, names, provider, account, issued, keys };
}

/** lego 4 does not keep the directory's URL, only that of another `resource` at the same CA. */
function providerAt(resource = "", named: string[], host = hostOf(resource)): string {
  const atHost = (urls: string[]): string[] => urls.filter((url) => [host, hostOf(resource)].includes(hostOf(url)));
  // One host may have several directories, as step-ca's and Vault's do.
  const given = named.find((url) => resource.startsWith(new URL(".", url).href)) ?? atHost(named)[0];
  const [listed, ...rivals] = atHost([...SERVERS.values()]);
  // The forms of step-ca and of Pebble.
  const derived = resource
    .replace(/(\/acme\/[^/]+)\/(?:account|certificate)\/[^/]+$/, "$1/directory")
    .replace(/\/(?:my-account|certZ)\/[^/]+$/, "/dir");
  const provider =
    given ??
    knownProvider(resource)?.directory ??
    (rivals.length === 0 ? listed : undefined) ??
    (derived === resource ? undefined : derived) ??
    (!resource && named.length === 1 ? named[0] : undefined);
  if (provider) return resolveProvider(provider);
  throw new AcmakeError("bad-input", `lego did not record the directory URL of ${host ?? "its CA"}`, {
    hint: "import again with --provider and the URL that lego had as --server",
  });
}
