// The KEY=VALUE words of `want --set`. No message repeats a value, which may be a secret.
import * as v from "valibot";
import { AcmakeError, asError } from "../base/error.ts";
import type { Message } from "../base/events.ts";
import { nearest } from "../base/text.ts";
import { DAY } from "../base/time.ts";
import { BY_NAME } from "./by-name.ts";
import { type Changes, withChanges } from "./edit.ts";
import { targetSchema } from "./schema.ts";
import { LIST_KEYS, SETTABLE_KEYS } from "./validate.ts";
import { isMapping, readYaml, type Yaml } from "./yaml.ts";

const VARIABLES = "request.challenge.env.";

const LIST_EXAMPLES: Record<string, string> = {
  install: "{path: /etc/postfix/tls.pem, contents: [privkey, fullchain]}",
  verify: "{address: mail.example.com:2525, starttls: smtp}",
  "request.fallback": "{provider: zerossl, profile: NAME}",
  [BY_NAME]: '{"*.example.org": {dns: {provider: listen}}}',
};

const exampleOf = (list: string): string => `as in: --set '${list}=${LIST_EXAMPLES[list]}'`;

export function setError(message: string, hint?: string): AcmakeError {
  return new AcmakeError("usage", message, { subject: "--set", hint });
}

/** Rewords what is said of a target file for someone who has typed a flag. */
export function asSetError({ message, hint = "" }: Message): AcmakeError {
  const cause = message.replace(/ is ignored|, so .*/, "");
  const list = LIST_KEYS.find((key) => message.startsWith(`${key}:`));
  if (/"(?:key|NAME): value"/.test(hint))
    return setError(cause, list ? exampleOf(list) : "write them as {key: value, other: value}");
  if (message.endsWith("needs a value")) return setError(cause, "give it too, with another --set or within the braces");
  if (message.endsWith("with this provider"))
    return setError(cause, "set request.challenge.dns.provider too, or leave it out");
  return setError(cause, hint);
}

/** Checks the keys. A value may depend on the file's other keys, so it is checked with those. */
export function parseAssignments(words: string[]): Changes {
  const changes: Changes = {};
  for (const word of words) {
    const [, written, text = ""] = /^\s*([\w.*"-]{1,100})\s*=(.*)$/s.exec(word) ?? [];
    if (!written)
      throw setError("takes KEY=VALUE", "as in: --set request.key.reuse=true; an empty value removes the key");
    const key = written === "provider" ? "request.provider" : written;
    checkKey(key);
    const earlier = Object.keys(changes).find((other) => overlap(key, other));
    if (earlier === key) throw setError(`${key} is given twice`, "give it once; write a list as [one, two]");
    if (earlier) throw setError(`${key} and ${earlier} overlap`, "give only one of them");
    changes[key] = inPlainForm(key, readValue(key, text));
  }
  return changes;
}

/** Whether one dotted key is the other, or holds it. */
export function overlap(a: string, b: string): boolean {
  return `${a}.`.startsWith(`${b}.`) || `${b}.`.startsWith(`${a}.`);
}

function checkKey(key: string): void {
  if (SETTABLE_KEYS.includes(key) || (key.startsWith(VARIABLES) && /^[\w-]+$/.test(key.slice(VARIABLES.length))))
    return;
  if (key === "names" || overlap(key, "satisfy.names")) {
    const hint = "give names as arguments; --add-to adds to a target's, and unwant takes some out";
    throw setError(`${key} would replace the target's names`, hint);
  }
  const list = LIST_KEYS.find((each) => overlap(key, each));
  if (list)
    throw setError(
      `${list} ${list === BY_NAME ? "has names for keys" : "is a list"}, and is set as a whole`,
      exampleOf(list),
    );
  const guess = nearestKey(key);
  throw setError(`unknown key ${key}`, guess ? `did you mean ${guess}?` : "docs/targets.md lists the keys");
}

/** People leave out the first parts of a key, put it in the wrong section, and misspell it. */
function nearestKey(key: string): string | undefined {
  const [, variable] = /(?:^|\.)env\.([\w-]+)$/.exec(key) ?? [];
  if (variable) return VARIABLES + variable;
  // Of the keys that end alike, the shortest is taken, and of those the later: request.key.type for key.type.
  const longestFirst = SETTABLE_KEYS.toSorted((a, b) => b.split(".").length - a.split(".").length);
  const byEnd = new Map(longestFirst.flatMap((known) => endsOf(known).map((end) => [end, known] as const)));
  const ends = endsOf(key.toLowerCase().replaceAll("_", "-"));
  const exact = ends.find((end) => byEnd.has(end));
  const begun = [...byEnd.keys()].find((end) => end.startsWith(`${ends[0]}-`));
  return byEnd.get(begun ?? exact ?? nearest(key, byEnd.keys()) ?? "");
}

/** a.b.c, b.c and c */
const endsOf = (key: string): string[] => key.split(".").map((_, at, parts) => parts.slice(at).join("."));

/** Text is taken as it is, so that a wildcard needs no quotes and a "#" in a password starts no comment. */
function readValue(key: string, text: string): Yaml {
  const isAddress = /^\[[\da-f:.]+\]:\d/i.test(text);
  if (isAddress || !/^\s*[[{"']|^(?:null|~)$|\n./.test(text)) return text.trim() || undefined;
  let value: Yaml;
  try {
    value = readYaml(key, `value:\n${text.replace(/^/gm, "  ")}`).values.value;
  } catch (error) {
    const hint = `write [one, two] for a list, {key: value} for keys, and "text" in quotes if it has special characters`;
    throw setError(`${key}: ${asError(error).message}`, hint);
  }
  if (!hasJoinedPair(value)) return value;
  throw setError(`${key}: a key is joined to its value`, "write {key: value}, with a colon and a space");
}

/** To YAML, {a=b} and {a:b} are a key without a value. */
function hasJoinedPair(value: Yaml): boolean {
  if (typeof value !== "object") return false;
  return Object.entries(value).some(([key, inner]) => (inner === undefined ? /[=:]/.test(key) : hasJoinedPair(inner)));
}

/** acmetool reads only the standard spelling of a value: a list as a list, and a provider as its URL. */
function inPlainForm(key: string, value: Yaml): Yaml {
  const result = v.safeParse(targetSchema, withChanges({}, { [key]: value }));
  if (!result.success || value === undefined) return value;
  const parsed: unknown = key
    .split(".")
    .reduce<unknown>((outer, part) => (isMapping(outer) ? outer[part] : undefined), result.output);
  return key === "satisfy.margin" ? String(Number(parsed) / DAY) : respell(value, parsed);
}

function respell(written: Yaml, parsed: unknown): Yaml {
  if (typeof parsed === "string" || typeof parsed === "boolean") return String(parsed);
  if (Array.isArray(parsed) && parsed.every((item) => typeof item === "string")) return parsed;
  if (!isMapping(written) || !isMapping(parsed)) return written;
  return Object.fromEntries(Object.entries(written).map(([key, inner]) => [key, respell(inner, parsed[key])]));
}
