import { existsSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { unique } from "../base/collections.ts";
import type { Report } from "../base/events.ts";
import type { Changes } from "../target/edit.ts";
import { parseNames } from "../target/name-list.ts";
import { DEFAULT_PROVIDER, resolveProvider } from "../target/providers.ts";
import {
  challengeDirectory,
  DNS_HINT,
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
  WEBROOT_HINT,
} from "./found.ts";
import { readVariables, type Variables } from "./shell-config.ts";

const HOOKS = ["Le_PreHook", "Le_PostHook", "Le_RenewHook", "Le_ReloadCmd", "Le_DeployHook"];
const COPIES = ["Le_RealCertPath", "Le_RealKeyPath", "Le_RealCACertPath", "Le_RealFullChainPath"];

export function readAcmeSh({ directory, report }: Source): Found {
  const config = readVariables(join(directory, "account.conf"), new Map(), report);
  const homes = pathsIn(resolve(directory, config.get("CERT_HOME") ?? ""));
  const files = homes.map((home) => join(home, `${basename(home).replace(/_ecc$/, "")}.conf`)).filter(existsSync);
  const lineages = readEach(files, report, (path) => readLineage(directory, path, config, report));
  return { accounts: lineages.flatMap(({ account }) => account ?? []), lineages };
}

function readLineage(directory: string, path: string, config: Variables, report: Report): Lineage {
  const own = readVariables(path, new Map(), report);
  const setting = (name: string): string | undefined => decode(own.get(name) ?? "") || undefined;
  const stem = path.replace(/\.conf$/, "");
  const server = setting("Le_API") ?? DEFAULT_PROVIDER;

  for (const hook of HOOKS) if (setting(hook)) reportOmitted(report, path, hook, HOOK_HINT);
  for (const copy of COPIES.flatMap((name) => setting(name) ?? [])) {
    reportOmitted(
      report,
      path,
      `the copy at ${copy}`,
      "list it under install in the target, or point the server at live/",
    );
  }
  const [issued] = readEach([`${stem}.cer`].filter(existsSync), report, (certificate) =>
    readIssued(`${stem}.key`, certificate, join(dirname(path), "ca.cer")),
  );
  return {
    origin: path,
    names: parseNames([setting("Le_Domain") ?? basename(stem), setting("Le_Alt")?.replace(/^no$/, "") ?? ""]),
    provider: resolveProvider(server),
    account: readAccount(directory, server, report),
    issued,
    keys: {
      "request.account.email": config.get("ACCOUNT_EMAIL") || undefined,
      "request.preferred-chain": setting("Le_Preferred_Chain"),
      // acme.sh keeps a certificate's key unless told otherwise, and a pin or a TLSA record may rely on that.
      "request.key.reuse": setting("Le_ForceNewDomainKey") !== "1" || undefined,
      "request.ocsp-must-staple": setting("Le_OCSP_Staple") === "1" || undefined,
      ...challengeOf(own, path, report),
    },
  };
}

function decode(value: string): string {
  const wrapped = /^__ACME_BASE64__START_(.*)__ACME_BASE64__END_$/.exec(value)?.[1];
  return wrapped === undefined ? value : Buffer.from(wrapped, "base64").toString();
}

/** It is in ca/HOST/PATH, or in ca/HOST for older versions. */
function readAccount(directory: string, server: string, report: Report): FoundAccount | undefined {
  const provider = resolveProvider(server);
  const { hostname, pathname } = new URL(provider);
  const file = [pathname, ""].map((rest) => join(directory, "ca", hostname, rest, "account.key")).find(existsSync);
  return readEach(file ? [file] : [], report, (path) => ({ provider, key: readKeyFile(path) }))[0];
}

/** Le_Webroot lists a document root or a mode for each name. */
function challengeOf(own: Variables, path: string, report: Report): Changes {
  const modes = unique((own.get("Le_Webroot") ?? "").split(",").filter(Boolean));
  const roots = modes.filter((mode) => mode.startsWith("/"));
  for (const mode of modes) {
    if (roots.includes(mode) || ["no", "alpn", "stateless"].includes(mode)) continue;
    reportOmitted(report, path, `the ${mode} mode`, mode.startsWith("dns") ? DNS_HINT : WEBROOT_HINT);
  }
  const typeOf = (mode: string): string =>
    mode.startsWith("dns") ? "dns-01" : mode === "alpn" ? "tls-alpn-01" : "http-01";
  const types = unique(modes.map(typeOf));
  const port = (name: string): string[] | undefined => (own.get(name) ? [`:${own.get(name)}`] : undefined);
  return {
    "request.challenge.types": types.some((type) => type !== "http-01") ? types : undefined,
    "request.challenge.webroot-paths": roots.length > 0 ? roots.map(challengeDirectory) : undefined,
    "request.challenge.http-ports": port("Le_HTTPPort"),
    "request.challenge.tls-alpn-ports": port("Le_TLSPort"),
  };
}
