// What a CA will refuse, by the table of providers and by its directory, with the setting to change. No I/O.
import type { Directory } from "../acme/client.ts";
import { AcmakeError } from "../base/error.ts";
import { abridge } from "../base/text.ts";
import type { KeySpec } from "../pki/keys.ts";
import { isIp, withoutCovered } from "../pki/names.ts";
import { type IssuancePolicy, knownProvider } from "./providers.ts";
import type { Issuer, Target } from "./target.ts";

export interface Objection {
  /** The target key that it is about. */
  setting: string;
  /** To follow the CA's name: "refuses…", "needs…". */
  message: string;
  hint: string;
  /** An order would succeed all the same. */
  harmless?: boolean;
}

/** What the target's file alone does not show. */
export interface Facts {
  /** The key that the settings ask for, if they ask for one. */
  key?: KeySpec | "other" | undefined;
  mustStaple: boolean;
  /** Undefined if there is an account at the CA. */
  newAccount?: NewAccount | undefined;
}

interface NewAccount {
  hasEab: boolean;
  hasContact: boolean;
}

type Meta = Directory["meta"];

/** All that one of a target's CAs has against it. `meta` is from the CA's directory, where that has been fetched. */
export function objections(target: Target, issuer: Issuer, facts: Facts, meta?: Meta): Objection[] {
  const policy = knownProvider(issuer.provider)?.policy ?? {};
  const { key, mustStaple, newAccount } = facts;
  return [
    ...profileObjections(target, issuer, meta),
    ...nameObjections(target, issuer, meta),
    ...(key ? keyObjections(target, key, policy) : []),
    ...(mustStaple && policy.refusesMustStaple ? [mustStapleObjection(target)] : []),
    ...(newAccount ? accountObjections(issuer.provider, newAccount, meta, prefixOf(target, issuer)) : []),
  ];
}

export function toError(provider: string, { setting, message, hint }: Objection): AcmakeError {
  const ca = knownProvider(provider)?.title ?? provider;
  return new AcmakeError("bad-input", `${setting}: ${ca} ${message}`, { hint });
}

/** Where the keys for this CA stand in the target. */
export function prefixOf({ issuers }: Target, issuer: Issuer): string {
  return issuer === issuers[0] ? "request" : "request.fallback";
}

export function offersProfile(meta: Meta, profile: string): boolean {
  return Object.hasOwn(meta.profiles ?? {}, profile);
}

export function profileObjections(target: Target, issuer: Issuer, meta: Meta | undefined): Objection[] {
  const profile = issuer.profile ?? issuer.preferredProfile;
  if (!profile || !meta || offersProfile(meta, profile)) return [];
  const harmless = !issuer.profile;
  const setting = `${prefixOf(target, issuer)}.${harmless ? "preferred-profile" : "profile"}`;
  const offered = Object.keys(meta.profiles ?? {});
  const message = `does not offer the profile "${profile}"${harmless ? ", so its default is used" : ""}`;
  const choice = offered.length > 0 ? `choose one of ${offered.join(", ")}, or ` : "";
  return [{ setting, message, hint: `${choice}remove ${setting}, here or in conf/target`, harmless }];
}

export function nameObjections(target: Target, issuer: Issuer, meta: Meta | undefined): Objection[] {
  const policy = knownProvider(issuer.provider)?.policy ?? {};
  const { profile, preferredProfile: preferred } = issuer;
  const under = (name: string | undefined): Objection[] => overLimits(target, issuer, policy, name);
  const usual = under(profile);
  // A preferred profile may take names that the default does not. Where it takes fewer, the default serves.
  const mayPrefer = preferred && usual.length > 0 && (!meta || offersProfile(meta, preferred));
  return [...(mayPrefer ? under(preferred) : usual), ...(policy.refusesCoveredNames ? coveredNames(target) : [])];
}

function overLimits(target: Target, issuer: Issuer, policy: IssuancePolicy, profile: string | undefined): Objection[] {
  const { requestNames: names, csr } = target;
  const { profiles = [], mostNames: mostOfAll } = policy;
  const known = profiles.find(({ name, isDefault }) => (profile ? name === profile : isDefault));
  const mostNames = known?.mostNames ?? mostOfAll ?? Infinity;
  const [setting, profileKey] = [csr ? "request.csr" : "satisfy.names", `${prefixOf(target, issuer)}.profile`];
  const withProfile = known ? ` with the profile ${known.name}` : "";
  const found: Objection[] = [];

  const addresses = names.filter(isIp);
  if (addresses.length > 0 && (policy.refusesAddresses || (known && !known.takesAddresses))) {
    const able = profiles.find(({ takesAddresses }) => takesAddresses);
    const other = able ? `set ${profileKey} to ${able.name}` : "use another CA";
    const hint = `${other}, or take ${abridge(addresses)} out of ${setting}`;
    found.push({ setting, message: `refuses IP addresses${withProfile}`, hint });
  }
  if (names.length > mostNames) {
    const able = profiles.find((each) => names.length <= each.mostNames && (each.takesAddresses || !addresses[0]));
    const hint = `split the ${names.length} names among several targets${able ? `, or set ${profileKey} to ${able.name}` : ""}`;
    found.push({ setting, message: `refuses more than ${mostNames} names${withProfile}`, hint });
  }
  return found;
}

/** Only an own CSR can have them: they are left out of any other order. */
export function coveredNames({ requestNames }: Target): Objection[] {
  const kept = new Set(withoutCovered(requestNames));
  const covered = abridge(requestNames.filter((name) => !kept.has(name)));
  if (kept.size === requestNames.length) return [];
  const hint = `make a new request.csr without ${covered}; a name in satisfy.names still gets its link`;
  return [{ setting: "request.csr", message: `refuses ${covered} beside a wildcard that covers it`, hint }];
}

function keyObjections({ csr, key: { id } }: Target, key: KeySpec | "other", policy: IssuancePolicy): Objection[] {
  const { rsaSizes, curves } = policy;
  const refuse = (what: string, setting: string, choices: string): Objection[] => {
    const message = `refuses ${what}`;
    if (csr) return [{ setting: "request.csr", message, hint: `make a new request.csr with another key: ${choices}` }];
    if (id)
      return [{ setting: "request.key.id", message, hint: `remove request.key.id, or pin another key: ${choices}` }];
    return [{ setting, message, hint: `set ${setting} to ${choices}` }];
  };
  if (key === "other") return curves ? refuse("this kind of key", "request.key.type", "rsa or ecdsa") : [];
  if (key.type === "rsa") {
    if (!rsaSizes || rsaSizes.includes(key.size)) return [];
    return refuse(`RSA keys of ${key.size} bits`, "request.key.rsa-size", rsaSizes.join(" or "));
  }
  if (!curves || curves.includes(key.curve)) return [];
  return refuse(`ECDSA keys on ${key.curve}`, "request.key.ecdsa-curve", curves.join(" or "));
}

export function mustStapleObjection({ csr }: Target): Objection {
  const message = "refuses OCSP Must-Staple";
  return csr
    ? { setting: "request.csr", message, hint: "make a new request.csr without the TLS feature extension" }
    : { setting: "request.ocsp-must-staple", message, hint: "remove request.ocsp-must-staple, here or in conf/target" };
}

function accountObjections(
  provider: string,
  { hasEab, hasContact }: NewAccount,
  meta: Meta | undefined,
  prefix: string,
): Objection[] {
  const { eabFrom, needsContact } = knownProvider(provider)?.policy ?? {};
  return [
    ...(!hasEab && (eabFrom || meta?.externalAccountRequired) ? [eabObjection(provider, prefix)] : []),
    ...(!hasContact && needsContact ? [contactObjection(prefix)] : []),
  ];
}

export function eabObjection(provider: string, prefix = "request"): Objection {
  const setting = `${prefix}.account.eab`;
  const source = knownProvider(provider)?.policy.eabFrom ?? "the CA";
  const hint = `get a key ID and key from ${source}, and set ${setting}: {kid: ID, key-file: PATH}`;
  return { setting, message: "needs an external account binding for a new account", hint };
}

export function contactObjection(prefix = "request"): Objection {
  const setting = `${prefix}.account.email`;
  return {
    setting,
    message: "needs a contact address for a new account",
    hint: `set ${setting}, or give --email to want`,
  };
}
