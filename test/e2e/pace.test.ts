// Request rates, and the faults that are sat out. test/unit/pace.test.ts has longer runs, on a simulated clock.
import { expect, test } from "vitest";
import { startNamedCas } from "../lab/boulder.ts";
import * as lab from "../lab/index.ts";
import { hurried, sideBySide } from "../lab/many-cas.ts";

await lab.startDns();
const pebble = await lab.startPebble();
const account = { "agree-terms": true, email: "hostmaster@example.com" };

/** ZeroSSL's is a gateway's page. */
const tooMany = lab.answer(429, "<html><head><title>429 Too Many Requests</title></head></html>");
const failing = (status = 500) => lab.problem(status, "serverInternal", { headers: { "retry-after": "60" } });

/** Refuses whatever is over `most` requests in `span` milliseconds. */
function enforce(shim, most, span) {
  const accepted: number[] = [];
  const isOver = () => {
    const now = performance.now();
    if (accepted.filter((at) => at > now - span).length >= most) return true;
    accepted.push(now);
    return false;
  };
  return shim.on("*", tooMany, { when: isOver });
}

/** With a 500 at finalize, Boulder also gives the order up. */
function loseOrders(shim, options?) {
  const lost = new Set();
  const id = ({ url }) => url.split("/").at(-1);
  const when = (request) => lost.has(id(request));
  const fail = (request) => {
    lost.add(id(request));
    return failing()();
  };
  const error = lab.problem(500, "serverInternal")().body;
  const rule = shim.on("finalize", fail, options);
  shim.on("finalize", lab.problem(403, "orderNotReady"), { when });
  shim.on(
    "order",
    lab.rewrite((order) => ({ ...order, status: "invalid", error })),
    { when },
  );
  return rule;
}

function addTargets(site, prefix, count, request?) {
  for (let n = 0; n < count; n++) site.target(`${prefix}${n}.test`, undefined, request);
}

test("ZeroSSL's rate and the slowest request.rate-limit are kept, and that wait is no part of the order's time", async () => {
  const [zerossl, own] = [await startNamedCas(pebble), await lab.startShim(pebble)];
  const refusals = [enforce(zerossl, 7, 1000), enforce(own, 10, 1000)];
  const site = lab.createSite(own, { "rate-limit": "50/s" });
  addTargets(site, "zero", 3, { provider: "zerossl", account });
  addTargets(site, "own", 6);
  site.target("roots.test", undefined, { "rate-limit": "10/s", "ca-bundle": lab.labTls.rootFile });

  expect(await site.acmake("--batch --order-timeout 4s")).toMatchObject({ status: 0, stderr: "" });
  expect(site.list("live")).toHaveLength(10);
  expect(refusals.map(({ hits }) => hits)).toEqual([0, 0]);
});

test("a 429 that names no time slows the run, which completes", async () => {
  const shim = await lab.startShim(pebble);
  const refusals = enforce(shim, 10, 1000 / 8);
  const site = lab.createSite(shim, { challenge: { "http-self-test": false } });
  addTargets(site, "slow", 30);
  // However slowly this machine sends, some are refused.
  shim.on("newOrder", tooMany, { times: 3 });

  const { status, stderr } = await site.acmake("--batch", hurried(8));
  expect([status, site.list("live").length]).toEqual([0, 30]);
  expect(stderr).toMatch(/^[^\n]*is limiting requests, so acmake slows down\n[^\n]*request.rate-limit[^\n]*\n$/);
  expect(refusals.hits).toBeLessThan(shim.log.length / 3);
});

test("a 500 or 503 that asks for a minute is sat out at any step", async () => {
  const kinds = "directory newNonce newAccount newOrder authorization challenge order finalize certificate".split(" ");
  const cases = await sideBySide(pebble, {
    ...Object.fromEntries(kinds.map((kind) => [kind, (shim) => shim.on(kind, failing(), { times: 1 })])),
    lost: (shim) => loseOrders(shim, { times: 1 }),
    busy: (shim) => shim.on("newOrder", failing(503), { times: 1 }),
  });
  const issued = pebble.issued();

  const { targets, stderr } = await cases.run("--batch --order-timeout 20m --xlog.severity=debug", hurried(20));
  expect(cases.each((key) => targets[key].state)).toEqual(cases.each(() => "ok"));
  expect([cases.unused(), pebble.issued() - issued]).toEqual([[], 11]);
  expect(stderr).toMatch(/desired\/finalize: waiting \d+ seconds, as the CA failed/);
});

test("a fault that lasts is not sat out by every target, and the fallback is reached", async () => {
  const [broken, losing, limiting, good] = await Promise.all([1, 2, 3, 4].map(() => lab.startShim(pebble)));
  const faults = broken.on("newOrder", failing());
  const losses = loseOrders(losing);
  limiting.on("newOrder", tooMany);
  const fallback = [good.directory];
  const site = lab.createSite(broken, { fallback, challenge: { "http-self-test": false } });
  addTargets(site, "broken", 4);
  addTargets(site, "lost", 3, { provider: losing.directory, account, fallback });
  addTargets(site, "limited", 1, { provider: limiting.directory, account, fallback });

  expect(await site.acmake("--batch --jobs 1 --order-timeout 20m", hurried(20))).toMatchObject({ status: 0 });
  expect(good.requests("finalize")).toHaveLength(8);
  expect(faults.hits, "two targets ask twice, and no other does").toBe(6);
  expect(losses.hits, "only two targets wait and order again").toBe(5);
});

test("a wait that the order's deadline has no room for is left to a later run", async () => {
  const cases = await sideBySide(pebble, { a: (shim) => shim.on("newOrder", failing()) });
  const { status, targets } = await cases.run("--batch --order-timeout 1m");
  expect([status, targets.a.state, cases.shim("a").requests("newOrder").length]).toEqual([1, "waiting", 1]);
});

test("a new key that the CA refuses for a few seconds is tried again, and a wrong one is not for long", async () => {
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim);
  expect(await site.acmake("--batch want a.test")).toMatchObject({ status: 0 });
  const url = shim.requests("newOrder")[0].header.kid;
  // Boulder's cache is of accounts by their URL. It names the algorithm if the old key was of another type.
  const refuse = (cause, times?) =>
    shim.on("*", lab.problem(400, "malformed", { detail: `Unable to validate JWS :: ${cause}` }), {
      when: ({ header }) => header?.kid,
      times,
    });
  const otherType = 'JWS signature header algorithm "ES256" does not match expected algorithm "RS256" for JWK';

  expect(await site.acmake("account rollover")).toMatchObject({ status: 0 });
  for (const [command, cause] of [
    ["--batch reconcile --force a.test", "JWS verification error"],
    ["--batch revoke a.test", otherType],
    ["account show", "JWS verification error"],
  ]) {
    const refusals = refuse(cause, 1);
    expect([(await site.acmake(command, hurried(4))).status, refusals.hits], command).toEqual([0, 1]);
  }
  expect(
    new Set(["finalize", "revokeCert"].flatMap((kind) => shim.requests(kind).map(({ header }) => header.kid))),
  ).toEqual(new Set([url]));
  expect(shim.requests("newAccount").filter(({ payload }) => !payload.onlyReturnExisting)).toHaveLength(1);

  const refusals = refuse("JWS verification error");
  addTargets(site, "wrong", 3);
  const { status, stderr } = await site.acmake("--batch --jobs 1", hurried(10));
  expect([status, stderr]).toEqual([1, expect.stringContaining("JWS verification error")]);
  expect(refusals.hits, "one a second for ten seconds, then one for each target").toBeLessThanOrEqual(13);
});
