import { deepStrictEqual } from "node:assert";
import { readFileSync } from "node:fs";
import { Ajv } from "ajv";
import { CHECKOUT } from "./paths.ts";

const ajv = new Ajv({ removeAdditional: "all" });

/** A command's output as JSON, once it has passed the command's published schema with no key to spare. */
export function documentOf(command: string, { stdout }: { stdout: string }) {
  if (!ajv.getSchema(command)) {
    ajv.addSchema(JSON.parse(readFileSync(`${CHECKOUT}/schema/${command}.schema.json`, "utf8")), command);
  }
  const document = JSON.parse(stdout);
  if (!ajv.validate(command, document)) throw new Error(`${command}: ${ajv.errorsText()}`);
  deepStrictEqual(document, JSON.parse(stdout));
  return JSON.parse(stdout);
}

/** One field of each target in a document, by the name of its file. */
export function byFile(key: string, { targets }: { targets: Record<string, unknown>[] }): Record<string, unknown> {
  return Object.fromEntries(targets.map((target) => [String(target.file).replace("desired/", ""), target[key]]));
}
