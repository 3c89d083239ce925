// Prints every JSON Schema by name. They come from the definitions that the product itself uses.
import { toJsonSchema } from "@valibot/to-json-schema";
import { JSON_SCHEMAS } from "../src/report/json-schemas.ts";
import { targetSchema } from "../src/target/schema.ts";

const target = toJsonSchema(targetSchema, {
  // What a value is after tidying: the plain way to write it.
  typeMode: "output",
  ignoreActions: ["transform", "raw_transform", "check", "trim", "to_lower_case"],
  // acmake only warns of an unknown key, but an editor should underline it.
  overrideSchema: ({ valibotSchema, jsonSchema }) =>
    valibotSchema.type === "object" ? { ...jsonSchema, additionalProperties: false } : undefined,
});

const outputs = Object.entries(JSON_SCHEMAS).map(([command, schema]) => [
  command,
  { title: `acmake ${command} --json`, ...toJsonSchema(schema) },
]);

console.log(JSON.stringify({ target: { title: "acmake target file", ...target }, ...Object.fromEntries(outputs) }));
