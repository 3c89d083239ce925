import * as v from "valibot";
import { COMMON_DNS_KEYS } from "./dns-schema.ts";
import { DEFAULT_PROVIDER } from "./providers.ts";
import { provider } from "./schema.ts";
import { isMapping, type Mapping, type Yaml } from "./yaml.ts";

/** What conf/target says about one CA, and must not be sent to, or taken as consent for, another. */
const PRIVATE_TO_CA = [
  "ca-bundle",
  "rate-limit",
  "account.agree-terms",
  "account.eab",
  "profile",
  "preferred-profile",
  "preferred-chain",
  "fallback",
];

/** A target's keys on top of the defaults. Mappings are merged; a list or a value replaces the default. */
export function inherit(defaults: Mapping, own: Mapping): Mapping {
  // A list of one may be written as a mapping, and replaces the default all the same.
  const replaced = ["verify", "request.fallback"].filter((key) => isMapping(valueAt(own, key)));
  const withheld = [...withheldByCa(defaults, own), ...withheldByDns(defaults, own), ...replaced];
  return merge(withheld.reduce(without, defaults), own);
}

function withheldByCa(defaults: Mapping, own: Mapping): string[] {
  const [usual, chosen] = [defaults, own].map(providerOf);
  if (chosen === undefined || chosen === (usual ?? DEFAULT_PROVIDER)) return [];
  // Defaults that name no CA apply to every CA, except for an external account binding, which works at only one.
  return (usual ? PRIVATE_TO_CA : ["account.eab"]).map((key) => `request.${key}`);
}

function providerOf(values: Mapping): string | undefined {
  const result = v.safeParse(provider, valueAt(values, "request.provider"));
  return result.success ? result.output : undefined;
}

function withheldByDns(defaults: Mapping, own: Mapping): string[] {
  const [usual, chosen] = [defaults, own].map((values) => valueAt(values, "request.challenge.dns.provider"));
  const settings = valueAt(defaults, "request.challenge.dns");
  if (!chosen || !isMapping(settings) || String(chosen).toLowerCase() === String(usual).toLowerCase()) return [];
  return Object.keys(settings).flatMap((key) => (COMMON_DNS_KEYS.includes(key) ? [] : `request.challenge.dns.${key}`));
}

export function merge(under: Mapping, over: Mapping): Mapping {
  const merged = Object.entries(over).map(([key, value]): [string, Yaml] => {
    const usual = Object.hasOwn(under, key) ? under[key] : undefined;
    return [key, isMapping(usual) && isMapping(value) ? merge(usual, value) : (value ?? usual)];
  });
  return { ...under, ...Object.fromEntries(merged) };
}

export function valueAt(values: Mapping, dotted: string): Yaml {
  return dotted.split(".").reduce<Yaml>((value, key) => (isMapping(value) ? value[key] : undefined), values);
}

export function without(values: Mapping, dotted: string): Mapping {
  const [key = "", ...rest] = dotted.split(".");
  const { [key]: inner, ...others } = values;
  if (rest.length === 0) return others;
  return isMapping(inner) ? { ...others, [key]: without(inner, rest.join(".")) } : values;
}
