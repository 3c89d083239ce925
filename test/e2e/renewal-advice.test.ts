import { expect, test } from "vitest";
import { startCrlServer } from "../lab/crl.ts";
import * as lab from "../lab/index.ts";
import { hurried } from "../lab/many-cas.ts";

await lab.startDns();
const pebble = await lab.startPebble();
const QUIET = { status: 0, stdout: "", stderr: "" };
const PAST = { start: "-2h", end: "-1h" };

async function withAri(request) {
  const shim = await lab.startShim(pebble);
  return { shim, ari: lab.offerAri(shim), site: lab.createSite(shim, request) };
}
const adviceOn = (site, name) => JSON.parse(site.read(".acmake/advice.json"))[site.live(name).id];

test("the window and a moment in it are stored, and the CA is left alone until its Retry-After", async () => {
  const { shim, site } = await withAri();
  await lab.resign(shim, () => ({ serial: "0087654321" }));
  site.target("a.test");
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  const old = site.live("a.test");
  const { window } = adviceOn(site, "a.test");
  expect(window.start <= window.renewAt && window.renewAt < window.end).toBe(true);
  expect(shim.requests("renewalInfo")[0].url).toMatch(/\.AIdlQyE$/);

  const requests = shim.log.length;
  expect(await site.acmake("--batch", { faketime: "5h" })).toMatchObject(QUIET);
  expect(shim.log).toHaveLength(requests);
  await site.acmake("--batch", { faketime: "7h" });
  expect(shim.requests("renewalInfo")).toHaveLength(2);
  expect(adviceOn(site, "a.test").window).toEqual(window);

  expect(await site.acmake("--batch", { faketime: new Date(window.end) })).toMatchObject({ status: 0 });
  expect(shim.requests("newOrder").map(({ payload }) => payload.replaces)).toEqual([undefined, lab.ariId(old.x509)]);
});

test("a window in the past renews in the same run and shows why; one that is always past causes no loop", async () => {
  const { shim, ari, site } = await withAri();
  await site.seed(["a.test"]);
  const old = site.live("a.test");
  ari.suggest({ ...PAST, explanationURL: "https://ca.test/incident" }, old);
  ari.suggest(PAST);

  const renewal = await site.acmake("--batch");
  expect(renewal).toMatchObject({ status: 0, stderr: expect.stringContaining("https://ca.test/incident") });
  expect(site.live("a.test").id).not.toBe(old.id);
  for (const faketime of ["0s", "12h"]) await site.acmake("--batch", { faketime });
  expect(shim.requests("newOrder")).toHaveLength(1);
});

test("a first certificate whose window is already past is not ordered again", async () => {
  const { shim, ari, site } = await withAri();
  ari.suggest(PAST);
  site.target("a.test");
  for (let run = 0; run < 2; run++) expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(shim.requests("newOrder")).toHaveLength(1);
});

test("a window can put renewal off, but not until expiry", async () => {
  const { shim, ari, site } = await withAri();
  await site.seed(["a.test"]);
  ari.suggest({ start: "100d", end: "101d" });
  await site.acmake("--batch");
  await site.acmake("--batch", { faketime: "70d" });
  expect(shim.requests("newOrder")).toHaveLength(0);
  await site.acmake("--batch", { faketime: "81d" });
  expect(shim.requests("finalize")).toHaveLength(1);
});

test("advice that fails or makes no sense is not asked for again at once, and the lifetime decides", async () => {
  const { shim, site } = await withAri();
  const backwards = { suggestedWindow: { start: lab.moment("-1h"), end: lab.moment("-2h") } };
  const faults = [lab.problem(500, "serverInternal"), lab.answer(200, backwards), lab.answer(404)];
  for (const fault of faults) shim.on("renewalInfo", fault, { times: 1 });
  await site.seed(3);
  for (let run = 0; run < 2; run++) expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(shim.requests().map(({ kind }) => kind)).toEqual(["directory", ...faults.map(() => "renewalInfo")]);

  shim.on("renewalInfo", lab.dropBefore);
  expect(await site.acmake("--batch", { faketime: "61d" })).toMatchObject({ status: 0 });
  expect(shim.requests("finalize")).toHaveLength(3);
});

test("a CA that is down is tried once, however many certificates it has issued", async () => {
  const { shim, site } = await withAri();
  await site.seed(40);
  shim.on("directory", lab.answer(503, "down"));
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(shim.log).toHaveLength(1);
});

test("only the issuing CA is asked, or told what is replaced", async () => {
  const [old, current] = [await withAri(), await withAri()];
  const { site } = old;
  await site.seed(["a.test"]);
  site.configure({ provider: current.shim.directory, fallback: [{ provider: old.shim.directory }] });
  old.ari.suggest(PAST);
  const id = lab.ariId(site.live("a.test").x509);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(old.shim.requests().map(({ kind }) => kind)).toEqual(["directory", "renewalInfo"]);
  expect(current.shim.requests("newOrder").map(({ payload }) => payload.replaces)).toEqual([undefined]);
  expect(current.shim.log.filter(({ url }) => url.includes(id))).toEqual([]);
});

test("however `replaces` is refused, the order is placed without it", async () => {
  const { shim, site } = await withAri();
  const refusals = {
    "a.test": lab.problem(409, "alreadyReplaced"),
    "b.test": lab.answer(409, {}),
    "c.test": lab.problem(403, "unauthorized"),
    "d.test": lab.problem(500, "serverInternal"),
  };
  for (const [name, refusal] of Object.entries(refusals)) {
    shim.on("newOrder", refusal, { when: (request) => lab.naming(name)(request) && request.payload.replaces });
  }
  await site.seed(Object.keys(refusals), { notBefore: "-80d", notAfter: "10d" });
  expect(await site.acmake("--batch", hurried(4))).toMatchObject({ status: 0 });
  expect(shim.requests("finalize")).toHaveLength(4);
});

test("without ARI, a CRL is fetched daily, believed only if signed, and a revoked certificate is replaced", async () => {
  const authority = await lab.createAuthority();
  const crl = await startCrlServer(authority);
  const site = lab.createSite(pebble, { key: { reuse: true } });
  const options = { authority, extensions: [crl.extension] };
  await site.seed(["a.test", "b.test"], options);
  const [a, b] = [site.live("a.test"), site.live("b.test")];

  await crl.publish([a.serial], await lab.createAuthority());
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  await crl.publish([a.serial]);
  await site.seed(["c.test"], options);
  await site.acmake("--batch", { faketime: "12h" });
  expect([crl.fetches, site.live("a.test").id]).toEqual([1, a.id]);

  const { status, stderr } = await site.acmake("--batch", { faketime: "25h" });
  expect([status, stderr]).toEqual([0, expect.stringMatching(/desired\/a.test: .*revoked/)]);
  expect(site.live("a.test").keyId).not.toBe(a.keyId);
  expect([crl.fetches, site.live("b.test").id]).toEqual([2, b.id]);
});

test("with ARI, the CRL is not fetched", async () => {
  const { ari, shim, site } = await withAri();
  const authority = await lab.createAuthority();
  const crl = await startCrlServer(authority);
  await site.seed(["a.test"], { authority, extensions: [crl.extension] });
  ari.suggest({ start: "59d", end: "61d" });
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect([shim.requests("renewalInfo").length, crl.fetches]).toEqual([1, 0]);
});
