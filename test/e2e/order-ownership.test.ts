// What belongs to one target at one CA stays its own, whatever happens to other CAs and other targets.
import { renameSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { describe, expect, test } from "vitest";
import * as lab from "../lab/index.ts";
import { hurried } from "../lab/many-cas.ts";

await lab.startDns();
const pebble = await lab.startPebble();

const QUIET = { status: 0, stdout: "", stderr: "" };
const forAnHour = { headers: { "retry-after": "3600" } };
const limited = lab.problem(429, "rateLimited", forAnHour);
// A wait of more than half a minute is not sat out, which keeps the tests short.
const away = lab.problem(503, "serverInternal", { headers: { "retry-after": "150" } });
const orders = (shim) => shim.requests("newOrder").length;

const wrongServer = () =>
  lab.listen(
    createServer((_, response) => response.writeHead(404).end()),
    80,
  );

async function withFallback(fallback = {}) {
  const [first, second] = [await lab.startShim(pebble), await lab.startShim(pebble)];
  const site = lab.createSite(first, { fallback: [{ provider: second.directory, ...fallback }] });
  site.target("a.test");
  return { first, second, site };
}

describe("a CA's wait", () => {
  test("holds when the fallback's terms are not agreed", async () => {
    const { first, site } = await withFallback({ account: { "agree-terms": false } });
    first.on("newOrder", limited);
    for (const args of ["--batch", "--batch", "reconcile"]) {
      expect(await site.acmake(args)).toMatchObject({ status: 1, stderr: expect.stringContaining("terms") });
    }
    expect(orders(first)).toBe(1);
    await site.acmake("--batch", { faketime: "61m" });
    expect(orders(first)).toBe(2);
  });

  test("holds when the fallback issues, and is no failure of the target's", async () => {
    const { first, second, site } = await withFallback();
    const limit = first.on("newOrder", limited);
    expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
    limit.remove();

    site.target("a.test", ["a.test", "www.a.test"]);
    const { targets } = JSON.parse((await site.acmake("status --json")).stdout);
    expect(targets).toMatchObject([{ state: "missing", failures: 0, error: null }]);
    expect(await site.acmake("--batch")).toMatchObject(QUIET);
    expect([orders(first), orders(second)]).toEqual([1, 2]);
  });

  test("holds when the run is killed at the fallback", async () => {
    const { first, second, site } = await withFallback();
    first.on("newOrder", limited);
    const kill = lab.killBefore(() => running);
    second.on("directory", kill, { times: 1 });
    const running = site.start("--batch");
    expect(await running.done).toMatchObject({ signal: "SIGKILL" });
    expect(await site.acmake("--batch")).toMatchObject(QUIET);
    expect(orders(first)).toBe(1);
  });

  test("ends when a fast clock is put right, even after an earlier failure", async () => {
    const { first, second, site } = await withFallback();
    first.on("newOrder", lab.problem(400, "rejectedIdentifier"), { times: 1 });
    await site.acmake("--batch");
    first.on("newOrder", limited, { times: 1 });
    await site.acmake("--batch", { faketime: "200d" });
    site.target("a.test", ["a.test", "www.a.test"]);
    expect(await site.acmake("reconcile")).toMatchObject({ status: 0 });
    expect([orders(first), orders(second)]).toEqual([3, 1]);
  });

  test("holds when it comes while an order is being given up", async () => {
    const shim = await lab.startShim(pebble);
    const site = lab.createSite(shim, { challenge: { types: ["http-01"] } });
    site.target("released.test");
    const server = await wrongServer();
    await site.acmake("--batch");
    await server.stop();
    site.target("released.test", ["released.test", "www.released.test"]);
    shim.on("authorization", limited, { times: 1 });
    expect((await site.acmake("--batch")).stderr).toContain("the CA asks not to be tried again");
    expect((await site.acmake("reconcile")).stderr).toContain("as the CA asked");
    expect(orders(shim)).toBe(1);
  });

  test("binds a fallback that is the same CA", async () => {
    const shim = await lab.startShim(pebble);
    shim.on("newOrder", limited);
    const site = lab.createSite(shim, { fallback: [{ provider: shim.directory }] });
    expect(await site.acmake("--batch want a.test")).toMatchObject({ status: 1 });
    expect(orders(shim)).toBe(1);
  });
});

describe("an issued certificate", () => {
  test.for(["newOrder", "challenge", "finalize"])("is collected after the fallback has failed at %s", async (kind) => {
    const { first, second, site } = await withFallback();
    site.target("a.test", [`${kind.toLowerCase()}.test`]);
    const outage = first.on("certificate", away);
    const refusal = second.on(kind, lab.problem(403, "unauthorized"));
    const issued = pebble.issued();
    expect(await site.acmake("--batch")).toMatchObject({ status: 1 });
    // This run leaves the first CA alone, as it asked.
    expect(await site.acmake("reconcile")).toMatchObject({ status: 1 });
    await site.acmake("cull");

    outage.remove();
    expect(await site.acmake("--batch", { faketime: "11m" })).toMatchObject({ status: 0 });
    expect([refusal.hits > 0, orders(first), pebble.issued() - issued]).toEqual([true, 1, 1]);
    expect(site.list("keys")).toEqual([site.live(`${kind.toLowerCase()}.test`).keyId]);
  });

  test("is collected after a forced order at the same CA has failed", async () => {
    const shim = await lab.startShim(pebble);
    const site = lab.createSite(shim);
    const withheld = shim.on("certificate", lab.problem(403, "unauthorized"));
    const issued = pebble.issued();
    await site.acmake("--batch want a.test");
    shim.on("finalize", lab.problem(400, "badCSR"));
    expect((await site.acmake("reconcile --force a.test")).stderr).toContain("badCSR");

    withheld.remove();
    expect(await site.acmake("reconcile")).toMatchObject({ status: 0 });
    expect([pebble.issued() - issued, site.list("keys").length]).toEqual([1, 1]);
  });

  test("follows a target that is renamed, as does the CA's wait", async () => {
    const shim = await lab.startShim(pebble);
    const site = lab.createSite(shim);
    site.target("one", ["renamed.test"]);
    shim.on("certificate", limited, { times: 1 });
    await site.acmake("--batch");
    renameSync(site.path("desired/one"), site.path("desired/two"));
    expect((await site.acmake("status")).stdout).toContain("waiting until");
    expect((await site.acmake("reconcile")).stderr).toMatch(/desired\/two: waiting until .*as the CA asked/);
    expect(await site.acmake("--batch", { faketime: "61m" })).toMatchObject({ status: 0 });
    expect([orders(shim), site.list("keys").length]).toEqual([1, 1]);
  });

  test("that the fallback has lost does not keep the first CA from being asked", async () => {
    const { first, second, site } = await withFallback();
    first.on("newOrder", away, { times: 1 });
    second.on("certificate", away);
    await site.acmake("--batch");
    second.on(["order", "newOrder"], lab.problem(403, "userActionRequired"));
    expect(await site.acmake("--batch", { faketime: "3d" })).toMatchObject({ status: 0 });
    expect([orders(first), orders(second), site.list("keys").length]).toEqual([2, 1, 1]);
  });

  test("is let go, with its key, once the fallback has issued another", async () => {
    const { first, site } = await withFallback();
    first.on("certificate", away);
    expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
    expect(site.list("keys")).toEqual([site.live("a.test").keyId]);
    const requests = first.log.length;
    expect(await site.acmake("--batch", { faketime: "1m" })).toMatchObject(QUIET);
    expect(first.log).toHaveLength(requests);
  });
});

test("a validation that failed while a run was dead does not rule its type of challenge out", async () => {
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim, { challenge: { types: ["http-01"] } });
  site.target("killed.test");
  const kill = lab.killBefore(() => running);
  shim.on("challenge", kill, { times: 1 });
  const running = site.start("--batch");
  await running.done;

  // The CA is still validating when the next run comes, and then fails the first order.
  const when = () => orders(shim) === 1;
  const answered = () => shim.requests("challenge").length > 1;
  const validating = (body) => ({
    ...body,
    status: answered() ? "invalid" : "pending",
    challenges: body.challenges?.map((each) => ({ ...each, status: answered() ? "invalid" : "processing" })),
  });
  shim.on(["authorization", "order"], lab.rewrite(validating), { when });
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(orders(shim)).toBe(2);
});

describe("back-off", () => {
  test("holds when files are written again with the same settings, and ends when one changes", async () => {
    const shim = await lab.startShim(pebble);
    shim.on("newOrder", lab.problem(400, "rejectedIdentifier"));
    const site = lab.createSite(shim);
    const write = (env) => site.target("a.test", undefined, { challenge: { env } });
    const ordersAfter = async (change) => {
      change();
      expect(await site.acmake("--batch")).toMatchObject({ status: 1 });
      return orders(shim);
    };

    expect(await ordersAfter(() => write({ A: "1", B: "2" }))).toBe(1);
    for (const file of ["desired/a.test", "conf/target"]) {
      expect(await ordersAfter(() => site.write(file, site.read(file)))).toBe(1);
      expect(await ordersAfter(() => site.write(file, `# managed elsewhere\n${site.read(file)}`))).toBe(1);
    }
    expect(await ordersAfter(() => write({ B: "2", A: "1" }))).toBe(1);
    expect(await ordersAfter(() => write({ A: "1", B: "3" }))).toBe(2);
    expect(await ordersAfter(() => site.configure({ key: { type: "rsa" } }))).toBe(3);
  });

  test("starts when a CA is down, though the fallback's terms cost nothing", async () => {
    const { first, site } = await withFallback({ account: { "agree-terms": false } });
    first.on("directory", lab.answer(404));
    await site.acmake("--batch");
    expect((await site.acmake("--batch")).stderr).toContain("waiting until");
    expect(first.log).toHaveLength(1);
  });
});

describe("two targets for one name", () => {
  /** As Boulder does, answers a new order with the last one for as long as nobody has finalized that. */
  function reuseOpenOrder(shim) {
    let open = null;
    const note = (change) =>
      lab.after((reply) => {
        if (reply.status < 300) open = change(reply);
        return reply;
      });
    shim.on(
      "newOrder",
      note((reply) => reply),
    );
    shim.on(
      "finalize",
      note(() => null),
    );
    shim.on(
      "order",
      note(({ body }) => open && (body.finalize === open.body.finalize ? { ...open, body } : open)),
    );
    const again = () => lab.answer(201, open.body, { location: open.headers.location })();
    return shim.on("newOrder", again, { when: () => open });
  }

  async function pinnedPair(name) {
    const shim = await lab.startShim(pebble);
    const reuse = reuseOpenOrder(shim);
    const site = lab.createSite(shim, { challenge: { types: ["http-01"] } });
    const file = lab.write(`${site.root}/pinned.key`, lab.keyPem(lab.createKey()), 0o600);
    const id = (await site.acmake(["import-key", file])).stdout.trim();
    site.target("plain", [name]);
    site.write("desired/pinned", { label: "pinned", satisfy: { names: [name] }, request: { key: { id } } });
    const issued = pebble.issued();
    const expectEachItsOwn = () => {
      expect(reuse.hits).toBeGreaterThan(0);
      expect(site.live(`${name}:pinned`).keyId).toBe(id);
      expect(site.list("keys")).toEqual([id, site.live(name).keyId].sort());
      expect(pebble.issued() - issued).toBe(2);
    };
    return { shim, site, expectEachItsOwn };
  }

  test("each get their own order and key when the CA gives both the same order", async () => {
    const { site, expectEachItsOwn } = await pinnedPair("shared.test");
    const server = await wrongServer();
    expect(await site.acmake("--batch")).toMatchObject({ status: 1 });
    await server.stop();
    expect(await site.acmake("reconcile")).toMatchObject({ status: 0 });
    expectEachItsOwn();
  });

  test.for([
    ["plain", "pinned"],
    ["pinned", "plain"],
  ])("%s finalizes the shared order and cannot collect it, and %s leaves it alone", async ([one, other]) => {
    const { shim, site, expectEachItsOwn } = await pinnedPair(`${one}-first.test`);
    const server = await wrongServer();
    await site.acmake("--batch");
    await server.stop();
    shim.on("certificate", lab.problem(403, "unauthorized"), { times: 1 });
    expect(await site.acmake(`reconcile ${one}`)).toMatchObject({ status: 1 });
    expect(await site.acmake(`reconcile ${other}`)).toMatchObject({ status: 0 });
    expect(await site.acmake("reconcile")).toMatchObject({ status: 0 });
    expectEachItsOwn();
  });

  test.for([
    ["plain", "pinned"],
    ["pinned", "plain"],
  ])("both send a key for the shared order, %s in vain, and %s gets the certificate", async ([one, other]) => {
    const { shim, site, expectEachItsOwn } = await pinnedPair(`${one}-in-vain.test`);
    const outage = shim.on("finalize", lab.answer(502, "Bad Gateway"));
    expect(await site.acmake(`reconcile ${one}`, hurried(4))).toMatchObject({ status: 1 });
    outage.remove();
    shim.on("certificate", lab.problem(403, "unauthorized"), { times: 1 });
    expect(await site.acmake(`reconcile ${other}`)).toMatchObject({ status: 1 });
    expect(await site.acmake(`reconcile ${one}`)).toMatchObject({ status: 0 });
    expect(await site.acmake("reconcile")).toMatchObject({ status: 0 });
    expectEachItsOwn();
  });

  const labelled = (site, request) =>
    site.write("desired/second", { label: "second", satisfy: { names: ["pair.test"] }, request });
  const keyTypes = (site) =>
    ["pair.test", "pair.test:second"].map((link) => site.live(link).x509.publicKey.asymmetricKeyType);

  test("told apart by request.key.type, each link gets the certificate that was ordered for it", async () => {
    const site = lab.createSite(pebble);
    site.target("first", ["pair.test"], { key: { type: "ecdsa" } });
    labelled(site, { key: { type: "rsa" } });
    const issued = pebble.issued();
    for (const args of ["--batch", "reconcile --force first", "reconcile --force second", "--batch"]) {
      expect(await site.acmake(args)).toMatchObject({ status: 0 });
      expect(keyTypes(site), args).toEqual(["ec", "rsa"]);
    }
    expect(pebble.issued() - issued).toBe(4);

    // The second's certificate is the later one, and does not pass to the first when its target breaks or goes.
    const before = site.fingerprint("live");
    site.write("desired/second", "satisfy: [");
    await site.acmake("--batch");
    rmSync(site.path("desired/second"));
    await site.acmake("--batch");
    expect(site.fingerprint("live")).toEqual(before);
  });

  test.for([
    ["is renamed", (site) => renameSync(site.path("desired/second"), site.path("desired/renamed"))],
    ["is broken", (site) => site.write("desired/second", "satisfy: [")],
    ["is removed", (site) => rmSync(site.path("desired/second"))],
    ["has no record of its origin", (site) => rmSync(site.path(".acmake/origins.json"))],
  ])("a revoked certificate is replaced by a new one, not by that of a target which %s", async ([, change]) => {
    const site = lab.createSite(pebble);
    site.target("first", ["pair.test"]);
    labelled(site, { key: { reuse: true } });
    expect(await site.acmake("--batch")).toMatchObject(QUIET);
    change(site);
    const issued = pebble.issued();
    await site.acmake("--batch revoke pair.test");
    expect(pebble.issued() - issued).toBe(1);
    expect(site.live("pair.test").id).not.toBe(site.live("pair.test:second").id);
  });

  test("keep their certificates and orders when their files swap names", async () => {
    const shim = await lab.startShim(pebble);
    const site = lab.createSite(shim);
    site.target("first", ["pair.test"], { key: { type: "ecdsa" } });
    labelled(site, { key: { type: "rsa" } });
    const swap = () => {
      const [first, second] = ["desired/first", "desired/second"].map(site.read);
      site.write("desired/first", second);
      site.write("desired/second", first);
    };
    const issued = pebble.issued();
    shim.on("certificate", lab.problem(403, "unauthorized"), { times: 2 });
    await site.acmake("--batch");
    for (const stage of ["orders", "certificates"]) {
      swap();
      expect(await site.acmake("reconcile")).toMatchObject({ status: 0 });
      expect([...keyTypes(site), pebble.issued() - issued], stage).toEqual(["ec", "rsa", 2]);
    }
  });

  test("a target that is added beside another client's certificate orders the key that it asks for", async () => {
    const site = lab.createSite(pebble);
    await site.seed(["pair.test"]);
    const [seeded] = keyTypes({ live: () => site.live("pair.test") });
    labelled(site, { key: { type: seeded === "rsa" ? "ecdsa" : "rsa" } });
    expect(await site.acmake("--batch")).toMatchObject(QUIET);
    expect(keyTypes(site).sort()).toEqual(["ec", "rsa"]);
  });

  test("told apart by their CAs, neither takes the other's certificate", async () => {
    const other = await lab.startShim(pebble);
    const site = lab.createSite(pebble);
    await site.acmake("--batch want pair.test");
    const { id } = site.live("pair.test");
    labelled(site, { provider: other.directory, account: { "agree-terms": true } });
    expect(await site.acmake("--batch")).toMatchObject(QUIET);
    expect([orders(other), site.live("pair.test").id]).toEqual([1, id]);
    expect(site.live("pair.test:second").id).not.toBe(id);
  });
});
