import * as v from "valibot";
import { field, targetSchema, texts } from "./json-fields.ts";

export const cullSchema = v.object({
  targets: v.array(targetSchema),
  simulated: field(v.boolean(), "Nothing was really removed."),
  removed: field(texts, "Paths in the state directory."),
});

export type CullJson = v.InferOutput<typeof cullSchema>;
