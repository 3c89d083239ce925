// The kinds of value that settings have.
import * as v from "valibot";
import { parseDuration } from "../base/time.ts";

export const text = v.string();
export const path = v.pipe(v.string(), v.startsWith("/", "must be an absolute path"));
export const httpUrl = v.pipe(v.string(), v.regex(/^https?:\/\/\S+$/, "must be an http or https URL"));
export const flag = v.boolean();
export const list = v.array(v.string());
export const oneOf = <const T extends readonly string[]>(options: T): v.PicklistSchema<T, undefined> =>
  v.picklist(options);

/** In milliseconds. */
export const duration = v.pipe(
  v.union([v.string(), v.number()]),
  v.transform((input) => parseDuration(String(input))),
  v.number("must be a duration such as 30s or 5m"),
);
