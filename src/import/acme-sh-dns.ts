// acme.sh's DNS scripts as the provider of an imported target: which installation has one, and what it needs to know.
import { existsSync } from "node:fs";
import { dirname, isAbsolute, join } from "node:path";
import type { Report } from "../base/events.ts";
import { readText, unlessUnreadable } from "../base/read.ts";
import { shellWord } from "../base/text.ts";
import { HOMES } from "../base/unit.ts";
import { userName } from "../base/users.ts";
import {
  filesRun,
  findInstallation,
  type Installation,
  isInUsualPlace,
  userHome,
} from "../challenge/dns/acme-sh/find.ts";
import { allServices, findService, matchesFor, type Service } from "../challenge/dns/acme-sh/services.ts";
import { isTrusted, otherOwner } from "./found.ts";
import type { Dns } from "./methods.ts";
import { HINTS, reportOmitted } from "./omissions.ts";
import { isAmong } from "./outside.ts";
import type { Settings } from "./settings.ts";

interface Script {
  installation: Installation;
  service: Service;
  /** Its code, and that of the scripts that it calls. */
  code: string;
}

/** A certificate of acme.sh's. */
export interface Context {
  /** Its own file, and account.conf. */
  own: Settings;
  config: Settings;
  /** The directories of acme.sh's own files, that of the program first. */
  homes: string[];
  report: Report;
}

const installationAt = (home: string | undefined): Installation | undefined =>
  unlessUnreadable(() => findInstallation(home));

/** Another user's is passed over, since a timer would run it as root. */
function scriptIn(installation: Installation | undefined, name: string): Script | undefined {
  if (!installation?.scripts.has(name)) return undefined;
  return unlessUnreadable(() => {
    const service = findService(installation, name);
    const files = filesRun(installation, service.script);
    const texts = files.flatMap((file) => (file === installation.program ? [] : readText(file)));
    const code = texts.join("\n").replace(/^\s*#.*/gm, "");
    return files.every(isTrusted) ? { installation, service, code } : undefined;
  });
}

/** Whether it is the whole machine's, and so is found by a timer, whatever its HOME and PATH. */
function isShared({ installation }: Script): boolean {
  return isInUsualPlace(installation) && !isAmong(installation.program, [...HOMES, join(userHome(), ".acme.sh")]);
}

const reads = ({ code }: Script, variable: string): boolean => new RegExp(String.raw`\b${variable}\b`).test(code);

/** The script of the acme.sh that a target finds by default, if it knows these variables. */
export function scriptFor(name: string, variables: string[]): Script | undefined {
  const script = scriptIn(installationAt(undefined), name);
  return script && variables.every((variable) => reads(script, variable)) ? script : undefined;
}

export function byScript(script: Script, variables: ReadonlyMap<string, string>): Dns {
  const { installation, service } = script;
  const text = [...variables].map(([name, value]) => `${name}=${shellWord(value)}\n`).join("");
  return {
    provider: "acme.sh",
    service: service.name,
    home: isShared(script) ? undefined : dirname(installation.program),
    "env-file": text ? { name: `${service.name}.env`, text } : undefined,
  };
}

/** What to set for a host. Unless its `variables` are given, `name` is only something to search the scripts for. */
export function scriptHint(name: string, variables: string[] | undefined): string | undefined {
  const installation = installationAt(undefined);
  const found =
    installation &&
    (variables ? scriptIn(installation, name)?.service : matchesFor(name, allServices(installation))[0]);
  if (!found && !variables) return undefined;
  const needed = variables?.length ? variables : (found?.variables ?? []);
  const setting = `{provider: acme.sh, service: ${found?.name ?? name}}`;
  const doubt = found && found.name !== name ? `, if ${found.title ?? found.name} is your DNS host,` : "";
  return `${setting}${doubt} with ${needed.join(", ") || "its variables"} in an env-file${found ? "" : ", and install acme.sh"}`;
}

/** The set-up of a certificate that acme.sh validates with dns_SERVICE. Undefined, and reported, without that script. */
export function savedDns(context: Context, service: string): Dns | undefined {
  const { own, config, homes, report } = context;
  // Some scripts run what they are given, and all send credentials to where they are told.
  const owner = [own, config].map(({ path }) => (existsSync(path) ? otherOwner(path) : undefined)).find(Boolean);
  if (owner) {
    const what = `DNS validation by dns_${service}, as ${userName(owner)} can change its settings`;
    const hint = `delete the target that is written for it; then read the files and import a copy that you own (cp -r), or import as ${userName(owner)} with --state`;
    return void reportOmitted(report, own.path, what, hint);
  }
  const name = service.toLowerCase();
  const [used, usual] = [scriptIn(installationAt(homes[0]), name), scriptIn(installationAt(undefined), name)];
  // A packaged acme.sh outlasts the user's own, is kept up to date, and is seen by a unit that hides /root.
  const needed = used ? [...savedFor(used, context).keys()] : [];
  const isBetter = usual && isShared(usual) && needed.every((variable) => reads(usual, variable));
  const script = isBetter ? usual : (used ?? usual);
  if (!script) {
    const hint = `as root, install an acme.sh that has it, such as your system's package; ${HINTS.again}; or choose another provider in docs/dns.md`;
    return void reportOmitted(
      report,
      own.path,
      `DNS validation by dns_${service}, whose script is missing or is another user's`,
      hint,
    );
  }
  const variables = savedFor(script, context);
  reportVariables(script, variables, context);
  return byScript(script, variables);
}

/** Some scripts look at these, which are acme.sh's own or the shell's. */
const GENERAL = /^(?:Le_\w+|PATH|HOME|DEBUG|ACME_OPENSSL_BIN|HTTPS_INSECURE|USER_AGENT)$/;

/** What the script would get in a renewal, by the names that it has for them in its environment. */
function savedFor(script: Script, { own, config }: Context): Map<string, string> {
  // Both files are sourced, the certificate's last. A script looks for SAVED_NAME only if NAME is then still empty.
  const take = (name: string): string | undefined =>
    [own, config].flatMap((file) => [file.take(name), file.take(`SAVED_${name}`)]).find(Boolean);
  // dns_lexicon puts its names together from that of its PROVIDER.
  const prefix = script.service.name === "lexicon" && `LEXICON_${take("PROVIDER")?.toUpperCase()}_`;
  const names = [...own.names, ...config.names]
    .map((name) => name.replace(/^SAVED_/, ""))
    .filter((name) => !GENERAL.test(name) && (reads(script, name) || (prefix && name.startsWith(prefix))));
  const variables = new Map(names.sort().map((name) => [inEnvironment(script, name), take(name) ?? ""]));
  // dns_acmedns looks for this older setting only in account.conf, and without it turns to a public server.
  const [update, base] = [variables.get("ACMEDNS_UPDATE_URL"), variables.get("ACMEDNS_BASE_URL")];
  if (update && !base && reads(script, "ACMEDNS_BASE_URL")) {
    variables.set("ACMEDNS_BASE_URL", update.replace(/\/update$/, ""));
  }
  return variables;
}

/** A few scripts save a variable under another name than the one that they are given it by. */
function inEnvironment({ code, service }: Script, saved: string): string {
  const given = new RegExp(String.raw`\$\{(\w+):-\$\(_read\w+ "?${saved}"?\)`).exec(code)?.[1];
  return given && service.variables.includes(given) ? given : saved;
}

function reportVariables({ service }: Script, variables: Map<string, string>, { own, homes, report }: Context): void {
  const warn = (subject: string, message: string, hint: string): void =>
    report({ type: "warning", subject, message, hint });
  if (service.variables.length > 0 && !service.variables.some((name) => variables.has(name))) {
    const hint = `if it needs them, put ${service.variables.join(", ")} in request.challenge.dns.env-file; then run: acmake check`;
    warn(own.path, `acme.sh has saved no credentials for dns_${service.name}`, hint);
  }
  for (const [name, value] of variables) {
    if (!isAbsolute(value) || !existsSync(value) || !isAmong(value, homes)) continue;
    const message = `the file that ${name} names is among acme.sh's own, and goes if they are purged`;
    warn(own.path, message, "before that, move it, and correct the env-file");
  }
}
