// Prints every JSON Schema by name. They come from the definitions that the product itself uses.
import { toJsonSchema } from "@valibot/to-json-schema";
import type { GenericSchema } from "valibot";
import { JSON_SCHEMAS } from "../src/report/json-schemas.ts";
import { alertsSchema } from "../src/store/alerts-parser.ts";
import { targetSchema } from "../src/target/schema.ts";

const ofFile = (schema: GenericSchema): object =>
  toJsonSchema(schema, {
    // What a value is after tidying: the plain way to write it.
    typeMode: "output",
    ignoreActions: ["transform", "raw_transform", "check", "trim", "to_lower_case"],
    overrideSchema({ valibotSchema, jsonSchema }) {
      // One address needs no list.
      if (valibotSchema === alertsSchema.entries.mail) return { ...jsonSchema, type: ["string", "array"] };
      if (valibotSchema.type !== "object") return undefined;
      // acmake only warns of an unknown key in a target, but an editor should underline it.
      const closed = { ...jsonSchema, additionalProperties: false };
      // A server under `verify` is mostly given by its address alone.
      const { address, starttls } = jsonSchema.properties ?? {};
      return address && starttls ? { anyOf: [address, closed] } : closed;
    },
  });

const outputs = Object.entries(JSON_SCHEMAS).map(([command, schema]) => [
  command,
  { title: `acmake ${command} --json`, ...toJsonSchema(schema) },
]);

const files = {
  target: { title: "acmake target file", ...ofFile(targetSchema) },
  alerts: { title: "acmake conf/alerts", ...ofFile(alertsSchema) },
};

console.log(JSON.stringify({ ...files, ...Object.fromEntries(outputs) }));
