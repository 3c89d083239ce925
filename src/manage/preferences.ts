// The keys that the flags of want come to.
import { unique } from "../base/collections.ts";
import type { KeyType } from "../pki/keys.ts";
import { overlap, setError } from "../target/assignments.ts";
import { COMMON_DNS_KEYS } from "../target/dns-schema.ts";
import { type Changes, withChanges } from "../target/edit.ts";
import { valueAt } from "../target/inherit.ts";
import type { ChallengeType, Settings } from "../target/target.ts";
import type { Yaml } from "../target/yaml.ts";

/** Whatever is left out stays as it is, or is inherited. */
export interface Preferences {
  provider?: string | undefined;
  email?: string | undefined;
  agreeTerms: boolean;
  keyType?: KeyType | undefined;
  profile?: string | undefined;
  challengeTypes?: ChallengeType[] | undefined;
  /** Challenge directories, which add to those that the target has. */
  webroots: string[];
  label?: string | undefined;
  /** From --set. */
  keys: Changes;
}

const PROVIDER = "request.provider";
const CONSENT = "request.account.agree-terms";
const EAB = "request.account.eab";
const DNS = "request.challenge.dns";

function keysOfFlags(preferences: Preferences): [flag: string, key: string, value: Changes[string]][] {
  const { provider, email, agreeTerms, keyType, profile, challengeTypes, webroots, label } = preferences;
  const all: ReturnType<typeof keysOfFlags> = [
    ["--provider", PROVIDER, provider],
    ["--email", "request.account.email", email],
    ["--agree-terms", CONSENT, agreeTerms || undefined],
    ["--key-type", "satisfy.key.type", keyType],
    ["--key-type", "request.key.type", keyType],
    ["--profile", "request.profile", profile],
    ["--challenge", "request.challenge.types", challengeTypes],
    ["--webroot", "request.challenge.webroot-paths", webroots.length > 0 ? webroots : undefined],
    ["--label", "label", label],
  ];
  return all.filter(([, , value]) => value !== undefined);
}

export function refuseConflicts(preferences: Preferences): void {
  for (const [flag, key] of keysOfFlags(preferences)) {
    const other = Object.keys(preferences.keys).find((each) => overlap(each, key));
    if (other) throw setError(`${other} and ${flag} both set ${key}`, "give only one of them");
  }
}

/** Whether a flag or --set gives or removes this key, or one within it. */
export function touches(preferences: Preferences, key: string): boolean {
  const given = [...keysOfFlags(preferences).map(([, each]) => each), ...Object.keys(preferences.keys)];
  return given.some((each) => overlap(each, key));
}

/** `current` is the target that is to change, and `defaults` is conf/target. They are the same for a new target. */
export function changesFor(preferences: Preferences, current: Settings, defaults: Settings): Changes {
  const flags = Object.fromEntries(keysOfFlags(preferences).map(([, key, value]) => [key, value]));
  const changes: Changes = { ...flags, ...preferences.keys };
  const given = (key: string): Yaml => valueAt(withChanges({}, changes), key);
  const [issuer] = current.issuers;
  const { webrootPaths, dns } = current.challenge;

  // What was given for one CA, or for one DNS service, must not reach another.
  const stale: string[] = [];
  const provider = touches(preferences, PROVIDER) ? given(PROVIDER) || defaults.issuers[0].provider : issuer.provider;
  const moves = provider !== issuer.provider;
  if (moves) stale.push("provider", CONSENT, `${EAB}.kid`, `${EAB}.key-file`, EAB);
  const service = given(`${DNS}.provider`) ?? defaults.challenge.dns.provider;
  if (touches(preferences, `${DNS}.provider`) && String(service).toLowerCase() !== String(dns.provider)) {
    stale.push(...Object.keys(dns).flatMap((key) => (COMMON_DNS_KEYS.includes(key) ? [] : `${DNS}.${key}`)));
  }

  if (given(CONSENT) === "true") {
    // Consent is to one CA's terms, so it must not follow a later change of conf/target.
    if (moves || !issuer.agreeTerms) changes[PROVIDER] = provider;
    else if (preferences.agreeTerms) delete changes[CONSENT];
  }
  if (preferences.webroots.length > 0) {
    // The target's other names may be served from the directories that it has.
    changes["request.challenge.webroot-paths"] = unique([...webrootPaths, ...preferences.webroots]);
  }
  const removed = stale.filter((key) => given(key) === undefined).map((key) => [key, undefined]);
  return { ...Object.fromEntries(removed), ...changes };
}
