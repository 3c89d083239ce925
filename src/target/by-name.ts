// request.challenge.by-name: challenge settings for some of a certificate's names.
import { groupBy } from "../base/collections.ts";
import type { Message } from "../base/events.ts";
import { nearest } from "../base/text.ts";
import { isIp, parseName, toName, withoutWildcard } from "../pki/names.ts";
import { inherit, merge, valueAt, without } from "./inherit.ts";
import { type ChallengeSettings, firstType, isDnsType, type NameGroup, type Target } from "./target.ts";
import { isMapping, type Mapping, type Yaml, type YamlFile } from "./yaml.ts";

export const BY_NAME = "request.challenge.by-name";

/**
 * As `inherit`, with each entry of by-name made whole. A target's by-name replaces that of the defaults. Where it has
 * none, its own challenge settings still come before the defaults' entries.
 */
export function inheritByName(defaults: Mapping, own: Mapping): Mapping {
  const [ownEntries, usualEntries] = [valueAt(own, BY_NAME), valueAt(defaults, BY_NAME)];
  const entries = ownEntries ?? usualEntries;
  if (!isMapping(entries)) return inherit(defaults, own);

  const [usual, chosen] = [without(defaults, BY_NAME), without(own, BY_NAME)];
  const complete = (challenge: Yaml): Yaml => {
    const entry = { request: { challenge } };
    const layers = ownEntries ? [usual, chosen, entry] : [usual, entry, chosen];
    return isMapping(challenge ?? {}) ? (valueAt(layers.reduce(inherit), "request.challenge") ?? {}) : challenge;
  };
  const whole = Object.fromEntries(Object.entries(entries).map(([key, entry]) => [key, complete(entry)]));
  return merge(inherit(usual, chosen), { request: { challenge: { "by-name": whole } } });
}

/** Gives each of the target's names its entry. `entries` are by key, spelt as in the file. */
export function groupByName(
  target: Target,
  entries: [key: string, ChallengeSettings][],
  source: YamlFile,
): { groups: NameGroup[] | undefined; warnings: Message[] } {
  if (entries.length === 0) return { groups: undefined, warnings: [] };
  const settings = new Map(entries.map(([key, challenge]) => [parseName(key), challenge]));
  const matches = target.requestNames.flatMap((name) => {
    const key = keysFor(name, isDnsType(firstType(target.challenge))).find((each) => settings.has(each));
    const challenge = key && settings.get(key);
    return challenge ? { name, key, challenge, text: JSON.stringify(challenge) } : [];
  });
  // Names whose settings are the same are answered together.
  const usual = JSON.stringify(target.challenge);
  const groups = [...groupBy(matches, ({ text }) => text).values()].flatMap(([first, ...rest]) =>
    first && first.text !== usual
      ? { names: [first, ...rest].map(({ name }) => name), challenge: first.challenge }
      : [],
  );
  // conf/target has entries for other targets too.
  const ownKeys = valueAt(source.values, BY_NAME) ? entries.map(([key]) => key) : [];
  const used = new Set(matches.map(({ key }) => key));
  const warnings = ownKeys.filter((key) => !used.has(parseName(key))).map((key) => unused(key, target, source));
  return { groups: groups.length > 0 ? groups : undefined, warnings };
}

/**
 * The keys that may stand for a name, best first: itself, then a wildcard for each domain that it is in. A name and its
 * wildcard have one record, which cannot lie at two DNS hosts. So if it is proved `byDns`, that wildcard counts too.
 */
function keysFor(name: string, byDns: boolean): string[] {
  if (isIp(name)) return [name];
  const labels = withoutWildcard(name).split(".");
  const [ownWildcard = "", ...above] = labels.map((_, at) => ["*", ...labels.slice(at)].join("."));
  return byDns ? [name, ownWildcard, ...above] : [name, ...above];
}

/** A file's by-name without the entries that stood only for names that are `removed`. */
export function withoutEntries(entries: Yaml, removed: string[], remaining: string[]): Yaml {
  if (!isMapping(entries)) return entries;
  const gone = new Set(removed.flatMap((name) => keysFor(name, true)));
  const needed = new Set(remaining.flatMap((name) => keysFor(name, true)));
  const stays = (key: string): boolean => needed.has(key) || !gone.has(key);
  // Even if it is empty, it keeps that of conf/target away.
  return Object.fromEntries(Object.entries(entries).filter(([key]) => stays(toName(key) ?? key)));
}

function unused(key: string, { requestNames }: Target, { locate }: YamlFile): Message {
  const guess = nearest(key, requestNames);
  return {
    subject: locate([...BY_NAME.split("."), key]),
    message: `${BY_NAME} has ${key}, which stands for none of the names that are ordered`,
    hint: guess
      ? `did you mean "${guess}"? if not, remove that entry`
      : "remove that entry, or add the name to the target",
  };
}
