import { cpSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { boulder } from "../lab/boulder.ts";
import { startCrlServer } from "../lab/crl.ts";
import * as lab from "../lab/index.ts";
import { hurried } from "../lab/many-cas.ts";

await lab.startDns();
const pebble = await lab.startPebble({ ari: true });
const QUIET = { status: 0, stdout: "", stderr: "" };
/** Pebble's clock stays behind when a run is moved past its six-hour Retry-After, which earns a warning and a hint. */
const CLOCK_ONLY = { ...QUIET, stderr: expect.stringMatching(/^.*clock is 7 hours ahead.*\n.*hint.*\n$/) };
const PAST = { start: "-2h", end: "-1h" };
const HELD =
  /a.test: the CA wants it replaced now; its renewal is held back until .*reconcile --force desired\/a.test/s;

async function withAri(ca = pebble) {
  const shim = await lab.startShim(ca);
  return { shim, site: lab.createSite(shim) };
}
const adviceOn = (site, name) => JSON.parse(site.read(".acmake/advice.json"))[site.live(name).id];
const orders = (shim) => shim.requests("newOrder").map(({ status, payload }) => [status, payload.replaces]);

/** A new site with a certificate for a.test that Pebble will let an order replace. */
async function withCertificate() {
  const { shim, site } = await withAri();
  site.target("a.test");
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  const old = site.live("a.test");
  return lab.canReplace(old.x509) ? { shim, site, old, id: lab.ariId(old.x509) } : withCertificate();
}

/** Another host with a copy of the state directory, the account included. */
function copyOf(site) {
  const copy = lab.createSite();
  cpSync(site.state, copy.state, { recursive: true, verbatimSymlinks: true });
  return copy;
}

/** Has Pebble give `advice` on each certificate that the shim hands out from now on. */
function suggestForNew(shim, advice) {
  return shim.on(
    "certificate",
    lab.rewrite((chain) => pebble.suggest(lab.parseChain(chain)[0], advice).then(() => chain)),
  );
}

test("the window and a moment in it are stored, and the CA is left alone until its Retry-After", async () => {
  const { shim, site, id } = await withCertificate();
  const { window } = adviceOn(site, "a.test");
  const [{ url, reply }] = shim.requests("renewalInfo");
  const { start, end } = reply.body.suggestedWindow;
  expect([url.split("/").at(-1), reply.headers["retry-after"]]).toEqual([id, "21600"]);
  expect([new Date(window.start), new Date(window.end)]).toEqual([new Date(start), new Date(end)]);
  expect(window.start <= window.renewAt && window.renewAt < window.end).toBe(true);

  const requests = shim.log.length;
  expect(await site.acmake("--batch", { faketime: "5h" })).toMatchObject(QUIET);
  expect(shim.log).toHaveLength(requests);
  await site.acmake("--batch", { faketime: "7h" });
  expect(shim.requests("renewalInfo")).toHaveLength(2);
  expect(adviceOn(site, "a.test").window).toEqual(window);

  expect(await site.acmake("--batch", { faketime: new Date(window.end) })).toMatchObject({ status: 0 });
  expect(orders(shim)).toEqual([
    [201, undefined],
    [201, id],
  ]);
  expect(pebble.log()).toContain(`${shim.requests("finalize")[1].url.split("/").at(-1)} has been marked as replaced`);
});

test("a serial keeps its leading zero, and a certificate that the CA does not know is renewed all the same", async () => {
  const { shim, site } = await withAri();
  await site.seed(["a.test"], { serial: "0087654321" });
  const id = lab.ariId(site.live("a.test").x509);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(shim.requests("renewalInfo")).toMatchObject([{ status: 400, url: expect.stringMatching(/\.AIdlQyE$/) }]);

  expect(await site.acmake("--batch", { faketime: "61d" })).toMatchObject({ status: 0 });
  expect(orders(shim)).toEqual([
    [400, id],
    [201, undefined],
  ]);
});

test("a window in the past renews in the same run and shows why; one that is always past causes no loop", async () => {
  const { shim, site, old } = await withCertificate();
  await pebble.suggest(old.x509, { ...PAST, explanationURL: "https://ca.test/incident" });
  suggestForNew(shim, PAST);

  const renewal = await site.acmake("--batch", { faketime: "7h" });
  expect(renewal).toMatchObject({ status: 1, stderr: expect.stringContaining("https://ca.test/incident") });
  expect(renewal.stderr).toMatch(HELD);
  expect(site.live("a.test").id).not.toBe(old.id);
  for (const faketime of ["7h", "19h"]) await site.acmake("--batch", { faketime });
  expect(shim.requests("newOrder")).toHaveLength(2);
});

test("a first certificate whose window is already past is not ordered again, and needs attention until it is", async () => {
  const { shim, site } = await withAri();
  const suggesting = suggestForNew(shim, PAST);
  site.target("a.test");
  for (const command of ["--batch", "--batch", "status --check"]) {
    const { status, stdout, stderr } = await site.acmake(command);
    expect([status, stdout + stderr]).toEqual([1, expect.stringMatching(HELD)]);
  }
  expect(JSON.parse((await site.acmake("status --json")).stdout)).toMatchObject({
    targets: [{ state: "ok" }],
    attention: [{ kind: "renewal", severity: "error" }],
  });
  expect(shim.requests("newOrder")).toHaveLength(1);

  suggesting.remove();
  expect(await site.acmake("--batch reconcile --force a.test")).toMatchObject(QUIET);
  expect(await site.acmake("--batch status --check")).toMatchObject(QUIET);
});

test("a certificate that is urged or revoked behind a limit is reported by each run, which asks the CA no more for being hourly", async () => {
  const { shim, site } = await withAri();
  const authority = await lab.createAuthority();
  const crl = await startCrlServer(authority);
  await site.seed(["a.test"], { authority, extensions: [crl.extension] });
  const past = { suggestedWindow: { start: lab.moment(PAST.start), end: lab.moment(PAST.end) } };
  const urging = shim.on("renewalInfo", lab.answer(200, past), { when: () => !shim.requests("certificate").length });
  const limit = shim.on("newOrder", boulder.nameSet(34 * 3600));
  await site.acmake("reconcile --force a.test");
  const complains = async (command, faketime, words) => {
    const { status, stderr } = await site.acmake(`--batch ${command}`, { faketime });
    expect([status, stderr]).toEqual([1, expect.stringMatching(`a.test: ${words}; waiting until .* as the CA asked`)]);
  };

  for (const hour of [0, 1, 2]) await complains("reconcile", `${hour}h`, "the CA wants it replaced now");
  await complains("status --check", "2h", "the CA wants it replaced now");
  expect([urging.hits, crl.fetches, limit.hits]).toEqual([1, 1, 1]);
  await crl.publish([site.live("a.test").serial]);
  for (const hour of [7, 8]) await complains("reconcile", `${hour}h`, "the CA has revoked it \\(superseded\\)");
  expect([urging.hits, crl.fetches, limit.hits]).toEqual([2, 2, 1]);

  limit.remove();
  expect(await site.acmake("--batch", { faketime: "35h" })).toMatchObject({ status: 0 });
  expect(await site.acmake("--batch status --check", { faketime: "35h" })).toMatchObject(QUIET);
});

test("a window can put renewal off, but not until expiry", async () => {
  const { shim, site, old } = await withCertificate();
  await pebble.suggest(old.x509, { start: "100d", end: "101d" });
  await site.acmake("--batch", { faketime: "7h" });
  await site.acmake("--batch", { faketime: "70d" });
  expect(shim.requests("newOrder")).toHaveLength(1);
  await site.acmake("--batch", { faketime: "81d" });
  expect(shim.requests("finalize")).toHaveLength(2);
});

test("a certificate that was revoked from another host is replaced on the CA's advice", async () => {
  const { shim, site, old, id } = await withCertificate();
  const other = copyOf(site);
  rmSync(other.path("desired/a.test"));
  expect(await other.acmake(`--batch revoke ${old.id}`)).toMatchObject({ status: 0 });
  expect(await pebble.statusOf(old.serial)).toMatchObject({ status: "Revoked" });

  expect(await site.acmake("--batch", { faketime: "7h" })).toMatchObject({ status: 0 });
  expect(site.live("a.test").id).not.toBe(old.id);
  expect(orders(shim)).toEqual([
    [201, undefined],
    [201, id],
  ]);
});

test("advice that is garbled leaves the last window in force", async () => {
  const { shim, site, old } = await withCertificate();
  const { window } = adviceOn(site, "a.test");
  await pebble.suggest(old.x509, '{"suggestedWindow": {"start": "soon"}}');
  for (const output of [CLOCK_ONLY, QUIET])
    expect(await site.acmake("--batch", { faketime: "7h" })).toMatchObject(output);
  expect(shim.requests("renewalInfo").map(({ reply }) => reply.body.suggestedWindow.start === "soon")).toEqual([
    false,
    true,
  ]);
  expect([adviceOn(site, "a.test").window, site.live("a.test").id]).toEqual([window, old.id]);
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

test("a CA that is down is tried once, however many certificates it has issued, and not by every hourly run", async () => {
  const { shim, site } = await withAri();
  await site.seed(40);
  shim.on("directory", lab.answer(503, "down"));
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(shim.log).toHaveLength(1);
  for (const faketime of ["61m", "3h"]) await site.acmake("--batch", { faketime });
  expect(shim.log).toHaveLength(2);
});

test("only the issuing CA is asked, or told what is replaced", async () => {
  const { shim, site, old, id } = await withCertificate();
  const current = await lab.startShim(await lab.startPebble({ ari: true }));
  site.configure({ provider: current.directory, fallback: [{ provider: shim.directory }] });
  await pebble.suggest(old.x509, PAST);
  const earlier = shim.requests().length;
  expect(await site.acmake("--batch", { faketime: "7h" })).toMatchObject(CLOCK_ONLY);
  expect(
    shim
      .requests()
      .slice(earlier)
      .map(({ kind }) => kind),
  ).toEqual(["directory", "renewalInfo"]);
  expect(orders(current)).toEqual([[201, undefined]]);
  expect(current.log.filter(({ url }) => url.includes(id))).toEqual([]);
});

test("a certificate that another host has already replaced is renewed without `replaces`", async () => {
  const { shim, site, old, id } = await withCertificate();
  await pebble.suggest(old.x509, PAST);
  for (const host of [copyOf(site), site]) {
    expect(await host.acmake("--batch", { faketime: "7h" })).toMatchObject(CLOCK_ONLY);
    expect(host.live("a.test").id).not.toBe(old.id);
  }
  expect(orders(shim)).toEqual([
    [201, undefined],
    [201, id],
    [409, id],
    [201, undefined],
  ]);
  expect(shim.requests("newOrder")[2].reply.body.type).toBe("urn:ietf:params:acme:error:alreadyReplaced");
});

test("a renewal that is killed once the CA has marked the certificate as replaced takes up its order", async () => {
  const { shim, site, old, id } = await withCertificate();
  await pebble.suggest(old.x509, PAST);
  shim.on(
    "finalize",
    lab.killAfter(() => running),
    { times: 1 },
  );
  const running = site.start("--batch", { faketime: "7h" });
  expect(await running.done).toMatchObject({ signal: "SIGKILL" });

  expect(await site.acmake("--batch", { faketime: "7h" })).toMatchObject({ status: 0 });
  expect(site.live("a.test").id).not.toBe(old.id);
  expect(orders(shim)).toEqual([
    [201, undefined],
    [201, id],
  ]);
});

test("a certificate of a lost account is renewed without `replaces`", async () => {
  const { shim, site, old, id } = await withCertificate();
  await pebble.suggest(old.x509, PAST);
  rmSync(site.path("accounts"), { recursive: true });
  expect(await site.acmake("--batch", { faketime: "7h" })).toMatchObject({ status: 0 });
  expect(site.live("a.test").id).not.toBe(old.id);
  expect(orders(shim)).toEqual([
    [201, undefined],
    [403, id],
    [201, undefined],
  ]);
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
  const site = lab.createSite(await lab.startPebble(), { key: { reuse: true } });
  const options = { authority, extensions: [crl.extension] };
  await site.seed(["a.test", "b.test"], options);
  const [a, b] = [site.live("a.test"), site.live("b.test")];

  await crl.publish([a.serial], { signer: await lab.createAuthority() });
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
  const { shim, site } = await withAri();
  const authority = await lab.createAuthority();
  const crl = await startCrlServer(authority);
  await site.seed(["a.test"], { authority, extensions: [crl.extension] });
  // Pebble's own certificates name no CRL, and it has no advice on others.
  shim.on("renewalInfo", lab.answer(200, { suggestedWindow: { start: lab.moment("59d"), end: lab.moment("61d") } }));
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect([shim.requests("renewalInfo").length, crl.fetches]).toEqual([1, 0]);
});

test("a revocation is named in the run that learns of it, behind an invalid file, a lost key and a shared limit", async () => {
  const { shim, site } = await withAri();
  const authority = await lab.createAuthority();
  const crl = await startCrlServer(authority);
  const names = ["invalid.test", "pinned.test", "limited.test"];
  await site.seed(names, { authority, extensions: [crl.extension] });
  await crl.publish(names.map((name) => site.live(name).serial));
  site.write("desired/invalid.test", "request: [");
  site.target("pinned.test", undefined, { key: { id: "a".repeat(52) } });
  site.target("first.test");
  shim.on("renewalInfo", lab.answer(200, { suggestedWindow: { start: lab.moment("-2h"), end: lab.moment("-1h") } }));
  shim.on("newOrder", boulder.orders(3600));

  for (const command of ["reconcile", "reconcile", "status --check"]) {
    const { status, stderr } = await site.acmake(`--batch ${command}`);
    const named = names.filter((name) =>
      new RegExp(`${name}: the CA has revoked it .*(waiting|corrected)`).test(stderr),
    );
    expect([status, named]).toEqual([1, names]);
  }
});

test("status remembers a pause after a fallback has issued, until the CA that paused issues", async () => {
  const { shim, site } = await withAri(await lab.startPebble());
  site.configure({ fallback: [{ provider: (await lab.startPebble()).directory }] });
  const link = "https://ca.test/sfe/v1/unpause?jwt=abc";
  shim.on("newOrder", boulder.paused(["a.test"], link), { times: 1 });
  site.target("a.test");
  for (let run = 0; run < 2; run++) expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  const { status, stdout } = await site.acmake("status --check");
  expect([status, stdout]).toEqual([0, expect.stringMatching(/Notes:.*has paused this account.*jwt=abc/s)]);
  expect(await site.acmake("--batch reconcile --force a.test")).toMatchObject(QUIET);
  expect((await site.acmake("status")).stdout).not.toContain("paused");
});
