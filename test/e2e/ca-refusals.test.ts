// Refusals at finalize that another order can overcome, and revocations. Boulder's replies stand in front of Pebble.
import { execFileSync } from "node:child_process";
import { generateKeyPairSync } from "node:crypto";
import { expect, test } from "vitest";
import { boulder } from "../lab/boulder.ts";
import { startCrlServer } from "../lab/crl.ts";
import * as lab from "../lab/index.ts";

await lab.startDns();
const pebble = await lab.startPebble({ ari: true, env: { PEBBLE_AUTHZREUSE: "100" } });
const DUE = { notBefore: lab.moment("-70d"), notAfter: lab.moment("20d") };
const failure = (pattern) => ({ status: 1, stderr: expect.stringMatching(pattern) });

async function setUp(request?) {
  const shim = await lab.startShim(pebble);
  return { shim, site: lab.createSite(shim, request) };
}

/** Matches a finalization whose CSR has this key. */
function holding(key) {
  const { x, n } = key.export({ format: "jwk" });
  return ({ payload }) => Buffer.from(payload.csr, "base64url").includes(Buffer.from(x ?? n, "base64url"));
}

function ownCsr(site, name) {
  const [key, csr] = [site.write(`${site.root}/held.key`, lab.keyPem(lab.createKey())), `${site.root}/held.csr`];
  execFileSync("openssl", [
    "req",
    "-new",
    "-key",
    key,
    "-subj",
    "/",
    "-addext",
    `subjectAltName=DNS:${name}`,
    "-out",
    csr,
  ]);
  return csr;
}

test("a reused key that the CA forbids is replaced in the same run, and never sent again", async () => {
  const { shim, site } = await setUp({ key: { reuse: true } });
  const key = lab.createKey();
  await site.seed(["a.test", "b.test"], { ...DUE, key });
  const forbidden = shim.on("finalize", boulder.badKey("public key is forbidden"), { when: holding(key) });

  const { status, stderr } = await site.acmake("reconcile --batch a.test");
  expect([status, stderr]).toEqual([0, expect.stringMatching(/forbidden.*trying a new key.*not reused.*TLSA/s)]);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: expect.stringContaining("not reused") });
  expect(forbidden.hits).toBe(1);
  expect([site.live("a.test").keyId, site.live("b.test").keyId]).not.toContain(lab.stateId(key));
});

test("a kind of key that the CA refuses gives way to the nearest, unless the target asks for it", async () => {
  const { shim, site } = await setUp();
  const { privateKey: key } = generateKeyPairSync("ec", { namedCurve: "P-521" });
  await site.seed(["inherited.test", "asked.test"], { ...DUE, key });
  site.target("asked.test", undefined, { key: { "ecdsa-curve": "nistp521" } });
  const P521 = Buffer.from("06052b81040023", "hex");
  const when = ({ payload }) => Buffer.from(payload.csr, "base64url").includes(P521);
  const refusals = shim.on("finalize", boulder.badKey("ECDSA curve P-521 not allowed"), { when });

  expect(await site.acmake("--batch")).toMatchObject(failure(/asked.test: .*P-521 not allowed.*\n.*set request.key/));
  expect(refusals.hits).toBe(2);
  expect(
    execFileSync("openssl", ["x509", "-noout", "-text", "-in", site.path("live/inherited.test/cert")]).toString(),
  ).toContain("P-384");
});

test("a CA that forbids every key gets two orders", async () => {
  const { shim, site } = await setUp();
  shim.on("finalize", boulder.badKey("public key is forbidden"));
  expect(await site.acmake("want a.test")).toMatchObject(failure(/forbidden/));
  expect([shim.requests("finalize").length, site.list("keys")]).toEqual([2, []]);
});

test("a pinned key or an own CSR that the CA forbids is told with the way out, and costs no further order", async () => {
  const { shim, site } = await setUp();
  const pinned = lab.createKey();
  await site.acmake(["import-key", site.write(`${site.root}/pinned.key`, lab.keyPem(pinned))]);
  site.target("pinned.test", undefined, { key: { id: lab.stateId(pinned) } });
  site.target("held.test", undefined, { csr: ownCsr(site, "held.test") });
  shim.on("finalize", boulder.badKey("public key is forbidden"));

  for (const command of ["reconcile", "reconcile", "status"]) {
    const { stdout, stderr } = await site.acmake(command);
    expect(stdout + stderr).toMatch(/pinned.test: .*forbidden.*\n.*never changes a pinned key: remove request.key.id/);
    expect(stdout + stderr).toMatch(/held.test: .*forbidden.*\n.*cannot change this key: .*held.csr/);
  }
  expect(shim.requests("newOrder")).toHaveLength(2);
});

test("a CAA recheck that fails has the name's kept authorization replaced, once", async () => {
  const { shim, site } = await setUp();
  await site.acmake("want a.test b.test");
  const since = (mark, kind) => shim.requests(kind).filter((request) => shim.log.indexOf(request) >= mark);
  const deactivated = (mark) =>
    since(mark, "authorization").flatMap(({ payload, reply }) => (payload.status ? reply.body.identifier.value : []));

  let mark = shim.log.length;
  shim.on("finalize", boulder.caaRecheck("b.test"), { times: 1 });
  expect(await site.acmake("reconcile --batch --force a.test")).toMatchObject({ status: 0, stderr: "" });
  expect([deactivated(mark), since(mark, "challenge").length]).toEqual([["b.test"], 1]);

  mark = shim.log.length;
  shim.on("finalize", boulder.caaRecheck("b.test"));
  expect(await site.acmake("reconcile --batch --force a.test")).toMatchObject(failure(/rechecking caa.*CAA records/s));
  expect(since(mark, "finalize")).toHaveLength(2);

  mark = shim.log.length;
  expect(await site.acmake("want fresh.test")).toMatchObject({ status: 1 });
  expect([deactivated(mark), since(mark, "finalize").length]).toEqual([[], 1]);
});

/** Seeds certificates that name a CRL, at a CA whose ARI says of each what Boulder says of a revoked one. */
async function withPastWindow(names, request?) {
  const { shim, site } = await setUp(request);
  const authority = await lab.createAuthority();
  const crl = await startCrlServer(authority);
  await site.seed(names, { authority, extensions: [crl.extension] });
  shim.on("renewalInfo", lab.answer(200, { suggestedWindow: { start: lab.moment("-1h"), end: lab.moment("-30m") } }), {
    when: () => shim.requests("certificate").length === 0,
  });
  return { shim, site, crl };
}

test("a window in the past has the CRL read before the key is chosen", async () => {
  const { site, crl } = await withPastWindow(["leaked.test", "pinned.test", "urged.test"], { key: { reuse: true } });
  const [leaked, pinned, urged] = ["leaked", "pinned", "urged"].map((name) => site.live(`${name}.test`));
  site.target("pinned.test", undefined, { key: { id: pinned.keyId } });
  await crl.publish([leaked.serial, pinned.serial], { reason: "keyCompromise" });

  const { stderr } = await site.acmake("--batch");
  expect(stderr).toMatch(/leaked.test: .*the CA has revoked it \(key-compromise\)/);
  expect(stderr).toMatch(/pinned.test: the key in keys\/\w+ was revoked as compromised\n.*remove request.key.id/);
  expect(site.live("leaked.test").keyId).not.toBe(leaked.keyId);
  expect(site.live("urged.test").id).not.toBe(urged.id);
  expect([site.live("urged.test").keyId, crl.fetches]).toEqual([urged.keyId, 1]);
});

test("status says revoked while a limit holds the replacement up, even if the CRL is late to say so", async () => {
  const { shim, site, crl } = await withPastWindow(["a.test"]);
  shim.on("newOrder", boulder.nameSet(34 * 3600));
  await site.acmake("--batch");
  expect((await site.acmake("status")).stdout).not.toContain("revoked");

  await crl.publish([site.live("a.test").serial]);
  await site.acmake("--batch", { faketime: "7h" });
  expect((await site.acmake("status", { faketime: "7h" })).stdout).toMatch(
    /has revoked it \(superseded\); waiting until/,
  );
  expect((await site.acmake("status", { faketime: "7h" })).stdout).toMatch(/a.test +waiting +revoked/);
  expect(JSON.parse((await site.acmake("status --json")).stdout).targets[0].certificate.revoked).toBe(true);
  expect([crl.fetches, shim.requests("newOrder").length]).toEqual([2, 1]);
});

test("the run that learns of a revocation tells of a limit that already stands in the way", async () => {
  const { shim, site, crl } = await withPastWindow(["a.test"]);
  shim.on("newOrder", boulder.nameSet(34 * 3600));
  await site.acmake("reconcile --force a.test");
  await crl.publish([site.live("a.test").serial]);
  expect(await site.acmake("--batch")).toMatchObject(
    failure(/a.test: the CA has revoked it.*waiting until.*exact set/s),
  );
});

test("Must-Staple in an own CSR is named as the cause, and the account is not", async () => {
  const { shim, site } = await setUp();
  site.target("held.test", undefined, { csr: ownCsr(site, "held.test") });
  const detail = "Error finalizing order :: OCSP must-staple extension is no longer available";
  shim.on("finalize", lab.problem(403, "unauthorized", { detail }));
  expect(await site.acmake("--batch")).toMatchObject(failure(/hint: make a new request.csr without the TLS feature/));
});

test("a reused RSA key of a size that acmake would never make is replaced when the CA refuses it", async () => {
  const { shim, site } = await setUp({ key: { reuse: true } });
  const { privateKey: key } = generateKeyPairSync("rsa", { modulusLength: 1536 });
  await site.seed(["a.test"], { ...DUE, key });
  shim.on("finalize", boulder.badKey("key size not supported: 1536"), { when: holding(key) });
  expect(await site.acmake("--batch")).toMatchObject({
    status: 0,
    stderr: expect.stringContaining("trying a new key"),
  });
});
