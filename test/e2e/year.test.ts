// Runs the real reconciler against Pebble, with the clock passed in and the shim dating certificates by that clock.
import { rmSync } from "node:fs";
import { expect, test } from "vitest";
import { openTransport } from "../../src/net/undici.ts";
import { reconcile } from "../../src/run/reconcile.ts";
import { after, cleanUp, createSite, labTls, problem, resign, startDns, startPebble, startShim } from "../lab/index.ts";

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const LIFETIMES = { "six.test": 160 * HOUR, "45.test": 45 * DAY, "90.test": 90 * DAY, "398.test": 398 * DAY };

/** First and last day. The third outlasts a six-day certificate. */
const OUTAGES = [
  [29, 31],
  [59, 61.5],
  [148, 158],
  [300, 302],
];

/** Let's Encrypt's token buckets: the size, and the time to win one back. */
const LIMITS = {
  orders: [300, 36_000],
  certificatesPerDomain: [50, 202 * 60_000],
  certificatesPerNameSet: [5, 34 * HOUR],
  failuresPerName: [5, 0.2 * HOUR],
};

function exceeds(times, [size, refill]) {
  let tokens = size;
  return times.some((time, at) => {
    tokens = Math.min(size, tokens + (time - (times[at - 1] ?? time)) / refill) - 1;
    return tokens < 0;
  });
}

test("in a year of twice-daily runs nothing lapses while the CA is up, and no limit is passed", async () => {
  const dns = await startDns();
  const shim = await startShim(await startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } }));
  const site = createSite(shim, { challenge: { types: ["http-01"], "http-self-test": false } });
  for (const name of Object.keys(LIFETIMES)) site.target(name);

  const start = Date.now();
  let now = start;
  const isDown = () => OUTAGES.some(([from, to]) => now >= start + from * DAY && now < start + to * DAY);
  const seen = {
    accounts: [],
    orders: [],
    failures: [],
    issued: Object.fromEntries(Object.keys(LIFETIMES).map((name) => [name, []])),
  };
  await resign(shim, ({ subjectAltName }) => {
    const name = subjectAltName.replace("DNS:", "");
    seen.issued[name].push(now);
    return { notBefore: new Date(now), notAfter: new Date(now + LIFETIMES[name]) };
  });
  shim.on(
    "*",
    after((reply, { kind, payload }) => {
      if (kind === "newAccount") seen.accounts.push(now);
      if (kind === "newOrder") seen.orders.push(now);
      if (kind === "newOrder" && payload.identifiers[0].value === "dead.test") seen.failures.push(now);
      return { ...reply, headers: { ...reply.headers, date: new Date(now).toUTCString() } };
    }),
  );
  shim.on("*", problem(503, "serverInternal", { headers: { "retry-after": "3600" } }), { when: isDown });

  // One connection pool for the whole year keeps the test short.
  const pool = openTransport(labTls.rootFile);
  cleanUp(() => pool.close());
  const transport = { send: (request) => pool.send(request), close: async () => {} };
  const options = { stateDir: site.state, hookDirs: [], batch: true, openTransport: () => transport };
  const runtime = { now: () => now, signal: new AbortController().signal, report() {} };
  const expiry = new Map();
  let wasDown = false;

  for (let run = 0; run < 730; run++) {
    now = start + run * 12 * HOUR + ((run * 7919) % 60) * 60_000;
    // The six-day certificate is most of the work, so it is retired after the long outage.
    if (run === 340) {
      rmSync(site.path("desired/six.test"));
      expiry.delete("six.test");
    }
    if (run % 120 === 0) expect(await site.acmake("cull", { faketime: new Date(now) })).toMatchObject({ status: 0 });
    if (run === 700) {
      await dns.servfail("dead.test");
      site.target("dead.test");
    }
    // What visitors saw until this run counts too, unless the last run could not reach the CA.
    const expired = () => [...expiry].filter(([, notAfter]) => notAfter <= now);
    if (!wasDown && !isDown()) expect(expired(), `before run ${run}`).toEqual([]);
    const { errors, changed } = await reconcile(options, runtime);
    for (const name of changed) expiry.set(name, site.live(name).notAfter);
    wasDown = isDown();
    const faults = errors.filter(
      ({ subject, message }) => subject !== "desired/dead.test" && !message.startsWith("waiting"),
    );
    if (!wasDown) expect([...faults, ...expired()], `run ${run}`).toEqual([]);
  }

  const counts = Object.values(seen.issued).map((times) => times.length);
  expect(counts.slice(1)).toEqual([12, 7, 1]);
  expect(counts[0]).toBeGreaterThan(170 / 4.5);
  expect(counts[0]).toBeLessThan(170 / 3.3);
  expect(seen.failures.length).toBeGreaterThan(5);
  expect(seen.accounts).toHaveLength(1);
  expect(exceeds(seen.orders, LIMITS.orders)).toBe(false);
  expect(exceeds(seen.failures, LIMITS.failuresPerName)).toBe(false);
  expect(exceeds(Object.values(seen.issued).flat().sort(), LIMITS.certificatesPerDomain)).toBe(false);
  for (const times of Object.values(seen.issued)) expect(exceeds(times, LIMITS.certificatesPerNameSet)).toBe(false);
  expect(site.list("keys")).toHaveLength(site.list("certs").length);
}, 300_000);
