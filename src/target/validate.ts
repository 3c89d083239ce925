import * as v from "valibot";
import { AcmakeError } from "../base/error.ts";
import type { Message } from "../base/events.ts";
import { nearest } from "../base/text.ts";
import { BY_NAME } from "./by-name.ts";
import { type TargetFile, targetSchema } from "./schema.ts";
import { KEYS_EXPECTED, mustBeOneOf, type Value } from "./values.ts";
import { isMapping, type KeyPath, type Mapping, type Yaml, type YamlFile } from "./yaml.ts";

const MAX_WARNINGS = 10;

/** The hint where no provider is spelt alike. */
const OTHER_DNS_HOSTS = "for another DNS host, write provider: acme.sh, and its name as service";

/** Checks `values`, which are those of `source` with any defaults merged in. Only its own keys draw warnings. */
export function validate(source: YamlFile, values: Mapping): { keys: TargetFile; warnings: Message[] } {
  const result = v.safeParse(targetSchema, values, { abortEarly: true });
  if (!result.success) {
    const [issue] = result.issues;
    const path = (issue.path ?? []).map(({ key }) => (typeof key === "number" ? key : String(key)));
    const [cause, hint = `correct ${dotted(path)}`] = explain(issue).split("\n");
    const subject = source.locate(path);
    throw new AcmakeError(issue.type === "max_length" ? "limit" : "bad-input", `${dotted(path)}: ${cause}`, {
      subject,
      hint,
    });
  }
  const unknown = unknownKeys(source.values, result.output, []).slice(0, MAX_WARNINGS);
  return { keys: result.output, warnings: unknown.map((path) => warnOfUnknown(source, path)) };
}

/** Checks a command-line flag as the key that it sets would be checked. */
export function validateFlag<T>(flag: string, schema: Value<T>, input: string | undefined): T | undefined {
  if (input === undefined) return undefined;
  const result = v.safeParse(schema, input, { abortEarly: true });
  if (result.success) return result.output;
  const [cause = "", hint] = explain(result.issues[0]).split("\n");
  throw new AcmakeError("usage", cause, { subject: flag, hint });
}

const dotted = (path: KeyPath): string => path.filter((step) => typeof step === "string").join(".");

/** An entry of by-name has the keys of request.challenge. */
const keyOf = (path: KeyPath): string => dotted(path[2] === "by-name" && path.length > 3 ? path.toSpliced(2, 2) : path);

/** A cause and perhaps a hint, a line each. Valibot's own messages quote the value, which could be a secret. */
function explain({ type, input, expected, message, path }: v.BaseIssue<unknown>): string {
  if (input === undefined) return "needs a value\nadd it";
  if (type === "variant" && path?.at(-1)?.key === "provider") {
    const [cause, hint = OTHER_DNS_HOSTS] = mustBeOneOf(expected?.match(/[\w.-]+(?=")/g) ?? [], input).split("\n");
    return `${cause}\n${hint}`;
  }
  if (!message.startsWith("Invalid ")) return message;
  return expected === "Object" ? KEYS_EXPECTED : "not a valid value";
}

/** Validation drops the keys that it does not know. */
function unknownKeys(written: Yaml, kept: unknown, path: KeyPath): KeyPath[] {
  if (Array.isArray(kept)) return [written].flat().flatMap((item, at) => unknownKeys(item, kept[at], [...path, at]));
  if (!isMapping(written) || !isMapping(kept)) return [];
  return Object.entries(written).flatMap(([key, value]) => {
    if (Object.hasOwn(kept, key)) return unknownKeys(value, kept[key], [...path, key]);
    return value === undefined && KNOWN_KEYS.includes(keyOf([...path, key])) ? [] : [[...path, key]];
  });
}

function warnOfUnknown(source: YamlFile, path: KeyPath): Message {
  const subject = source.locate(path);
  if (KNOWN_KEYS.includes(keyOf(path)) && path.at(-1) !== "by-name") {
    const [outer, inner] = String(path.at(-1)).split(".");
    if (!inner) return { subject, message: `${dotted(path)} has no effect with this provider`, hint: "remove it" };
    const hint = `write "${outer}:", and "${inner}:" indented on the next line`;
    return { subject, message: `${dotted(path)} is ignored, as a dot does not nest keys`, hint };
  }
  // What follows the first word may be a value whose colon lacks its space.
  const key = /^[\w .-]{0,40}/.exec(String(path.at(-1)))?.[0] ?? "";
  const parent = dotted(path.slice(0, -1));
  const usual = suggest(keyOf(path.slice(0, -1)), key);
  const guess = keyOf(path) === dotted(path) ? usual : usual?.replace("request.challenge.", "");
  const advice = guess === key ? "it belongs at the top, with no indent" : `did you mean ${guess}?`;
  return {
    subject,
    message: `unknown key "${key}"${parent && ` under ${parent}`} is ignored`,
    hint: guess ? advice : "remove it; docs/targets.md lists the keys",
  };
}

/** A similar key at this level, or else the same one at another. */
function suggest(parent: string, key: string): string | undefined {
  const last = (known: string): string => known.slice(known.lastIndexOf(".") + 1);
  const siblings = KNOWN_KEYS.filter((known) => known === (parent ? `${parent}.${last(known)}` : last(known)));
  const moved = KNOWN_KEYS.filter((known) => `.${known}`.endsWith(`.${key}`)).sort((a, b) => a.length - b.length);
  return nearest(key, siblings.map(last)) ?? moved.find((known) => known.startsWith(parent)) ?? moved[0];
}

/** The fields through which Valibot's schemas hold one another. */
interface Shape {
  type: string;
  pipe?: readonly Shape[];
  wrapped?: Shape;
  item?: Shape;
  options?: readonly Shape[];
  entries?: Record<string, Shape>;
}

function keysOf({ type, pipe, wrapped, item, options, entries = {} }: Shape): string[] {
  const inner = pipe ?? (type === "variant" ? options : undefined) ?? [wrapped ?? item ?? []].flat();
  const own = Object.entries(entries).flatMap(([key, shape]) => [key, ...keysOf(shape).map((sub) => `${key}.${sub}`)]);
  return [...new Set([...own, ...inner.flatMap(keysOf)])];
}

/** Every key, in dotted form. */
export const KNOWN_KEYS: readonly string[] = keysOf({ type: "object", entries: targetSchema.entries });

/** The keys whose value is a list of mappings, or has names for keys. A dotted key cannot say which item it means. */
export const LIST_KEYS: readonly string[] = ["install", "verify", "request.fallback", BY_NAME];

/** The keys to offer for `want --set`: all but the names, the old spellings and those within the items of a list. */
export const SETTABLE_KEYS: readonly string[] = KNOWN_KEYS.filter(
  (key) =>
    !["satisfy", "satisfy.names", "names", "provider"].includes(key) &&
    !LIST_KEYS.some((list) => key.startsWith(`${list}.`)),
);
