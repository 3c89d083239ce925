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
  import: ["pki", "target", "store", "plan", "challenge"],
  setup: ["alert", "challenge", "verify", "plan", "pki", "net", "acme", "target", "store", "hooks"],
  ca: ["pki", "net", "acme", "target", "store", "plan", "order/record.ts"],
  order: ["pki", "acme", "target", "store", "plan", "challenge", "ca"],
  verify: ["pki", "target", "store", "plan"],
  alert: ["net", "target", "store", "plan", "verify"],
  run: [
    "verify",
    "alert",
    "setup/find-jobs.ts",
    "pki",
    "net",
    "acme",
    "target",
    "store",
    "plan",
    "hooks",
    "challenge",
    "ca",
    "order",
  ],
  manage: ["pki", "net", "acme", "target", "store", "plan", "ca", "run"],
  check: [
    "verify",
    "alert",
    "pki",
    "net",
    "acme",
    "target",
    "store",
    "plan",
    "hooks",
    "challenge",
    "ca",
    "order",
    "run",
    "setup",
  ],
  report: ["verify", "pki", "target", "store", "plan", "hooks", "run", "check"],
  daemon: ["target", "store", "plan", "run", "report"],
  library: ["net", "acme", "target", "store", "run", "report"],
};

const sources = readdirSync(SRC, { recursive: true })
  .filter((file) => file.endsWith(".ts"))
  .map((file) => ({ file, layer: file.split("/")[0], text: readFileSync(join(SRC, file), "utf8") }));
const files = sources.filter(({ layer }) => layer !== "cli");

const importsOf = ({ file, layer, text }) =>
  [...text.matchAll(/^(?:import|export)( type)? (?:[^;]*?from )?"(.+?)"|import\("(.+?)"\)/gm)].map(([, type, a, b]) => {
    const name = a ?? b;
    const to = name.startsWith(".") ? normalize(join(dirname(file), name)) : name;
    return { file, layer, to, toLayer: name.startsWith(".") && to.split("/")[0], typeOnly: Boolean(type) };
  });
const imports = files.flatMap(importsOf);

test("layers import only downwards", () => {
  const allowed = ({ layer, to, toLayer, typeOnly }) =>
    typeOnly
      ? toLayer !== "cli"
      : [layer, "base", "..", ...MAY_USE[layer]].some((each) => [to, toLayer].includes(each));
  expect(imports.length).toBeGreaterThan(100);
  expect(imports.filter((each) => each.toLayer && !allowed(each)).map(({ file, to }) => `${file} → ${to}`)).toEqual([]);
});

function findCircles(modules) {
  const edges = new Map(modules.map((module) => [module.file, importsOf(module).map(({ to }) => to)]));
  const [circles, done] = [[], new Set()];
  const visit = (file, path) => {
    if (path.includes(file)) circles.push([...path.slice(path.indexOf(file)), file].join(" → "));
    else if (!done.has(file)) {
      for (const next of edges.get(file) ?? []) visit(next, [...path, file]);
      done.add(file);
    }
  };
  for (const file of edges.keys()) visit(file, []);
  return circles;
}

test("no files import each other in a circle, not even for types or by import()", () => {
  const circle = [
    { file: "x/a.ts", text: 'import type { B } from "./b.ts";' },
    { file: "x/b.ts", text: 'export {\n  c,\n} from "../y/c.ts";' },
    { file: "y/c.ts", text: 'await import("../x/a.ts");' },
  ];
  expect(findCircles(circle)).toEqual(["x/a.ts → x/b.ts → y/c.ts → x/a.ts"]);
  expect(findCircles(sources)).toEqual([]);
});

test("each ledger has one module that changes it", () => {
  const writes = sources.flatMap(({ file, text }) =>
    [...text.matchAll(/\.(?:change|keepOnly)\(\s*"(\w+)"/g)].map(([, ledger]) => `${ledger}: ${file}`),
  );
  expect([...new Set(writes)].sort()).toEqual([
    "accounts: store/accounts.ts",
    "advice: ca/renewal-info.ts",
    "alerts: run/send-alerts.ts",
    "blocked: store/keys.ts",
    "challenges: run/leftovers.ts",
    "copies: run/install.ts",
    "errors: run/alert.ts",
    "failures: order/failures.ts",
    "imports: store/keys.ts",
    "limits: ca/limits.ts",
    "looks: run/verify.ts",
    "notifications: run/notify.ts",
    "orders: order/record.ts",
    "origins: store/certificates.ts",
    "routes: order/routes.ts",
    "runs: store/runs.ts",
  ]);
});

test("the planner, the policy for orders and the ACME client have no disk, and the first two no clock", () => {
  const POLICY = "order/policy.ts";
  const pure = imports.filter(
    ({ file, layer, typeOnly }) => (["plan", "acme"].includes(layer) || file === POLICY) && !typeOnly,
  );
  expect(pure.filter(({ to }) => /^node:(fs|child_process|net|http)|^base\/(read|write|child)/.test(to))).toEqual([]);
  const planner = files.filter(({ file, layer }) => layer === "plan" || file === POLICY);
  expect(planner.filter(({ text }) => /Date\.now|new Date\(\)|Math\.random/.test(text))).toEqual([]);
});

test("only the command line prints or exits", () => {
  const loud = files.filter(({ text }) => /process\.(stdout|stderr|exit)/.test(text));
  expect(loud.map(({ file }) => file)).toEqual([]);
});
