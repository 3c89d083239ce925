// How an imported certificate's names are validated, as keys of a target.
import { groupBy } from "../base/collections.ts";
import { isWildcard, withoutCovered, withoutWildcard } from "../pki/names.ts";
import type { SaveSecret, Secret } from "../store/secrets.ts";
import { BY_NAME } from "../target/by-name.ts";
import { type Changes, withChanges } from "../target/edit.ts";
import { valueAt } from "../target/inherit.ts";
import { isMapping, type Mapping, type Yaml } from "../target/yaml.ts";

/** The keys of request.challenge.dns. One that names a private file holds its contents, until `withSecretsSaved`. */
export type Dns = Record<string, string | Secret | undefined>;

export type Method = { types: string[]; dns?: Dns | undefined };

export function dnsKeys(dns: Dns | undefined): Changes {
  return Object.fromEntries(Object.entries(dns ?? {}).map(([key, value]) => [`request.challenge.dns.${key}`, value]));
}

/** The method that a target has as its own, and the entries of by-name for the names that have another. */
export function splitByName(methods: Map<string, Method>): { usual: Method | undefined; byName: Mapping | undefined } {
  const groups = [...groupBy(methods, ([, method]) => JSON.stringify(method)).values()];
  // In an entry, a DNS service that was not carried over would take the target's provider for its own.
  const lacksProvider = (group: [string, Method][]): number =>
    Number(group.some(([, { types, dns }]) => types.includes("dns-01") && !dns));
  const [largest = [], ...others] = groups.sort((a, b) => lacksProvider(b) - lacksProvider(a) || b.length - a.length);
  const apart = others.flat();
  const domains = apart.flatMap(([name]) => (isWildcard(name) ? withoutWildcard(name) : []));
  // A wildcard's entry also reaches its domain and all below it.
  const reached = largest.filter(([name]) => domains.some((domain) => `.${name}`.endsWith(`.${domain}`)));
  const entries = [...apart, ...reached].map(([name, { types, dns }]) => [name, dns ? { types, dns } : { types }]);
  return { usual: largest[0]?.[1], byName: entries.length > 0 ? Object.fromEntries(entries) : undefined };
}

/** `keys`, with entries only for the names that a target of `names` orders. Any other draws a warning on every run. */
export function forNames(keys: Changes, names: string[]): Changes {
  const all = keys[BY_NAME];
  if (!isMapping(all) || keys["request.csr"]) return keys;
  const ordered = withoutCovered(names);
  const entries = Object.entries(all).filter(([name]) => ordered.includes(name));
  return { ...keys, [BY_NAME]: entries.length > 0 ? Object.fromEntries(entries) : undefined };
}

/** The request.challenge of these keys, and then each entry of its by-name. */
export function challengesIn(keys: Changes): Mapping[] {
  const own = valueAt(withChanges({}, keys), "request.challenge");
  const entries = keys[BY_NAME];
  return [own ?? {}, ...(isMapping(entries) ? Object.values(entries) : [])].filter(isMapping);
}

const isSecret = (value: Yaml): value is Secret => isMapping(value) && typeof value.text === "string";

/** `keys`, with a path in the place of each secret. One that was left would not pass for a path, and so not be written. */
export async function withSecretsSaved(keys: Changes, save: SaveSecret): Promise<Changes> {
  async function replace<T extends Changes[string]>(values: Record<string, T>): Promise<Record<string, T | Yaml>> {
    const replaced: Record<string, T | Yaml> = {};
    for (const [key, value] of Object.entries(values)) {
      replaced[key] = !isMapping(value) ? value : isSecret(value) ? await save(value) : await replace<Yaml>(value);
    }
    return replaced;
  }
  return replace(keys);
}
