import { existsSync, realpathSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { basename, dirname, isAbsolute, join, relative, resolve } from "node:path";
import * as v from "valibot";
import { unique } from "../base/collections.ts";
import { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { formatAddress } from "../base/listen.ts";
import { readText, unlessUnreadable } from "../base/read.ts";
import { isWithin } from "../base/unit.ts";
import { certificateFacts } from "../pki/certificate.ts";
import { isWildcard } from "../pki/names.ts";
import { isFromStaging } from "../plan/choice.ts";
import type { Changes } from "../target/edit.ts";
import { DEFAULT_PROVIDER, resolveProvider } from "../target/providers.ts";
import { dnsPlugin } from "./certbot-dns.ts";
import { parseCliIni, parseRenewal } from "./certbot-syntax.ts";
import { challengeTypes, dnsScript, firstAddress, webroots } from "./equivalents.ts";
import {
  directoriesIn,
  type Found,
  type FoundAccount,
  type IssuedCertificate,
  isTestProvider,
  type Lineage,
  pathsIn,
  pathsInEach,
  readEach,
  readPemFiles,
  readRequired,
  type Source,
  tryRead,
} from "./found.ts";
import { parseJson, parseJwk } from "./json.ts";
import { dnsKeys } from "./methods.ts";
import { HINTS, reportNoAccount, reportOmitted } from "./omissions.ts";
import { type Guide, Settings } from "./settings.ts";

export const CERTBOT_HOME = "/etc/letsencrypt";

/** For both kinds of file, so a dot stands between words: renewal/ has "_" where cli.ini has "-". */
const GUIDE: Guide = {
  needless: [
    // certbot's own records, files and output.
    /version|archive_dir|cert|privkey|chain|fullchain|acme_renewal_info\.ari_retry_after|config_dir/,
    /(work|logs).dir|max.log.backups|strict.permissions|user.agent(.comment)?|preconfigured.renewal/,
    /quiet|verbose(.level|.count)?|debug|text(.mode)?|non.?interactive(.mode)?/,
    // These count when an account or a lineage is made, and not at renewal.
    /agree.tos|tos|(no.)?eff.email|register.unsafely.without.email|no-autorenew/,
    /keep(-until-expiring)?|reinstall|expand|duplicate|renew.with.new.domains|(no-)?delete.after.revoke/,
    // The installer has written these into the server's configuration, where they stay.
    /(no-)?(redirect|hsts|uir|staple(-ocsp)?)|disable.renew.updates/,
    // acmake has its own pace and deadlines, and the hooks are listed one by one.
    /no-random-sleep-on-renew|issuance.timeout|disable-hook-validation|no-directory-hooks/,
    // Read for the authenticator that they belong to. With any other, certbot ignores them too.
    /webroot.(path|map)|http.?01.(port|address)|pref_challs|preferred-challenges/,
    // The root of a name that the certificate has lost.
    /webroot_map\.[^=]*[.:][^=]*=\/.*/,
    // certbot no longer acts on these.
    /manual.public.ip.logging.ok|os.packages.only|no.(self.upgrade|bootstrap|permissions.check)|tls.sni.01.(port|address)/,
    /allow_subset_of_names=False/,
  ],
  hints: [
    [/webroot_map\..*/, "certbot ignored it too, as it stands below [[webroot_map]]"],
    [/(pre|post).hook/, HINTS.prePostHook],
    [/(renew|deploy).hook/, HINTS.hook],
    [/manual.(auth|cleanup).hook/, "for DNS, see exec in docs/dns.md; for HTTP, see the challenges in docs/hooks.md"],
    [/[^=]*(dns|credentials|propagation)[^=]*/, HINTS.dns],
    [
      /(nginx|apache)[^=]*|https.port/,
      "acmake never edits a server's configuration; see: acmake show NAME --for SERVER",
    ],
    [/allow.subset.of.names/, "acmake orders all of a target's names or none; drop one with: acmake unwant NAME"],
    [/eab[^=]*/, HINTS.eab],
    [/no.verify.ssl/, HINTS.trust],
    [/server|staging|test-cert|dry-run|break-my-certs/, "each target keeps its CA; to change it, set request.provider"],
    [/config-dir/, "if that is another directory, import it too"],
    [/renew_before_expiry/, "set satisfy.margin, in days"],
    [/domains?|ip-address|cert-name/, HINTS.want],
    [/csr/, "set request.csr"],
  ],
};

/** Where cli.ini has other words than renewal/. */
const FLAGS: Record<string, string> = {
  http01_port: "http-01-port",
  http01_address: "http-01-address",
  pref_challs: "preferred-challenges",
};

/** The plugins that have a flag of their own. */
const PLUGINS = ["webroot", "standalone", "manual", "nginx", "apache"].concat(
  "cloudflare digitalocean dnsimple dnsmadeeasy gehirn google linode luadns nsone ovh rfc2136 route53 sakuracloud"
    .split(" ")
    .map((service) => `dns-${service}`),
);

/** A file in renewal/, and the cli.ini files, which override it. */
class Renewal {
  readonly path: string;
  /** What is in [renewalparams], and what is outside it. */
  readonly params: Settings;
  readonly top: Settings;
  readonly #globals: Settings[];

  constructor(path: string, globals: Settings[], report: Report) {
    const values = [...parseRenewal(path, readRequired(path), report)];
    const section = /^renewalparams\./;
    const inside = values.flatMap(([name, value]) =>
      section.test(name) ? [[name.replace(section, ""), value] as const] : [],
    );
    const outside = values.filter(([name]) => !section.test(name));
    if (inside.length === 0) {
      throw new AcmakeError("bad-input", "has no [renewalparams], so certbot does not renew it", { hint: HINTS.want });
    }
    this.path = path;
    this.params = new Settings(path, inside);
    this.top = new Settings(path, outside);
    this.#globals = globals;
  }

  global(flag: string, how: "take" | "peek" = "take"): string | undefined {
    return this.#globals.map((file) => file[how](flag)).findLast(Boolean);
  }

  option(name: string, how: "take" | "peek" = "take"): string | undefined {
    const own = this.params[how](name);
    return this.global(FLAGS[name] ?? name.replaceAll("_", "-"), how) ?? own;
  }

  isOn(name: string): boolean {
    return /^(?:true|yes|on|1)$/i.test(this.option(name) ?? "");
  }
}

type Account = FoundAccount & { id: string };

export function readCertbot(source: Source): Found {
  const { directory, report } = source;
  const globals = readGlobals(directory, report);
  const files = pathsIn(join(directory, "renewal")).filter((path) => path.endsWith(".conf"));
  const renewals = readEach(files, report, (path) => new Renewal(path, globals, report));
  const root = join(directory, "accounts");
  const accounts = readEach(accountKeys(root, report), report, (path) => readAccount(root, path, renewals));
  const lineages = renewals.flatMap(
    (renewal) => tryRead(renewal.path, report, () => readLineage(source, renewal, accounts)) ?? [],
  );

  const described = new Set([...files.map((path) => basename(path, ".conf")), ...renewals.map(aliasOf)]);
  for (const home of directoriesIn(join(directory, "live"), report)) {
    if (described.has(basename(home))) continue;
    reportOmitted(report, home, "this certificate, which has no file in renewal/", HINTS.want);
  }
  for (const script of pathsInEach(pathsIn(join(directory, "renewal-hooks")), report)) {
    reportOmitted(report, script, "this hook", basename(dirname(script)) === "deploy" ? HINTS.hook : HINTS.prePostHook);
  }
  for (const file of globals) file.reportRest(GUIDE, report);
  return { accounts, lineages, homes: [directory] };
}

/** The machine's cli.ini and the user's count only if they are about this directory, which may be another host's. */
function readGlobals(directory: string, report: Report): Settings[] {
  const own = join(directory, "cli.ini");
  const user = join(process.env.XDG_CONFIG_HOME || join(homedir(), ".config"), "letsencrypt");
  const others = [CERTBOT_HOME, user].map((home) => join(home, "cli.ini"));
  const applies = (path: string): boolean => {
    const text = unlessUnreadable(() => readText(path)) ?? "";
    return text !== "" && resolve(parseCliIni(path, text, () => {}).get("config-dir") || CERTBOT_HOME) === directory;
  };
  return readEach(unique([own, ...others.filter(applies)]), report, (path) => {
    const file = new Settings(path, parseCliIni(path, readText(path) ?? "", report));
    if (resolve(file.peek("config-dir") ?? "/") === directory) file.take("config-dir");
    return file;
  });
}

/** Links are followed, each directory once: certbot links today's Let's Encrypt to the accounts of the old one. */
function accountKeys(path: string, report: Report, seen = new Set<string>()): string[] {
  if (basename(path) === "private_key.json") return [path];
  const real = unlessUnreadable(() => statSync(path).isDirectory() && realpathSync(path));
  if (!real || seen.has(real)) return [];
  seen.add(real);
  return pathsInEach([path], report).flatMap((entry) => accountKeys(entry, report, seen));
}

/**
 * Its path is accounts/SERVER/ID/private_key.json, where SERVER lacks the scheme and any final slash of the URL.
 * regr.json and meta.json need nothing: the CA knows the account by its key, and has its contacts.
 */
function readAccount(root: string, path: string, renewals: Renewal[]): Account {
  const place = relative(root, dirname(dirname(path)));
  const servers = renewals.map(({ params }) => params.peek("server"));
  const server = servers.find((url) => url?.replace(/^\w+:\/\/|\/*(?:\?.*)?$/g, "") === place) ?? `https://${place}`;
  return { id: basename(dirname(path)), provider: resolveProvider(server), key: parseJwk(readRequired(path), path) };
}

function readLineage(source: Source, renewal: Renewal, accounts: Account[]): Lineage | undefined {
  const { report } = source;
  const { path, params, top } = renewal;
  if (/^(?:false|no|off|0)$/i.test(params.take("autorenew") ?? "")) {
    reportOmitted(report, path, "this certificate, which certbot does not renew", HINTS.want);
    return undefined;
  }
  const issued = readCertificate(source, renewal);
  const { names } = certificateFacts(issued.chain[0]);
  if (names.length === 0) {
    throw new AcmakeError("bad-input", "its certificate lists no hostname or address", { hint: HINTS.want });
  }
  const { provider, account } = issuerOf(renewal, accounts, report);
  const keys = {
    "satisfy.margin": marginOf(top),
    "request.account.email": firstAddress(renewal.option("email"), path, report),
    "request.profile": renewal.option("required_profile"),
    "request.preferred-profile": renewal.option("preferred_profile"),
    "request.preferred-chain": renewal.option("preferred_chain"),
    "request.ocsp-must-staple": renewal.isOn("must_staple") || undefined,
    ...keyOf(renewal),
    ...challengeOf(source, renewal, names),
  };
  const installer = renewal.option("installer");
  if (installer && installer !== "null") {
    const hint = "point the server at the files in acmake's live/ directory";
    reportOmitted(report, path, `the ${installer} installer`, hint);
  }
  for (const part of [top, params]) part.reportRest(GUIDE, report);
  return { origin: path, names, provider, account, issued, keys };
}

/** The name of its directory in live/, which people who rename a lineage do not always keep in step. */
function aliasOf({ path, top }: Renewal): string {
  return /\/live\/([^/]+)\/[^/]+$/.exec(top.peek("cert") ?? "")?.[1] ?? basename(path, ".conf");
}

/** What live/ leads to, unless the last version in archive/ is better: certbot would link that on its next run. */
function readCertificate({ directory, now, report }: Source, renewal: Renewal): IssuedCertificate {
  const { path, top } = renewal;
  // The paths in the file are absolute, so in a copy of the directory they lead to the original.
  const homeIn = (part: string): string | undefined =>
    [aliasOf(renewal), basename(path, ".conf")].map((name) => join(directory, part, name)).find(existsSync);
  const live = homeIn("live");
  const archive = homeIn("archive") ?? (live ? undefined : top.peek("archive_dir"));
  const readLive = (): IssuedCertificate =>
    readPemFiles(
      (kind) => (!live && top.peek(kind)) || join(live ?? join(directory, "live", aliasOf(renewal)), `${kind}.pem`),
    );

  const last = archive && unlessUnreadable(() => readLastVersion(archive));
  if (!last) return readLive();
  const linked = unlessUnreadable(readLive);
  if (linked && !supersedes(last, linked, now)) return linked;
  const message = `took the last certificate in ${archive}, as the one in live/ is ${linked ? "older" : "damaged or missing"}`;
  report({ type: "notice", subject: path, message });
  return last;
}

/** After a trial with --break-my-certs, people link the real certificate again by hand. */
function supersedes(next: IssuedCertificate, present: IssuedCertificate, now: number): boolean {
  const [a, b] = [certificateFacts(next.chain[0]), certificateFacts(present.chain[0])];
  const isBetter = a.notAfter > b.notAfter || (a.notBefore > b.notBefore && a.notAfter > now);
  return isBetter && (!isFromStaging(a) || isFromStaging(b));
}

function readLastVersion(archive: string): IssuedCertificate {
  const versions = pathsIn(archive).map((file) => Number(/\/fullchain(\d+)\.pem$/.exec(file)?.[1] ?? 0));
  const last = versions.reduce((a, b) => Math.max(a, b), 0);
  return readPemFiles((kind) => join(archive, `${kind}${last}.pem`));
}

/** The CA of the next renewal, and the account that obtained the present certificate. */
function issuerOf(renewal: Renewal, accounts: Account[], report: Report): Pick<Lineage, "provider" | "account"> {
  const id = renewal.option("account");
  const found = accounts.find((each) => each.id === id);
  const own = resolveProvider(renewal.params.take("server") ?? found?.provider ?? DEFAULT_PROVIDER);
  const named = resolveProvider(renewal.global("server", "peek") ?? own);
  // certbot too refuses to replace a real certificate with one from a test CA.
  const provider = isTestProvider(named) ? own : named;
  if (provider === named) renewal.global("server");
  if (!found || (provider !== own && !accounts.some((each) => each.provider === provider))) {
    reportNoAccount(report, renewal.path, provider);
  }
  return { provider, account: found && { provider: own, key: found.key } };
}

const DAYS_IN = { hour: 1 / 24, day: 1, week: 7, month: 30, year: 365 };

/** "20", "20 days" or "1 month 2 weeks". Any other form is left to be listed. */
function marginOf(top: Settings): number | undefined {
  let days = 0;
  let rest = top.peek("renew_before_expiry")?.replace(/^\d+$/, "$& days");
  for (const [unit, length] of Object.entries(DAYS_IN)) {
    rest = rest?.replace(new RegExp(String.raw`(\d+)\s*${unit}s?`, "i"), (_, count: string) => {
      days += Number(count) * length;
      return "";
    });
  }
  if (rest?.trim() !== "") return undefined;
  top.take("renew_before_expiry");
  return Math.ceil(days);
}

function keyOf(renewal: Renewal): Changes {
  const isRefused = renewal.global("no-reuse-key");
  return {
    "request.key.reuse": (renewal.isOn("reuse_key") && !isRefused) || undefined,
    "request.key.type": renewal.option("key_type")?.toLowerCase(),
    "request.key.rsa-size": renewal.option("rsa_key_size"),
    "request.key.ecdsa-curve": renewal.option("elliptic_curve"),
  };
}

function authenticatorOf(renewal: Renewal, names: string[], report: Report): string {
  const own = renewal.option("authenticator");
  const named = renewal.global("configurator") ?? PLUGINS.find((plugin) => renewal.global(plugin)) ?? own;
  if (named) return named;
  const assumed = webrootsOf(renewal, names).length > 0 ? "webroot" : "standalone";
  const message = `names no authenticator, so certbot does not renew it; ${assumed} is assumed`;
  const hint = "if that is wrong, set request.challenge in its target; then run: acmake check";
  report({ type: "warning", subject: renewal.path, message, hint });
  return assumed;
}

function challengeOf({ directory, report }: Source, renewal: Renewal, names: string[]): Changes {
  const authenticator = authenticatorOf(renewal, names, report);
  if (authenticator === "standalone") {
    const [host, port = "80"] = [renewal.option("http01_address"), renewal.option("http01_port")];
    const address = formatAddress({ host, port: Number(port) });
    return {
      ...challengeTypes(["http-01"]),
      "request.challenge.http-ports": address === ":80" ? undefined : [address],
    };
  }
  const roots = authenticator === "webroot" ? webrootsOf(renewal, names) : [];
  if (roots.length > 0 && roots.every(isAbsolute)) return { ...challengeTypes(["http-01"]), ...webroots(roots) };
  const isManual = authenticator === "manual";
  const byDns =
    names.some(isWildcard) || (isManual ? /^dns/.test(renewal.option("pref_challs") ?? "") : /dns/.test(authenticator));
  if (byDns && !isManual) {
    const dns = dnsPlugin(authenticator, renewal, (path) => inCopy(directory, renewal, path), report);
    return { ...challengeTypes(["dns-01"]), ...dnsKeys(dns) };
  }
  const hooks = ["manual_auth_hook", "manual_cleanup_hook"];
  const [add, remove] = hooks.map((hook) => renewal.option(hook, "peek"));
  if (byDns && !add) return { ...challengeTypes(["dns-01"]), ...dnsKeys({ provider: "manual" }) };
  const script = byDns ? dnsScript("certbot", add, remove) : undefined;
  if (script) for (const hook of hooks) renewal.option(hook);
  else reportOmitted(report, renewal.path, `the ${authenticator} authenticator`, byDns ? HINTS.dns : HINTS.webroot);
  return byDns ? { ...challengeTypes(["dns-01"]), ...script } : {};
}

/** A file in certbot's directory is taken from the one that is imported, which may be a copy or a container's volume. */
function inCopy(directory: string, { top }: Renewal, path: string): string {
  const original = /^(.+)\/live\/[^/]+\/[^/]+$/.exec(top.peek("cert") ?? "")?.[1];
  const copy = original && isWithin(path, original) ? join(directory, relative(original, path)) : path;
  return existsSync(copy) ? copy : path;
}

/** Each name has the root that the map gives it, or else the last of webroot_path. */
function webrootsOf(renewal: Renewal, names: string[]): string[] {
  const usual = renewal.option("webroot_path")?.split("\n").at(-1);
  const json = renewal.global("webroot-map");
  const pairs = json ? parseJson(json, "cli.ini: webroot-map", v.record(v.string(), v.string()), "a JSON map") : {};
  const given = new Map(
    Object.entries(pairs).flatMap(([list, root]) => list.split(",").map((name) => [name.trim().toLowerCase(), root])),
  );
  // Either setting in cli.ini puts the lineage's own map out of use.
  const isOverridden = json ?? renewal.global("webroot-path");
  return names.flatMap((name) => {
    const own = renewal.params.take(`webroot_map.${name}`);
    return (isOverridden ? given.get(name) : own) ?? usual ?? [];
  });
}
