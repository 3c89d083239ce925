// What `log --json` prints. Commands import only the type.
import * as v from "valibot";
import { ERROR_CODES } from "../base/error.ts";
import { ENTRY_TYPES } from "../store/history.ts";

const text = v.nullable(v.string());
const time = v.pipe(v.string(), v.regex(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/));

export const entrySchema = v.object({
  at: time,
  run: v.pipe(time, v.description("When its run began.")),
  type: v.picklist(ENTRY_TYPES),
  code: v.pipe(v.nullable(v.picklist(ERROR_CODES)), v.description("That of an error.")),
  target: v.pipe(text, v.description("The file of the target that it concerns.")),
  links: v.pipe(
    v.nullable(v.array(v.string())),
    v.description("The entries of live/ that it concerns. Null if they were too many to keep."),
  ),
  subject: v.pipe(text, v.description("The file, name or hook that it is about.")),
  message: v.string(),
  details: v.array(v.string()),
  hint: v.pipe(text, v.description("The next step.")),
  count: v.pipe(v.number(), v.description("How many runs said this.")),
  lastAt: v.pipe(time, v.description("When the last of them did.")),
});

export const logSchema = v.object({ entries: v.pipe(v.array(entrySchema), v.description("Oldest first.")) });

export type LogJson = v.InferOutput<typeof logSchema>;
