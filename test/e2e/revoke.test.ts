import { rmSync } from "node:fs";
import { expect, test } from "vitest";
import * as lab from "../lab/index.ts";

await lab.startDns();
const pebble = await lab.startPebble();
const QUIET = { status: 0, stdout: "", stderr: "" };
const failure = (pattern) => ({ status: 1, stderr: expect.stringMatching(pattern) });
const statusOf = async ({ serial }) => (await pebble.statusOf(serial)).status;

async function issue(site, ...names) {
  for (const name of names) site.target(name);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  return names.map((name) => site.live(name));
}

test("revocation goes to the issuing CA, and only a wanted certificate is replaced, with a new key", async () => {
  const site = lab.createSite(pebble);
  const [wanted, unwanted] = await issue(site, "a.test", "b.test");
  const other = await lab.startPebble();
  site.configure({ provider: other.directory, key: { reuse: true } });
  rmSync(site.path("desired/b.test"));
  const hook = site.recordingHook();

  const first = await site.acmake("--batch revoke --reason superseded A.Test.");
  expect(first).toMatchObject({ status: 0, stderr: expect.stringMatching(/revoked.*desired\/a.test: replacing/s) });
  expect(await pebble.statusOf(wanted.serial)).toEqual({ status: "Revoked", reason: 4 });
  expect(site.live("a.test").keyId).not.toBe(wanted.keyId);
  expect(hook.calls("live-updated").map(({ stdin }) => stdin)).toEqual(["a.test\n"]);

  const second = await site.acmake(`--batch revoke ${unwanted.id}`);
  expect(second).toMatchObject({ status: 0, stderr: expect.stringMatching(/live\/b.test: no target wants/) });
  expect([await statusOf(unwanted), other.issued()]).toEqual(["Revoked", 1]);
  expect(await site.acmake(`revoke ${unwanted.id}`)).toMatchObject({
    status: 0,
    stderr: expect.stringMatching(/already/),
  });
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
});

test("a certificate can be named by its path, by a copy, or by its key", async () => {
  const site = lab.createSite(pebble);
  const all = await issue(site, "a.test", "b.test", "c.test", "d.test");
  rmSync(site.path("desired"), { recursive: true });
  const copy = lab.write(`${site.root}/tls.pem`, site.read("live/b.test/privkey") + site.read("live/b.test/fullchain"));
  for (const word of [site.path("live/a.test/fullchain"), copy, all[2].keyId]) {
    expect(await site.acmake(["revoke", word])).toMatchObject({ status: 0 });
  }
  expect(await Promise.all(all.map(statusOf))).toEqual(["Revoked", "Revoked", "Revoked", "Valid"]);
});

test("a compromised key signs for itself, takes all its certificates along, and is not used again", async () => {
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim, { key: { reuse: true } });
  const [older] = await issue(site, "a.test");
  await site.acmake("--batch reconcile --force a.test");
  const newer = site.live("a.test");
  expect(await site.acmake("revoke --reason key-compromise a.test")).toMatchObject({ status: 0 });
  for (const { serial } of [older, newer])
    expect(await pebble.statusOf(serial)).toEqual({ status: "Revoked", reason: 1 });
  expect(shim.requests("revokeCert").map(({ header }) => "jwk" in header)).toEqual([true, true]);

  const replacement = site.live("a.test");
  expect(replacement.keyId).not.toBe(older.keyId);
  site.configure({ key: { id: older.keyId } });
  expect(await site.acmake("reconcile --force a.test")).toMatchObject(failure(/request.key.id/));
  expect(site.live("a.test").id).toBe(replacement.id);
});

test("acmetool's waiting marker is honoured, even with no account link or account left", async () => {
  const site = lab.createSite(pebble);
  const [old] = await issue(site, "a.test");
  await site.acmetool(`revoke ${old.id}`);
  for (const path of [".acmake", "accounts", `certs/${old.id}/account`]) rmSync(site.path(path), { recursive: true });
  expect(await statusOf(old)).toBe("Valid");
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  expect([await statusOf(old), site.exists(`certs/${old.id}/revoked`)]).toEqual(["Revoked", true]);
  expect(site.live("a.test").keyId).not.toBe(old.keyId);
});

test("a revocation that fails is reported, the certificate is replaced anyway, and the next run finishes", async () => {
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim);
  const [old] = await issue(site, "a.test");
  shim.on("revokeCert", lab.answer(503, "down", { "retry-after": "600" }), { times: 1 });
  shim.on("revokeCert", lab.answer(200, "<h1>Welcome</h1>"), { times: 1 });
  expect(await site.acmake("revoke --reason superseded a.test")).toMatchObject(failure(/not revoked: .*503/));
  expect(site.live("a.test").id).not.toBe(old.id);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  expect(await pebble.statusOf(old.serial)).toEqual({ status: "Revoked", reason: 4 });
});

test("what cannot be revoked is explained, and an expired certificate's marker is let be", async () => {
  const site = lab.createSite(pebble);
  const [id] = await site.seed(["old.test"], { notBefore: "-90d", notAfter: "-1d", desired: false });
  const foreign = lab.write(`${site.root}/other.pem`, lab.labTls.cert);
  expect(await site.acmake("revoke odd.test")).toMatchObject(failure(/hint: see the certificates/));
  expect(await site.acmake(["revoke", foreign])).toMatchObject(failure(/no certificate in the state directory/));
  expect(await site.acmake("revoke old.test")).toMatchObject(failure(/has expired/));
  expect(await site.acmake("revoke --reason boredom old.test")).toMatchObject({ status: 2 });
  site.write(`certs/${id}/revoke`, "");
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
});
