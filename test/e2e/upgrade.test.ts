// Each state directory here is one that an earlier release really left. The tests look only at what users and the CA
// see, so that they hold whatever form .acmake/ takes.
import { rmSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { nsAddress, startBind } from "../lab/bind.ts";
import {
  after,
  createSite,
  killAfter,
  killBefore,
  problem,
  RELEASES,
  startPebble,
  startShim,
  waitFor,
  write,
} from "../lab/index.ts";

const NAME = "www.example.com";
const PRIMARY = nsAddress(1);
const STANDARD_WEBROOT = "/run/acme/acme-challenge";
const SILENT = { status: 0, stdout: "", stderr: "" };

const [bind, pebble] = await Promise.all([
  startBind({ "example.com": ["ns1"] }),
  startPebble({ dnsServer: `${PRIMARY}:53`, env: { PEBBLE_AUTHZREUSE: "0" } }),
]);
await bind.update(...[NAME, "shop.example.com"].map((name) => `add ${name} 0 A 127.0.0.1`));
const BY_DNS = { types: ["dns-01"], dns: { provider: "rfc2136", server: PRIMARY, "key-file": bind.keyFile } };

/** Kills the client when the CA first says that a name is proved, and so before it has removed the answer. */
const killOnceProved = (client) =>
  after((reply) => (["valid", "ready"].includes(reply.body.status) ? killBefore(client)() : reply));

describe.each(RELEASES)("after release %s", (commit) => {
  /** A site with one target, a hook that notes `live-updated`, and a CA whose work is counted from now. */
  async function install(challenge = {}) {
    rmSync(STANDARD_WEBROOT, { recursive: true, force: true });
    const shim = await startShim(pebble);
    const site = createSite(shim);
    const webroot = `${site.root}/webroot`;
    site.target(NAME, [NAME], { challenge: { "webroot-paths": [webroot], ...challenge } });
    const issuedBefore = pebble.issued();
    const recorder = site.recordingHook("10-record");
    const old = (args) => site.release(args, { commit });
    const atCa = () => ({ orders: shim.requests("newOrder").length, issued: pebble.issued() - issuedBefore });
    const tokens = () => [webroot, STANDARD_WEBROOT].flatMap(site.list);
    const notified = () => recorder.calls("live-updated").map(({ stdin }) => stdin);

    /** Runs the old release until `kill` ends it, at a request of one of these kinds. */
    async function cutShort(kinds, kill, args = "--batch") {
      const client = site.startRelease(args, { commit });
      const rule = shim.on(
        kinds,
        kill(() => client),
      );
      expect(await client.done).toMatchObject({ signal: "SIGKILL" });
      rule.remove();
    }

    /** The new command finishes in silence, with `count` certificates in all, and leaves nothing for a second run. */
    async function finish(count = 1) {
      for (const run of ["first run", "second run"]) {
        expect(await site.acmake("--batch"), run).toMatchObject(SILENT);
        expect(atCa(), run).toEqual({ orders: count, issued: count });
        expect(notified(), run).toEqual(Array(count).fill(`${NAME}\n`));
        expect(site.live(NAME).names).toEqual([NAME]);
        expect(site.list("certs")).toHaveLength(count);
        expect(site.list("keys")).toHaveLength(count);
        expect(site.list("accounts").flatMap((ca) => site.list(`accounts/${ca}`))).toHaveLength(1);
        expect([...site.list("tmp"), ...tokens()]).toEqual([]);
      }
      expect(await site.acmake("status --check")).toMatchObject({ status: 0 });
    }

    /** Has the old release fail `times` in a row, as the CA refuses each order. */
    async function fail(refusal, times) {
      const rule = shim.on("newOrder", refusal);
      for (let time = 0; time < times; time++) expect(await old("reconcile")).toMatchObject({ status: 1 });
      rule.remove();
      expect(atCa()).toEqual({ orders: times, issued: 0 });
    }

    /** The new command says that the target waits, and sends the CA nothing. */
    async function expectWaiting(args, options, text = "waiting until") {
      const requests = shim.log.length;
      expect(await site.acmake(args, options)).toMatchObject({ status: 1, stderr: expect.stringContaining(text) });
      expect(shim.log).toHaveLength(requests);
    }

    /** The new command gets the certificate with one more order. */
    async function expectOrdering(options) {
      const { orders } = atCa();
      expect(await site.acmake("--batch", options)).toMatchObject({ status: 0 });
      expect(atCa()).toEqual({ orders: orders + 1, issued: 1 });
      expect(site.live(NAME).names).toContain(NAME);
    }

    return { site, shim, old, atCa, tokens, notified, cutShort, finish, fail, expectWaiting, expectOrdering };
  }

  test("a pending order is taken up", async () => {
    const { atCa, tokens, cutShort, finish } = await install();
    await cutShort("challenge", killBefore);
    expect(atCa()).toEqual({ orders: 1, issued: 0 });
    expect(tokens()).not.toEqual([]);
    await finish();
  });

  test("an order whose name is proved is finalized, and its token is removed", async () => {
    const { tokens, cutShort, finish } = await install();
    await cutShort(["challenge", "authorization", "order"], killOnceProved);
    expect(tokens()).not.toEqual([]);
    await finish();
  });

  test("an order that was about to be finalized leaves no spare key", async () => {
    const { site, atCa, cutShort, finish } = await install();
    await cutShort("finalize", killBefore);
    expect(atCa()).toEqual({ orders: 1, issued: 0 });
    expect(site.list("keys")).toHaveLength(1);
    await finish();
  });

  test.each([
    ["finalize", killAfter],
    ["certificate", killBefore],
  ])("a certificate that was issued is collected, after a kill at the %s request", async (kind, kill) => {
    const { site, shim, atCa, cutShort, finish } = await install();
    await cutShort(kind, kill);
    await waitFor(() => atCa().issued === 1);
    expect(site.list("live")).toEqual([]);
    const [keyId] = site.list("keys");
    await finish();
    expect(site.live(NAME).keyId).toBe(keyId);
    expect(shim.requests("finalize")).toHaveLength(1);
  });

  test("a forced renewal that was finalized is collected, and goes live", async () => {
    const { site, old, atCa, cutShort, finish } = await install();
    expect(await old("--batch")).toMatchObject(SILENT);
    const { serial } = site.live(NAME);
    await cutShort("finalize", killAfter, `--batch reconcile --force ${NAME}`);
    await waitFor(() => atCa().issued === 2);
    await finish(2);
    expect(site.live(NAME).serial).not.toBe(serial);
  });

  test("a hook that failed is called again, and the one before it is not", async () => {
    const { site, old, finish } = await install();
    const broken = write(`${site.root}/broken`, "");
    const reload = site.recordingHook("20-reload", `[ "$1" = live-updated ] || exit 42\n[ ! -e ${broken} ]`);
    expect(await old("--batch")).toMatchObject({ status: 1, stderr: expect.stringContaining("20-reload") });
    const failed = reload.calls("live-updated").length;
    rmSync(broken);
    await finish();
    expect(reload.calls("live-updated").slice(failed)).toMatchObject([{ stdin: `${NAME}\n` }]);
  });

  test("a hook that was cut off is called again, and so is the one that was never reached", async () => {
    const { site, notified, finish } = await install();
    const slow = write(`${site.root}/slow`, "");
    const body = `[ "$1" = live-updated ] || exit 42\nwhile [ -e ${slow} ]; do sleep 0.1; done`;
    const reload = site.recordingHook("05-reload", body);
    const client = site.startRelease("--batch", { commit });
    await client.until(() => reload.calls("live-updated").length);
    await client.stop();
    rmSync(slow);
    expect(notified()).toEqual([]);
    await finish();
    expect(reload.calls("live-updated")).toMatchObject([{ stdin: `${NAME}\n` }, { stdin: `${NAME}\n` }]);
  });

  test("a DNS record that was not yet removed is removed, and another at its name stays", async () => {
    const record = `_acme-challenge.${NAME}`;
    await bind.update(`delete ${record} TXT`, `add ${record} 0 TXT "not ours"`);
    const { cutShort, finish } = await install(BY_DNS);
    await cutShort(["challenge", "authorization", "order"], killOnceProved);
    expect(await bind.txt(record)).toHaveLength(2);
    await finish();
    expect(await bind.txt(record)).toEqual(["not ours"]);
  });

  // The third failure in a row starts a back-off of 100 minutes, and the fourth one of a day.
  const refusal = problem(400, "rejectedIdentifier");

  test("a back-off holds, and then ends", async () => {
    const { fail, expectWaiting, expectOrdering } = await install();
    await fail(refusal, 3);
    await expectWaiting("--batch");
    await expectWaiting("--batch", { faketime: "80m" });
    await expectOrdering({ faketime: "101m" });
  });

  test("a further failure lengthens the back-off", async () => {
    const { site, shim, fail, expectWaiting, expectOrdering } = await install();
    await fail(refusal, 3);
    shim.on("newOrder", refusal, { times: 1 });
    expect(await site.acmake("reconcile")).toMatchObject({ status: 1 });
    await expectWaiting("--batch", { faketime: "23h" });
    await expectOrdering({ faketime: "25h" });
  });

  const editTarget = (site) => site.target(NAME, [NAME, "shop.example.com"]);
  const editDefaults = (site) => site.configure({ key: { "ecdsa-curve": "nistp384" } });

  test.each([
    ["the target", editTarget],
    ["conf/target", editDefaults],
  ])("editing %s between the releases ends a back-off", async (_, edit) => {
    const { site, old, fail, expectOrdering } = await install();
    await fail(refusal, 3);
    expect(await old("--batch")).toMatchObject({ status: 1, stderr: expect.stringContaining("waiting until") });
    edit(site);
    await expectOrdering();
  });

  test("so does editing the target once the new command has seen the back-off", async () => {
    const { site, fail, expectWaiting, expectOrdering } = await install();
    await fail(refusal, 3);
    await expectWaiting("--batch");
    editTarget(site);
    await expectOrdering();
  });

  test("a CA's Retry-After holds, without --batch and after an edit too, and then ends", async () => {
    const { site, fail, expectWaiting, expectOrdering } = await install();
    await fail(problem(429, "rateLimited", { headers: { "retry-after": String(3 * 3600) } }), 1);
    await expectWaiting("--batch", {}, "as the CA asked");
    await expectWaiting("reconcile", {}, "as the CA asked");
    editTarget(site);
    await expectWaiting("--batch", { faketime: "160m" }, "as the CA asked");
    await expectOrdering({ faketime: "181m" });
  });

  test("a link that was given the other certificate of a pair gets its own, with no order", async () => {
    const { site, old, atCa } = await install();
    site.target(NAME, [NAME], { key: { type: "ecdsa" } });
    site.write("desired/rsa", { satisfy: { names: [NAME] }, request: { key: { type: "rsa" } }, label: "rsa" });
    expect(await old("--batch")).toMatchObject(SILENT);
    expect(await site.acmake("--batch")).toMatchObject(SILENT);
    const types = [NAME, `${NAME}:rsa`].map((link) => site.live(link).x509.publicKey.asymmetricKeyType);
    expect([types, atCa()]).toEqual([["ec", "rsa"], { orders: 2, issued: 2 }]);
  });

  test("a directory with nothing due is left as it is", async () => {
    const { site, old, atCa, notified } = await install();
    const copy = `${site.root}/copy.pem`;
    // A certificate does not show its profile, so only the old release's records keep this one from being replaced.
    site.target("wildcard", ["*.example.com", "example.com"], { profile: "default", challenge: BY_DNS });
    site.write("desired/rsa", { satisfy: { names: [NAME], key: { type: "rsa" } }, label: "rsa" });
    site.write("desired/shop.example.com", { install: { path: copy, contents: ["privkey", "fullchain"] } });
    expect(await old("--batch")).toMatchObject(SILENT);
    expect(await old("--batch reconcile --force shop.example.com")).toMatchObject(SILENT);
    expect(atCa()).toEqual({ orders: 5, issued: 5 });
    const everything = () => ({
      files: site.fingerprint("accounts", "certs", "conf", "desired", "keys", "live", copy),
      atCa: atCa(),
      notified: notified(),
    });
    const before = everything();

    for (const run of ["first run", "second run"]) {
      expect(await site.acmake("--batch"), run).toMatchObject(SILENT);
      expect(everything(), run).toEqual(before);
    }
    expect(await site.acmake("status --check")).toMatchObject({ status: 0 });
  });
});
