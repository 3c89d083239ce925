// Writes the JSON Schemas of scripts/schema-sources.ts to schema/, or to the directory given.
import { execFileSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { buildSync } from "esbuild";

const root = resolve(import.meta.dirname, "..");
const directory = process.argv[2] ?? join(root, "schema");

// Node 20 cannot run TypeScript itself.
const entryPoints = [join(root, "scripts/schema-sources.ts")];
const [bundle] = buildSync({ entryPoints, bundle: true, platform: "node", write: false }).outputFiles;
const schemas = JSON.parse(execFileSync(process.execPath, ["-"], { input: bundle.text, encoding: "utf8" }));

mkdirSync(directory, { recursive: true });
for (const [name, schema] of Object.entries(schemas)) {
  writeFileSync(join(directory, `${name}.schema.json`), `${JSON.stringify(schema, undefined, 2)}\n`);
}
