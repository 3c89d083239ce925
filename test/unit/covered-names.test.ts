import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { expect, onTestFinished, test } from "vitest";
import { generateKey } from "../../src/pki/keys.ts";
import { createCsr } from "../../src/pki/x509.ts";
import { planTargets } from "../../src/plan/plan.ts";
import { readSnapshot } from "../../src/store/snapshot.ts";
import { carryOut, certificate, DAY, NOW, world } from "./world.ts";

const [WILD, WWW] = ["*.a.test", "www.a.test"];

function scratch() {
  const root = mkdtempSync(`${tmpdir()}/acmake-`);
  onTestFinished(() => rmSync(root, { recursive: true }));
  return root;
}

async function read(files) {
  const root = scratch();
  mkdirSync(`${root}/desired`);
  for (const [file, keys] of Object.entries(files)) writeFileSync(`${root}/desired/${file}`, JSON.stringify(keys));
  const { targets, invalid, warnings } = await readSnapshot(root);
  expect([invalid, warnings]).toEqual([[], []]);
  return targets;
}

const run = (snapshot) => carryOut(snapshot, NOW, () => ({ notBefore: NOW, notAfter: NOW + 90 * DAY }));

test.each([[[WILD]], [[WWW, WILD]]])("with request.names %j, the wildcard alone is ordered, once", async (names) => {
  const snapshot = world(await read({ a: { names: [WWW], request: { names } } }));
  expect([run(snapshot), run(snapshot)]).toEqual([["desired/a"], []]);
  expect(snapshot.certificates.get(snapshot.live.get(WWW)).names).toEqual([WILD]);
});

test("a certificate that has the name itself still serves, and a wildcard that the target lacks does not", async () => {
  const targets = await read({ a: { names: [WWW], request: { names: [WILD] } }, b: { names: ["b.a.test"] } });
  const stored = [certificate("exact", [WWW], -1, 89)];
  expect(run(world(targets, stored))).toEqual(["desired/b"]);
  expect(run(world(targets, [certificate("wild", [WILD], -1, 89)]))).toEqual(["desired/b"]);
});

test("a target whose first name is covered keeps its own certificate, and takes no other label's", async () => {
  const snapshot = world(await read({ a: { names: [WILD], label: "x" } }));
  run(snapshot);
  snapshot.targets.push(...(await read({ b: { names: [WWW, WILD] } })));
  expect([run(snapshot), run(snapshot)]).toEqual([["desired/b"], []]);
  const { claim } = planTargets(snapshot, { now: NOW }).find(({ file }) => file === "desired/b");
  expect(claim.siblings.map(({ file }) => file).sort()).toEqual(["desired/a", "desired/b"]);
});

test("an own CSR is ordered as it is, and its wildcard may stand for a name that gets a link", async () => {
  const [key, root] = [await generateKey({ type: "ecdsa", curve: "nistp256" }), scratch()];
  writeFileSync(`${root}/both`, await createCsr(key, [WILD, WWW]));
  writeFileSync(`${root}/wild`, await createCsr(key, [WILD]));
  const files = { a: { request: { csr: `${root}/both` } }, b: { names: [WWW], request: { csr: `${root}/wild` } } };
  expect(await read(files)).toMatchObject([{ requestNames: [WILD, WWW] }, { names: [WWW], requestNames: [WILD] }]);
});

test("the hash of the settings is the one that releases have stored", async () => {
  expect(await read({ a: { names: [WWW, WILD] } })).toMatchObject([{ settingsHash: "9640afdf5fb9fdc6" }]);
});
