// The kinds of value that settings have. Each accepts the usual spellings; the JSON Schema shows the
// standard one. A message never repeats a value that could be a misplaced secret.
import * as v from "valibot";
import { AcmakeError } from "../base/error.ts";
import { nearest } from "../base/text.ts";
import { parseDuration } from "../base/time.ts";

export const MAX_WORDS = 1000;

export const KEYS_EXPECTED = 'must hold keys\nwrite each on an indented line of its own, as "key: value"';

export type Value<T> = v.GenericSchema<unknown, T>;

/** Applies `schema` to what `normalize` makes of the input. */
export function normalized<T>(normalize: (input: unknown) => unknown, schema: Value<T>): Value<T> {
  return v.pipe(v.unknown(), v.transform(normalize), schema);
}

/** Passes a value through `parse`. The second line of an issue's message is the hint of what it threw. */
export function parsed<From, To>(schema: Value<From>, parse: (input: From) => To): Value<To> {
  return v.pipe(
    schema,
    v.rawTransform(({ dataset, addIssue, NEVER }) => {
      try {
        return parse(dataset.value);
      } catch (error) {
        if (!(error instanceof AcmakeError)) throw error;
        addIssue({ message: [error.message, error.hint].filter(Boolean).join("\n") });
        return NEVER;
      }
    }),
  );
}

/** A key that may be left out, with its description for the JSON Schema. */
export function setting<T>(schema: Value<T>, description: string): v.OptionalSchema<Value<T>, undefined> {
  return v.optional(v.pipe(schema, v.description(description)));
}

export const text = v.pipe(
  v.string("must be text"),
  v.check((input) => !input.includes("\0"), "cannot hold a null character"),
);
export const path = v.pipe(text, v.regex(/^\/.*$/, "must be an absolute path"));
export const httpUrl = v.pipe(
  text,
  v.regex(/^https?:\/\/\S+$/, "must be an http or https URL"),
  v.check((url) => URL.canParse(url), "must be an http or https URL"),
);

export const flag: Value<boolean> = normalized((input) => {
  if (typeof input !== "string") return input;
  if (/^(?:true|yes|y|on|1)$/i.test(input.trim())) return true;
  return /^(?:false|no|n|off|0)$/i.test(input.trim()) ? false : input;
}, v.boolean("must be true or false"));

export const toNumber = (input: unknown): unknown =>
  typeof input === "string" && /^[+-]?\d+(?:\.\d+)?$/.test(input.trim()) ? Number(input) : input;

export const integer: Value<number> = normalized(
  toNumber,
  v.pipe(v.number("must be a whole number"), v.safeInteger("must be a whole number")),
);

/** A list, or its only item. */
export function many<T>(item: Value<T>): Value<T[]> {
  return normalized((input) => [input].flat().filter(Boolean), v.array(item));
}

/** A list of words, which may also be separated by commas, semicolons or spaces. */
export function words<T>(item: Value<T>, noun = "entries"): Value<T[]> {
  const split = (entry: unknown): unknown => (typeof entry === "string" ? splitWords(entry) : (entry ?? []));
  const short = v.maxLength<T[], number, string>(
    MAX_WORDS,
    `has more than the limit of 1,000 ${noun}\nshorten or split the list`,
  );
  return normalized(
    (input) =>
      [input]
        .flat()
        .flatMap(split)
        .slice(0, MAX_WORDS + 1),
    v.pipe(v.array(item), short),
  );
}

export const splitWords = (line: string): string[] => line.split(/[\s,;]+/).filter(Boolean);

/** One of `options`, in any letter case, or a synonym for one. */
export function oneOf<const T extends readonly string[]>(
  options: T,
  synonyms: Record<string, T[number]> = {},
): Value<T[number]> {
  const known = new Map(Object.entries(synonyms));
  const normalize = (input: unknown): unknown => {
    const word = typeof input === "string" ? input.trim().toLowerCase() : undefined;
    return word === undefined ? input : (known.get(word) ?? word);
  };
  return normalized(
    normalize,
    v.picklist(options, ({ input }) => mustBeOneOf(options.filter(Boolean), input)),
  );
}

export function mustBeOneOf(options: readonly string[], input: unknown): string {
  const guess = typeof input === "string" ? nearest(input, options) : undefined;
  return `must be ${options.slice(0, -1).join(", ")} or ${options.at(-1)}${guess ? `\ndid you mean ${guess}?` : ""}`;
}

/** What is written with or without quotes, such as a port. */
export const textOrNumber: Value<string> = v.pipe(
  v.union([v.string(), v.number()], "must be a single value"),
  v.transform((input) => String(input).trim()),
);

/** In milliseconds. */
export const duration: Value<number> = parsed(textOrNumber, (input) => {
  const length = parseDuration(input.toLowerCase());
  if (length === undefined) throw new AcmakeError("bad-input", "must be a duration such as 30s or 5m");
  return length;
});
