// An imported target inherits from conf/target, like any other. That may fill gaps, but not undo what is carried over.
import { BY_NAME } from "../target/by-name.ts";
import { COMMON_DNS_KEYS } from "../target/dns-schema.ts";
import type { Changes } from "../target/edit.ts";
import { merge } from "../target/inherit.ts";
import { firstType, hasDnsProvider, type Settings } from "../target/target.ts";
import { isMapping, type Mapping, type Yaml } from "../target/yaml.ts";
import { challengesIn, dnsKeys } from "./methods.ts";

/** `keys`, with what it takes for them to hold over the `usual` settings. An empty value takes a default away. */
export function overDefaults(keys: Changes, usual: Settings): Changes {
  const { challenge, requiredKeyType, key, issuers } = usual;
  const own = { ...keys };
  const [types, type] = [keys["request.challenge.types"], keys["request.key.type"]];
  // Where http-01 comes first anyway, the other types are left to stand in for it.
  if (String(types) === "http-01" && firstType(challenge) === "http-01") own["request.challenge.types"] = undefined;
  // Whoever has set up a provider for all targets would rather not publish records by hand.
  if (keys["request.challenge.dns.provider"] === "manual" && hasDnsProvider(challenge))
    own["request.challenge.dns.provider"] = undefined;
  // Beside these hooks, acmake would open no port and write no web root.
  const allTypes = challengesIn(keys).flatMap(({ types }) => types ?? []);
  if (challenge.hooks?.length && allTypes.some((each) => !String(each).startsWith("dns-")))
    own["request.challenge.hooks"] = [];
  if ("cleanup-command" in challenge.dns && keys["request.challenge.dns.command"]) {
    const isCertbot = keys["request.challenge.dns.style"] === "certbot";
    own["request.challenge.dns.cleanup-command"] ??= isCertbot ? "/bin/true" : keys["request.challenge.dns.command"];
  }
  const { dns } = challengesIn(own)[0] ?? {};
  Object.assign(own, dnsKeys(blanks(challenge.dns, dns)));
  const entries = keys[BY_NAME];
  if (isMapping(entries)) own[BY_NAME] = withBlanks(entries, isMapping(dns) && dns.provider ? dns : challenge.dns);
  if (type && requiredKeyType && type !== requiredKeyType) own["satisfy.key.type"] ??= "";
  if (type && key.id) own["request.key.id"] = "";
  if (issuers[0].profile && keys["request.preferred-profile"]) own["request.profile"] ??= "";
  return own;
}

/** The keys that `dns` would inherit from another use of its provider, such as a zone or credentials, made empty. */
function blanks(under: Record<string, unknown>, dns: Yaml): Record<string, string> {
  if (!isMapping(dns) || !dns.provider || dns.provider !== under.provider) return {};
  const foreign = Object.keys(under).filter((key) => !COMMON_DNS_KEYS.includes(key) && under[key] && !dns[key]);
  return Object.fromEntries(foreign.map((key) => [key, ""]));
}

function withBlanks(entries: Mapping, under: Record<string, unknown>): Mapping {
  const blanked = Object.entries(entries).map(([name, entry]) => [
    name,
    isMapping(entry) && entry.dns ? merge(entry, { dns: blanks(under, entry.dns) }) : entry,
  ]);
  return Object.fromEntries(blanked);
}
