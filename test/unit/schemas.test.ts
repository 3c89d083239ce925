import { execFileSync } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import Ajv from "ajv";
import { expect, onTestFinished, test } from "vitest";
import { parse } from "yaml";
import { parseDefaults, parseTarget } from "../../src/target/parse.ts";
import { KNOWN_KEYS } from "../../src/target/validate.ts";

const read = (path) => readFileSync(path, "utf8");
const filesIn = (dir) => Object.fromEntries(readdirSync(dir).map((name) => [name, read(`${dir}/${name}`)]));
const conforms = new Ajv().compile(JSON.parse(read("schema/target.schema.json")));
const reference = read("docs/targets.md");

test("schema/ is what `npm run schemas` writes", () => {
  const fresh = mkdtempSync(`${tmpdir()}/acmake-schemas-`);
  onTestFinished(() => rmSync(fresh, { recursive: true }));
  execFileSync(process.execPath, ["scripts/schemas.mjs", fresh]);
  expect(filesIn("schema")).toEqual(filesIn(fresh));
});

test("the examples in the reference pass both the validator and the JSON Schema", async () => {
  const pages = reference + read("docs/certificate-authorities.md");
  const examples = [...pages.matchAll(/```yaml\n(.*?)```/gs)].map(([, text]) => text);
  const { defaults } = await parseDefaults({});
  expect(examples.length).toBeGreaterThan(2);
  for (const text of examples) {
    expect((await parseTarget("desired/example.com", text, defaults)).warnings).toEqual([]);
    expect(conforms(parse(text)) || conforms.errors).toBe(true);
  }
});

test.each([{ satisfy: { nmaes: [] } }, { request: { key: { type: "dsa" } } }, { priority: "high" }, { label: "../a" }])(
  "the JSON Schema refuses %j",
  (target) => expect(conforms(target)).toBe(false),
);

test("the reference names every key but those of DNS providers, which have their own page", () => {
  const leaves = KNOWN_KEYS.filter((key) => !KNOWN_KEYS.some((other) => other.startsWith(`${key}.`)));
  const words = leaves.filter((key) => !key.includes(".dns.")).map((key) => key.split(".").at(-1));
  expect(words.filter((word) => !new RegExp(`[\`.]${word}\``).test(reference))).toEqual([]);
});
