// Turns the text of target files into Targets.

import { basename } from "node:path";
import { unique } from "../base/collections.ts";
import { hiddenHint } from "../base/confinement.ts";
import { AcmakeError } from "../base/error.ts";
import type { Message } from "../base/events.ts";
import { readBytes } from "../base/read.ts";
import { abridge } from "../base/text.ts";
import { isIp, toName, withoutCovered } from "../pki/names.ts";
import { groupByName, inheritByName } from "./by-name.ts";
import { type DefaultsFiles, requireUtf8 } from "./files.ts";
import { merge, valueAt, without } from "./inherit.ts";
import { DEFAULT_PROVIDER } from "./providers.ts";
import type { TargetFile } from "./schema.ts";
import { type ChallengeSettings, clampRsaSize, type Issuer, linkName, type Settings, type Target } from "./target.ts";
import { validate } from "./validate.ts";
import { MAX_WORDS } from "./values.ts";
import { type Mapping, readYaml, type YamlFile } from "./yaml.ts";

/** What `parseTarget` needs of the defaults. */
export interface Defaults {
  readonly values: Mapping;
}

/** Keys that make sense for one certificate only. */
const NEVER_INHERITED = ["names", "satisfy.names", "request.names", "request.csr", "install"];

const LONGEST_FILE_NAME = 255;

export async function parseDefaults(
  files: DefaultsFiles,
): Promise<{ defaults: Defaults; settings: Settings; warnings: Message[] }> {
  const source = readYaml("conf/target", files.target ?? "");
  const own = validate(source, inheritByName({}, source.values));
  const misplaced = NEVER_INHERITED.filter((key) => String(valueAt(source.values, key) ?? "")).map((key) => ({
    subject: source.locate(key.split(".")),
    message: `${key} cannot be a default, and is ignored`,
    hint: "move it to a file in desired/",
  }));
  const current = NEVER_INHERITED.reduce(without, withCurrentProvider(source.values));
  const values = merge(legacyDefaults(files, own.keys), current);
  const settings = toSettings(validate(source, inheritByName({}, values)).keys);
  return { defaults: { values }, settings, warnings: [...own.warnings, ...misplaced, ...checkRsaSize(source)] };
}

/** `file` is its path in the state directory, such as desired/shop. */
export async function parseTarget(
  file: string,
  text: string,
  defaults: Defaults,
): Promise<{ target: Target; warnings: Message[] }> {
  const source = readYaml(file, text);
  const { keys, warnings } = validate(source, inheritByName(defaults.values, withCurrentProvider(source.values)));
  const listed = unique(keys.satisfy?.names?.length ? keys.satisfy.names : (keys.names ?? []));
  const requested = unique(keys.request?.names ?? []);
  warnings.push(...checkRsaSize(source));

  let target: Target = { ...toSettings(keys), file, names: listed, requestNames: requested };
  if (keys.request?.csr) {
    target = await withCsr(target, keys.request.csr, source);
  } else {
    const names = listed.length > 0 ? listed : [impliedName(file, warnings)];
    const all = unique([...requested, ...names]);
    // Let's Encrypt refuses an order for a wildcard and a name that it covers.
    const requestNames = withoutCovered(all);
    target = { ...target, names, requestNames, listedNames: requestNames.length < all.length ? all : undefined };
    warnings.push(...checkRequested(source, names, requested));
  }
  checkLinkNames(target, source);
  const entries = Object.entries(keys.request?.challenge?.["by-name"] ?? {});
  const byName = groupByName(
    target,
    entries.map(([key, entry]) => [key, toChallenge(entry)]),
    source,
  );
  return { target: { ...target, byName: byName.groups }, warnings: [...warnings, ...byName.warnings] };
}

/** The names that a file which does not validate may be about: its own name, and each name written in it. */
export function namesIn(file: string, text: string): string[] {
  const written = text.replace(/(^|\s)#.*/g, "$1").split(/[\s,;"'[\]{}]+/, 20_000);
  const names = [...written, ...written.flatMap((word) => word.split(/[:/]/, 5))].flatMap((word) => toName(word) ?? []);
  return unique([nameOfFile(file) ?? [], names.filter((name) => name.includes(".") || isIp(name))].flat());
}

/** The name that a target has when it lists none. */
function nameOfFile(file: string): string | undefined {
  return toName(basename(file).replace(/\.ya?ml$/i, ""));
}

function withCurrentProvider(values: Mapping): Mapping {
  return values.provider ? merge({ request: { provider: values.provider } }, values) : values;
}

/** Each of the two old files counts only where conf/target lacks the key that took its place. */
function legacyDefaults({ webrootPath = "", rsaKeySize = "" }: DefaultsFiles, { request }: TargetFile): Mapping {
  const paths = request?.challenge?.["webroot-paths"] ? [] : legacyLines("conf/webroot-path", webrootPath, "path");
  const [size] = request?.key?.["rsa-size"] ? [] : legacyLines("conf/rsa-key-size", rsaKeySize, "size");
  return { request: { key: { "rsa-size": size }, challenge: { "webroot-paths": paths } } };
}

function legacyLines(file: string, text: string, kind: "path" | "size"): string[] {
  const [pattern, what] = kind === "path" ? [/^\/[^\0]*$/, "an absolute path"] : [/^\d{1,9}$/, "a number of bits"];
  return text.split("\n").flatMap((raw, index) => {
    const line = raw.trim();
    if (line === "" || line.startsWith("#")) return [];
    const subject = `${file}:${index + 1}`;
    requireUtf8(line, subject);
    if (pattern.test(line)) return line;
    throw new AcmakeError("bad-input", `not ${what}`, { subject, hint: "correct the line" });
  });
}

/** A dotless file name, such as "shop", is no hostname if the file has an unknown key: that may be misspelt names. */
function impliedName(file: string, warnings: Message[]): string {
  const name = nameOfFile(file);
  if (name && (/[.:]/.test(name) || warnings.length === 0)) return name;
  throw new AcmakeError("bad-input", "it lists no names, and its own name is not a hostname", {
    subject: file,
    details: warnings.map(({ message, hint }) => `${message}; ${hint}`),
    hint: "list the names under satisfy.names",
  });
}

/** acmetool uses the nearest size that CAs accept, so directories with other sizes exist and work. */
function checkRsaSize({ values, locate }: YamlFile): Message[] {
  const size = Number(valueAt(values, "request.key.rsa-size"));
  if (!size || size === clampRsaSize(size)) return [];
  const message = `request.key.rsa-size must be from 2048 to 4096, so ${clampRsaSize(size)} is used`;
  return [{ subject: locate(["request", "key", "rsa-size"]), message, hint: "correct it" }];
}

/** Ordering only request.names would never satisfy the target, and so would order for ever. */
function checkRequested({ locate }: YamlFile, names: string[], requested: string[]): Message[] {
  const lacking = requested.length > 0 ? notCovered(names, requested) : [];
  if (lacking.length === 0) return [];
  const message = `request.names lacks ${abridge(lacking)}, which the target needs, so that is ordered as well`;
  return [{ subject: locate(["request", "names"]), message, hint: "complete request.names, or remove it" }];
}

/** Those of `names` that a certificate for `ordered` would not be valid for. */
function notCovered(names: string[], ordered: string[]): string[] {
  return withoutCovered(names, ordered).filter((name) => !ordered.includes(name));
}

function checkLinkNames({ names, label }: Target, { locate }: YamlFile): void {
  const long = names.find((name) => linkName(name, label).length > LONGEST_FILE_NAME);
  if (!long) return;
  throw new AcmakeError("limit", `with its label, the link for ${long} is past the limit of 255 characters`, {
    subject: locate(["label"]),
    hint: "shorten the label",
  });
}

type Request = NonNullable<TargetFile["request"]>;

/** As in acmetool, an empty or zero value means the built-in default. */
function toSettings(keys: TargetFile): Settings {
  const { satisfy = {}, request = {}, label = "", priority = 0, install = [], verify } = keys;
  const { key = {}, fallback = [] } = request;
  const requiredKeyType = satisfy.key?.type || undefined;
  const shared = { email: request.account?.email, "agree-terms": request.account?.["agree-terms"] };
  return {
    label,
    priority,
    margin: satisfy.margin || undefined,
    requiredKeyType,
    issuers: [toIssuer(request), ...fallback.map((other) => toIssuer(other, shared))],
    key: {
      type: requiredKeyType ?? (key.type || undefined),
      curve: key["ecdsa-curve"] || undefined,
      rsaSize: key["rsa-size"] ? clampRsaSize(key["rsa-size"]) : undefined,
      id: key.id || undefined,
      reuse: key.reuse ?? false,
    },
    placeholder: request.placeholder ?? false,
    mustStaple: request["ocsp-must-staple"] ?? false,
    challenge: toChallenge(request.challenge),
    install,
    verify: verify?.map(({ address, starttls }) => ({ ...address, starttls })),
  };
}

function toIssuer(keys: Request, inherited: Request["account"] = {}): Issuer {
  const { email = inherited.email, "agree-terms": agreeTerms = inherited["agree-terms"], eab } = keys.account ?? {};
  return {
    provider: keys.provider ?? DEFAULT_PROVIDER,
    caBundle: keys["ca-bundle"],
    rateLimit: keys["rate-limit"],
    email: email || undefined,
    agreeTerms: agreeTerms ?? false,
    eab: eab && { kid: eab.kid, keyFile: eab["key-file"] },
    profile: keys.profile || undefined,
    preferredProfile: (!keys.profile && keys["preferred-profile"]) || undefined,
    preferredChain: keys["preferred-chain"] || undefined,
  };
}

function toChallenge(keys: Request["challenge"] = {}): ChallengeSettings {
  return {
    types: keys.types && unique(keys.types),
    webrootPaths: unique(keys["webroot-paths"] ?? []),
    httpPorts: unique(keys["http-ports"] ?? []),
    httpSelfTest: keys["http-self-test"] ?? true,
    tlsAlpnPorts: unique(keys["tls-alpn-ports"] ?? []),
    env: keys.env ?? {},
    hooks: keys.hooks,
    parallelHooks: keys["parallel-hooks"] ?? false,
    dns: keys.dns ?? {},
  };
}

/** Completes a target from its certificate request, which settles the key and the names that are ordered. */
async function withCsr(target: Target, path: string, { locate }: YamlFile): Promise<Target> {
  const refuse = (message: string, hint: string): never => {
    throw new AcmakeError("bad-input", `request.csr: ${message}`, { subject: locate(["request", "csr"]), hint });
  };
  const bytes =
    readBytes(path) ??
    refuse(`there is no file ${path}`, hiddenHint(path, "read") ?? "put the request there, or correct the path");
  const { parseCsr } = await import("../pki/x509.ts");
  const { names, keyId } = parseCsr(bytes, path);

  const remake = "make a new request, or correct the target";
  const lacking = notCovered([...target.names, ...target.requestNames], names);
  if (lacking.length > 0) refuse(`${path} lacks ${abridge(lacking)}`, remake);
  if (names.length > MAX_WORDS) refuse(`${path} has more than the limit of 1,000 names`, remake);
  if (target.install.some(({ contents }) => contents.includes("privkey"))) {
    refuse("the key is held elsewhere, so it cannot be installed", "remove privkey from install.contents");
  }
  const wanted = target.names.length > 0 ? target.names : names;
  // No order can change the type of this key, so satisfy.key.type is ignored: it could cause orders for ever.
  return { ...target, names: wanted, requestNames: names, requiredKeyType: undefined, csr: { path, keyId } };
}
