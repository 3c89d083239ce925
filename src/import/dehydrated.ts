import { existsSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import type { Report } from "../base/events.ts";
import { readText } from "../base/read.ts";
import { certificateFacts } from "../pki/certificate.ts";
import type { Changes } from "../target/edit.ts";
import { parseNameLines } from "../target/name-list.ts";
import { DEFAULT_PROVIDER, resolveProvider } from "../target/providers.ts";
import {
  DNS_HINT,
  dnsScript,
  type Found,
  type FoundAccount,
  HOOK_HINT,
  type Lineage,
  pathsIn,
  readEach,
  readIssued,
  readKeyFile,
  reportOmitted,
  type Source,
} from "./found.ts";
import { readVariables, type Variables } from "./shell-config.ts";

export function readDehydrated({ directory, report }: Source): Found {
  const configFile = join(directory, "config");
  const config = readConfig(configFile, directory, report);
  const configuredPath = (name: string, usual: string): string =>
    resolve(directory, config.get(name) || join(config.get("BASEDIR") ?? "", usual));

  const accounts = readEach(pathsIn(configuredPath("ACCOUNTDIR", "accounts")), report, readAccount);
  const provider = providerOf(config, accounts);
  const certificates = configuredPath("CERTDIR", "certs");
  const domainsFile = configuredPath("DOMAINS_TXT", "domains.txt");
  const domains = readText(domainsFile);

  const lineage = (alias: string, origin: string, listed?: string[]): Lineage & { home: string } => {
    const home = join(certificates, alias);
    const ownConfig = config.get("DOMAINS_D") ? join(configuredPath("DOMAINS_D", ""), alias) : join(home, "config");
    const [issued] = readEach(existsSync(join(home, "cert.pem")) ? [home] : [], report, () =>
      readIssued(join(home, "privkey.pem"), join(home, "cert.pem"), join(home, "chain.pem")),
    );
    const names = listed ?? (issued ? certificateFacts(issued.chain[0]).names : []);
    const account = accounts.find((candidate) => candidate.provider === provider);
    const keys = keysOf(readVariables(ownConfig, config, report), origin, report);
    return { origin, home, names, provider, account, issued, keys };
  };

  // Without the list, as when dehydrated is given its names by --domain, the certificates are all there is to go by.
  const lineages =
    domains === undefined
      ? readEach(pathsIn(certificates), report, (home) => lineage(basename(home), home))
      : parseNameLines(domainsFile, domains, report).map(({ alias, origin, names }) =>
          lineage(basename(alias?.toLowerCase() ?? names[0]), origin, names),
        );
  for (const home of pathsIn(certificates)) {
    if (lineages.some((listed) => listed.home === home)) continue;
    reportOmitted(
      report,
      home,
      "this certificate, which domains.txt does not list",
      "if it is needed, list it and import again",
    );
  }
  if (config.get("HOOK")) reportOmitted(report, configFile, "what HOOK does with a new certificate", HOOK_HINT);
  return { accounts, lineages: lineages.filter(({ names }) => names.length > 0) };
}

function readConfig(file: string, directory: string, report: Report): Variables {
  const main = readVariables(file, new Map([["BASEDIR", directory]]), report);
  const more = main.get("CONFIG_D");
  const files = more ? pathsIn(resolve(directory, more)).filter((path) => path.endsWith(".sh")) : [];
  return files.reduce((known, path) => readVariables(path, known, report), main);
}

/** The directory is named for the CA's URL, in base64url. */
function readAccount(home: string): FoundAccount | undefined {
  const keyFile = join(home, "account_key.pem");
  if (!existsSync(keyFile) || existsSync(join(home, "deactivated"))) return undefined;
  return { provider: resolveProvider(Buffer.from(basename(home), "base64url").toString()), key: readKeyFile(keyFile) };
}

/** If the file names no CA, --ca may have: then the only account shows which. */
function providerOf(config: Variables, [first, ...others]: FoundAccount[]): string {
  const named = config.get("CA")?.replace(/^letsencrypt-test$/, "letsencrypt-staging");
  if (named) return resolveProvider(named);
  return first && others.length === 0 ? first.provider : DEFAULT_PROVIDER;
}

function keysOf(config: Variables, origin: string, report: Report): Changes {
  const setting = (name: string): string | undefined => config.get(name) || undefined;
  return {
    "satisfy.margin": setting("RENEW_DAYS"),
    "request.account.email": setting("CONTACT_EMAIL"),
    "request.profile": setting("ACME_PROFILE"),
    "request.preferred-chain": setting("PREFERRED_CHAIN"),
    "request.key.reuse": setting("PRIVATE_KEY_RENEW") === "no" || undefined,
    "request.ocsp-must-staple": setting("OCSP_MUST_STAPLE") === "yes" || undefined,
    ...challengeOf(config, origin, report),
  };
}

function challengeOf(config: Variables, origin: string, report: Report): Changes {
  const type = config.get("CHALLENGETYPE") || "http-01";
  if (type === "http-01")
    return { "request.challenge.webroot-paths": [config.get("WELLKNOWN") || "/var/www/dehydrated"] };
  const script = type === "dns-01" ? dnsScript("dehydrated", config.get("HOOK")) : undefined;
  const hint = type === "dns-01" ? DNS_HINT : "stop it, and give its port as request.challenge.tls-alpn-ports";
  if (!script) reportOmitted(report, origin, `what answers ${type} challenges`, hint);
  return { "request.challenge.types": [type], ...script };
}
