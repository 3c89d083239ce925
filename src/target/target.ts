// A target after inheritance, validation and defaults. It is plain data, so that it can be cached as JSON.
import { compareText, unique } from "../base/collections.ts";
import { clamp } from "../base/time.ts";
import type { Curve, KeyType } from "../pki/keys.ts";
import type { DnsSettings } from "./dns-schema.ts";

export const CHALLENGE_TYPES = ["http-01", "tls-alpn-01", "dns-01", "dns-account-01", "dns-persist-01"] as const;
export type ChallengeType = (typeof CHALLENGE_TYPES)[number];

export const isDnsType = (type: ChallengeType): boolean => type.startsWith("dns-");

/** Whether each validation takes a new TXT record, which a DNS provider or a hook must publish. */
export const needsDnsProvider = (type: ChallengeType): boolean => type === "dns-01" || type === "dns-account-01";

/** Where a CA asks for an http-01 token (RFC 8555 section 8.3). */
export const CHALLENGE_PATH = "/.well-known/acme-challenge/";

/** Tokens are written here as well as to a target's own webroots. The redirector looks here unless told otherwise. */
export const STANDARD_WEBROOT = "/var/run/acme/acme-challenge";

export interface Target extends Settings {
  /** Its path in the state directory, such as desired/shop. */
  file: string;
  /** The names that a certificate must have. Each gets a link in live/. */
  names: string[];
  /** The names to order. Each of `names` is among them, or is covered by a wildcard that is. */
  requestNames: string[];
  /** `requestNames` before the names that a wildcard covers were left out. Undefined if there were none. */
  listedNames?: string[];
  /** Those of `requestNames` that have other settings than `challenge`. Undefined if none has. */
  byName?: NameGroup[];
}

export interface NameGroup {
  names: string[];
  challenge: ChallengeSettings;
}

/** All that conf/target can give defaults for. */
export interface Settings {
  /** Empty for none. */
  label: string;
  priority: number;
  /** In milliseconds. */
  margin?: number;
  /** satisfy.key.type: a certificate with another type of key will not do. */
  requiredKeyType?: KeyType;
  /** The provider, then its fallbacks. */
  issuers: [Issuer, ...Issuer[]];
  key: KeySettings;
  /** A request for a key that is held elsewhere. */
  csr?: { path: string; keyId: string };
  placeholder: boolean;
  mustStaple: boolean;
  challenge: ChallengeSettings;
  install: Install[];
  /** The servers that must present the certificate. Undefined for whichever of this machine's do. */
  verify?: ListedServer[];
}

export interface Issuer {
  /** The directory URL. */
  provider: string;
  caBundle?: string;
  rateLimit?: RateLimit;
  email?: string;
  agreeTerms: boolean;
  eab?: { kid: string; keyFile: string };
  profile?: string;
  /** Never set beside `profile`. It counts only for an order: a certificate with any profile will do. */
  preferredProfile?: string;
  preferredChain?: string;
}

export interface RateLimit {
  requests: number;
  /** In milliseconds. */
  per: number;
}

export interface KeySettings {
  type?: KeyType;
  curve?: Curve;
  rsaSize?: number;
  id?: string;
  reuse: boolean;
}

export interface ChallengeSettings {
  types?: ChallengeType[];
  webrootPaths: string[];
  /** Each is PORT or HOST:PORT. */
  httpPorts: string[];
  httpSelfTest: boolean;
  tlsAlpnPorts: string[];
  /** May hold secrets. */
  env: Record<string, string>;
  hooks?: string[];
  parallelHooks: boolean;
  dns: DnsSettings;
}

export interface Install {
  path: string;
  contents: ("privkey" | "cert" | "chain" | "fullchain")[];
  owner?: string;
  group?: string;
  mode?: number;
}

export const MAIL_PROTOCOLS = ["smtp", "imap", "pop3"] as const;
export type MailProtocol = (typeof MAIL_PROTOCOLS)[number];

export interface ListedServer {
  host: string;
  port: number;
  starttls?: MailProtocol | undefined;
}

/** The name of a link in live/. */
export function linkName(name: string, label: string): string {
  return label ? `${name}:${label}` : name;
}

/** Of the targets that list a link, the first in this order owns it: by priority, then most names, then file. */
export function byPrecedence(a: Target, b: Target): number {
  return b.priority - a.priority || b.names.length - a.names.length || compareText(a.file, b.file);
}

/** Whether an order with this profile, or with none, is one that these settings could place. */
export function mayOrderWith({ profile, preferredProfile }: Issuer, ordered: string | undefined): boolean {
  return ordered === profile || (ordered !== undefined && ordered === preferredProfile);
}

/** The challenge settings of one of the names that are ordered, with any "*.". */
export function challengeFor(
  { challenge, byName }: Pick<Target, "challenge" | "byName">,
  name: string,
): ChallengeSettings {
  return byName?.find(({ names }) => names.includes(name))?.challenge ?? challenge;
}

/** The settings by which any of a target's names is proved. */
export function challengesOf(target: Target): ChallengeSettings[] {
  return target.byName ? unique(target.requestNames.map((name) => challengeFor(target, name))) : [target.challenge];
}

/** The target with a change made to its own challenge settings, and to those under by-name. */
export function mapChallenges<T extends Target>(
  target: T,
  change: (settings: ChallengeSettings) => ChallengeSettings,
): T {
  const byName = target.byName?.map(({ names, challenge }) => ({ names, challenge: change(challenge) }));
  return { ...target, challenge: change(target.challenge), byName };
}

/** Whether acmake publishes DNS records itself, rather than leave that to hooks. */
export function hasDnsProvider({ dns }: ChallengeSettings): boolean {
  return (dns.provider ?? "hooks") !== "hooks";
}

/** Whether its DNS provider limits calls, so that an order may wait minutes for its turn. */
export const hasCallLimit = ({ dns }: ChallengeSettings): boolean => dns.provider === "cloudflare";

/** The type of challenge that an order tries first, until one has worked. */
export function firstType(settings: ChallengeSettings): ChallengeType {
  return settings.types?.[0] ?? (hasDnsProvider(settings) ? "dns-01" : "http-01");
}

/** The nearest size that CAs accept. */
export const clampRsaSize = (bits: number): number => clamp(bits, 2048, 4096);

/** Whether each of its orders needs a new key in keys/. */
export const makesKeys = ({ csr, key }: Settings): boolean => !csr && !key.id && !key.reuse;
