import { existsSync } from "node:fs";
import { basename, dirname, join, relative } from "node:path";
import { unique } from "../base/collections.ts";
import type { Report } from "../base/events.ts";
import { readDirectory, readText } from "../base/read.ts";
import { DAY, parseDuration } from "../base/time.ts";
import { certificateFacts } from "../pki/certificate.ts";
import type { Changes } from "../target/edit.ts";
import { DEFAULT_PROVIDER, resolveProvider } from "../target/providers.ts";
import {
  challengeDirectory,
  DNS_HINT,
  dnsScript,
  type Found,
  type FoundAccount,
  HOOK_HINT,
  type Lineage,
  pathsIn,
  readEach,
  readIssued,
  readRequired,
  reportOmitted,
  type Source,
  WEBROOT_HINT,
} from "./found.ts";
import { parseJwk } from "./json.ts";

/** A file in renewal/. The keys of its sections do not clash, so they share one map. */
interface Renewal {
  path: string;
  options: ReadonlyMap<string, string>;
  webroots: string[];
}

const HOOKS = ["pre_hook", "post_hook", "renew_hook", "deploy_hook"];

export function readCertbot({ directory, report }: Source): Found {
  const files = pathsIn(join(directory, "renewal")).filter((path) => path.endsWith(".conf"));
  const renewals = readEach(files, report, (path) => parseRenewal(path, readRequired(path)));
  const root = join(directory, "accounts");
  const accounts = new Map(readEach(accountKeys(root), report, (path) => readAccount(root, path, renewals)));

  for (const script of pathsIn(join(directory, "renewal-hooks")).flatMap(pathsIn)) {
    reportOmitted(report, script, "this hook", HOOK_HINT);
  }
  const settings = join(directory, "cli.ini");
  reportHooks(parseRenewal(settings, readText(settings)?.replace(/^(\w+)-hook/gm, "$1_hook") ?? ""), report);

  const lineages = renewals.flatMap((renewal) =>
    readEach([renewal.path], report, () => readLineage(directory, renewal, accounts, report)),
  );
  return { accounts: [...accounts.values()], lineages };
}

function parseRenewal(path: string, text: string): Renewal {
  const [main = "", webrootMap = ""] = text.split(/^\s*\[\[webroot_map\]\]/m);
  const options = new Map(assignments(main));
  // The map has a directory for each name; the list is all that older versions kept.
  const mapped = assignments(webrootMap.split(/^\s*\[/m)[0] ?? "").map(([, root]) => root);
  const listed = (options.get("webroot_path") ?? "").split(",").map(unquote);
  return { path, options, webroots: unique([...mapped, ...listed].filter(Boolean)) };
}

function assignments(text: string): [string, string][] {
  const pairs = [...text.matchAll(/^[ \t]*([^\s#[=]+)[ \t]*=(.*)$/gm)];
  return pairs.flatMap(([, key = "", value = ""]) => (unquote(value) === "None" ? [] : [[key, unquote(value)]]));
}

const unquote = (value: string): string => value.trim().replace(/^(["'])(.*)\1$/, "$2");

/** Links are not followed: certbot makes them from today's Let's Encrypt to the accounts of the old one. */
function accountKeys(directory: string): string[] {
  return readDirectory(directory).flatMap((entry) => {
    const path = join(directory, entry.name);
    return entry.isDirectory() ? accountKeys(path) : entry.name === "private_key.json" ? [path] : [];
  });
}

/** Its path is accounts/SERVER/ID/private_key.json, where SERVER lacks the scheme and any final slash of the URL. */
function readAccount(root: string, path: string, renewals: Renewal[]): [string, FoundAccount] {
  const id = basename(dirname(path));
  const server = renewals.find(({ options }) => options.get("account") === id)?.options.get("server");
  const provider = resolveProvider(server ?? `https://${relative(root, dirname(dirname(path)))}`);
  return [id, { provider, key: parseJwk(readRequired(path), path) }];
}

function readLineage(
  directory: string,
  renewal: Renewal,
  accounts: Map<string, FoundAccount>,
  report: Report,
): Lineage | undefined {
  const { path, options } = renewal;
  const isOn = (option: string): true | undefined => options.get(option) === "True" || undefined;
  if (options.get("autorenew") === "False") {
    reportOmitted(
      report,
      path,
      "this certificate, which certbot does not renew",
      "if it is needed, run: acmake want NAME",
    );
    return undefined;
  }
  const alias = basename(path, ".conf");
  // The paths in the file are absolute, so in a copy of the directory they lead to the original.
  const fileOf = (kind: string): string => {
    const usual = join(directory, "live", alias, `${kind}.pem`);
    return existsSync(usual) ? usual : (options.get(kind) ?? usual);
  };
  const issued = readIssued(fileOf("privkey"), fileOf("cert"), fileOf("chain"));
  const account = accounts.get(options.get("account") ?? "");

  reportHooks(renewal, report);
  if (options.has("installer")) {
    const hint = "point the server at the files in acmake's live/ directory";
    reportOmitted(report, path, `the ${options.get("installer")} installer`, hint);
  }
  return {
    origin: path,
    names: certificateFacts(issued.chain[0]).names,
    provider: resolveProvider(options.get("server") ?? account?.provider ?? DEFAULT_PROVIDER),
    account,
    issued,
    keys: {
      "satisfy.margin": marginOf(renewal, report),
      "request.profile": options.get("required_profile"),
      "request.preferred-profile": options.get("preferred_profile"),
      "request.preferred-chain": options.get("preferred_chain"),
      "request.key.reuse": isOn("reuse_key"),
      "request.ocsp-must-staple": isOn("must_staple"),
      ...challengeOf(renewal, report),
    },
  };
}

function reportHooks({ path, options }: Renewal, report: Report): void {
  for (const hook of HOOKS) if (options.get(hook)) reportOmitted(report, path, hook, HOOK_HINT);
}

function marginOf({ path, options }: Renewal, report: Report): number | undefined {
  const written = options.get("renew_before_expiry");
  if (!written) return undefined;
  const length = parseDuration(written.replace(/^\d+$/, "$&d").replace(/ *(?:(d)ay|(h)our)s?/g, "$1$2"));
  if (length === undefined) reportOmitted(report, path, "renew_before_expiry", "set satisfy.margin, in days");
  return length && Math.ceil(length / DAY);
}

function challengeOf({ path, options, webroots }: Renewal, report: Report): Changes {
  const authenticator = options.get("authenticator") ?? "standalone";
  if (authenticator === "webroot") return { "request.challenge.webroot-paths": webroots.map(challengeDirectory) };
  if (authenticator === "standalone") {
    const port = options.get("http01_port") ?? "80";
    const address = (options.get("http01_address") ?? "").replace(/^.*:.*$/, "[$&]");
    return port === "80" ? {} : { "request.challenge.http-ports": [`${address}:${port}`] };
  }
  const byDns = /dns/.test(authenticator === "manual" ? (options.get("pref_challs") ?? "") : authenticator);
  const script = byDns && dnsScript("certbot", options.get("manual_auth_hook"), options.get("manual_cleanup_hook"));
  if (!script) reportOmitted(report, path, `the ${authenticator} authenticator`, byDns ? DNS_HINT : WEBROOT_HINT);
  return byDns ? { "request.challenge.types": ["dns-01"], ...script } : {};
}
