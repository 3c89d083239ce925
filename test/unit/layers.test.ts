import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, normalize } from "node:path";
import { expect, test } from "vitest";

const SRC = join(import.meta.dirname, "../../src");

/** What each layer may use at run time, besides `base`. Types may come from any layer but `cli`. */
const MAY_USE = {
  base: [],
  pki: [],
  net: [],
  hooks: [],
  redirector: ["target"],
  acme: ["pki", "net"],
  target: ["pki"],
  store: ["pki", "target"],
  plan: ["pki", "target"],
  challenge: ["pki", "net", "target", "hooks"],
  import: ["pki", "target", "store"],
  setup: ["pki", "net", "acme", "target", "store", "hooks"],
  ca: ["pki", "net", "acme", "target", "store", "plan"],
  order: ["pki", "acme", "target", "store", "plan", "challenge", "ca", "run"],
  run: ["pki", "net", "target", "store", "plan", "hooks", "challenge", "ca", "order"],
  manage: ["pki", "net", "acme", "target", "store", "plan", "ca"],
  check: ["pki", "net", "acme", "target", "store", "plan", "hooks", "challenge", "ca", "order", "run", "setup"],
  report: ["pki", "target", "store", "plan", "hooks", "run", "check"],
  daemon: ["target", "store", "plan", "run", "report"],
  library: ["net", "acme", "store", "run", "report"],
};

const files = readdirSync(SRC, { recursive: true })
  .filter((file) => file.endsWith(".ts") && file.includes("/") && !file.startsWith("cli/"))
  .map((file) => ({ file, layer: file.split("/")[0], text: readFileSync(join(SRC, file), "utf8") }));

const imports = files.flatMap(({ file, layer, text }) =>
  [...text.matchAll(/^(?:import|export)( type)? [^;]*?from "(.+?)"|import\("(.+?)"\)/gm)].map(([, type, a, b]) => {
    const name = a ?? b;
    const to = name.startsWith(".") ? normalize(join(dirname(file), name)) : name;
    return { file, layer, to, toLayer: name.startsWith(".") && to.split("/")[0], typeOnly: Boolean(type) };
  }),
);

test("layers import only downwards", () => {
  const allowed = ({ layer, toLayer, typeOnly }) =>
    typeOnly ? toLayer !== "cli" : [layer, "base", "..", ...MAY_USE[layer]].includes(toLayer);
  expect(imports.length).toBeGreaterThan(100);
  expect(imports.filter((each) => each.toLayer && !allowed(each)).map(({ file, to }) => `${file} → ${to}`)).toEqual([]);
});

test("the planner and the ACME client have no disk, and the planner no clock", () => {
  const pure = imports.filter(({ layer, typeOnly }) => ["plan", "acme"].includes(layer) && !typeOnly);
  expect(pure.filter(({ to }) => /^node:(fs|child_process|net|http)|^base\/(read|write|child)/.test(to))).toEqual([]);
  const planner = files.filter(({ layer }) => layer === "plan");
  expect(planner.filter(({ text }) => /Date\.now|new Date\(\)|Math\.random/.test(text))).toEqual([]);
});

test("only the command line prints or exits", () => {
  const loud = files.filter(({ text }) => /process\.(stdout|stderr|exit)/.test(text));
  expect(loud.map(({ file }) => file)).toEqual([]);
});
