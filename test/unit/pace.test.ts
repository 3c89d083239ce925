// The pace, on a simulated clock and against a simulated CA. test/e2e/pace.test.ts has it in front of Pebble.
import { setMaxListeners } from "node:events";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { settleEach } from "../../src/base/concurrency.ts";
import { AcmakeError } from "../../src/base/error.ts";
import { HOUR, MINUTE, SECOND, sleep } from "../../src/base/time.ts";
import { paceAt } from "../../src/ca/authorities.ts";
import { OrderDeadline } from "../../src/order/deadline.ts";
import { resolveProvider } from "../../src/target/providers.ts";

beforeEach(() => vi.useFakeTimers({ loopLimit: 100_000 }));
afterEach(() => vi.useRealTimers());

const ORDER = ["newOrder", "authorization", "challenge", "other", "other", "other", "certificate", "renewalInfo"];
function forever() {
  const { signal } = new AbortController();
  setMaxListeners(0, signal);
  return signal;
}
const inLast = (span, log) => log.filter(({ at }) => at > performance.now() - span);

/** The most requests that arrived within any `span`. */
const peak = (log, span) =>
  Math.max(...log.map((first) => log.filter(({ at }) => at >= first.at && at < first.at + span).length));

/** A CA that answers 429 where `refuses` says so. Requests take an uneven time to reach it. */
function simulate({ provider = "https://ca.test/dir", limits = [], refuses = (..._) => false } = {}) {
  const url = resolveProvider(provider);
  const [accepted, refused, events] = [[], [], []];
  const runtime = { now: Date.now, signal: forever(), report: (event) => events.push(event) };
  const issuers = limits.map(([requests, per]) => ({ provider: url, rateLimit: { requests, per } }));
  const pace = paceAt(
    url,
    [...issuers, { provider: "https://other.test/", rateLimit: { requests: 1, per: HOUR } }],
    runtime,
  );
  const start = performance.now();
  let sent = 0;

  const send = (endpoint, signal, target?) =>
    pace.request({ endpoint, optional: endpoint === "renewalInfo" }, signal, async (takeTurn) =>
      (await takeTurn(endpoint)).use(async () => {
        await sleep((sent++ * 97) % 300, signal);
        const request = { endpoint, target, at: performance.now() };
        const isRefused = refuses(request, accepted);
        (isRefused ? refused : accepted).push(request);
        if (isRefused) throw new AcmakeError("rate-limited", "429", { retry: "soon" });
      }),
    );
  const deadline = (limit) => new OrderDeadline({ ...runtime, authority: { pace, outage: { waitsInVain: 0 } } }, limit);
  const finish = async (work) => {
    await vi.runAllTimersAsync();
    return work;
  };
  const order = async (target) => {
    const own = deadline(10 * SECOND);
    for (const endpoint of ORDER) {
      const sending = own.within("answer", (signal) => send(endpoint, signal, target));
      await (endpoint === "renewalInfo" ? sending.catch(() => {}) : sending);
    }
  };
  /** When each target's order ended, and its error. */
  const run = (targets) =>
    finish(
      settleEach([...Array(targets).keys()], 16, (target) =>
        order(target)
          .catch((error) => error)
          .then((error) => ({ error, took: performance.now() - start })),
      ),
    );
  return { accepted, refused, events, send, deadline, finish, run };
}
const errors = (results) => results.flatMap(({ error }) => error ?? []);
const longest = (results) => Math.max(...results.map(({ took }) => took));

test.each([
  ["zerossl", [], 7, SECOND],
  ["zerossl", [[20, SECOND]], 7, SECOND],
  [
    "letsencrypt",
    [
      [2, SECOND],
      [30, MINUTE],
    ],
    30,
    MINUTE,
  ],
  ["google", [[0.5, SECOND]], 1, 2 * SECOND],
])(
  "%s with the limits %j gets %i requests in any %i ms, and no order times out",
  async (provider, limits, most, span) => {
    const ca = simulate({ provider, limits });
    expect(errors(await ca.run(100))).toEqual([]);
    expect(peak(ca.accepted, span)).toBe(most);
  },
);

test("Google's quotas hold over any window, and its 101st order is left for a later run", async () => {
  const ca = simulate({ provider: "google" });
  const results = await ca.run(110);
  const at = (name) => ca.accepted.filter(({ endpoint }) => endpoint === name);
  expect([at("newOrder").length, peak(at("certificate"), MINUTE)]).toEqual([100, 50]);
  expect(longest(results)).toBeLessThan(2 * MINUTE);
  expect(errors(results)).toHaveLength(10);
  const [error] = errors(results);
  expect(error).toMatchObject({
    code: "rate-limited",
    retry: "later",
    message: expect.stringMatching(/^acmake is keeping/),
  });
  expect(error.retryAt - Date.now()).toBeGreaterThan(58 * MINUTE);

  for (const [endpoint, most, span] of [
    ["challenge", 100, MINUTE],
    ["authorization", 600, MINUTE],
    ["revokeCert", 25, 30 * SECOND],
  ]) {
    await ca.finish(Promise.all(Array.from({ length: 2 * most }, () => ca.send(endpoint, forever()))));
    expect(peak(at(endpoint), span), endpoint).toBe(most);
  }
});

test("an order does not time out while the account that it waits for is held back", async () => {
  const ca = simulate({ limits: [[1, MINUTE]] });
  const account = ca.send("directory", forever()).then(() => ca.send("newAccount", forever()));
  await ca.finish(ca.deadline(10 * SECOND).within("answer", () => account.then(() => sleep(1, forever()))));
  const waiting = ca.deadline(10 * SECOND).within("answer", async (signal) => {
    await ca.send("newAccount", forever());
    signal.throwIfAborted();
  });
  await expect(ca.finish(waiting)).resolves.toBeUndefined();
});

test("orders that the CA never finishes time out even though their polls queue", async () => {
  const ca = simulate({ limits: [[30, MINUTE]] });
  const start = performance.now();
  const poll = () =>
    ca
      .deadline(5 * MINUTE)
      .poll("issue", undefined, (signal) => ca.send("other", signal).then(() => ({})))
      .catch(({ code }) => code);
  expect(await ca.finish(Promise.all(Array.from({ length: 16 }, poll)))).toEqual(Array(16).fill("timeout"));
  expect(performance.now() - start).toBeLessThan(7 * MINUTE);
});

test.each([
  [1, SECOND],
  [7, SECOND],
  [20, SECOND],
  [20, 10 * SECOND],
  [30, MINUTE],
  [300, MINUTE],
])("a CA that refuses more than %i requests in %i ms slows the run, which completes", async (most, span) => {
  const ca = simulate({ refuses: (_, accepted) => inLast(span, accepted).length >= most });
  const results = await ca.run(100);
  expect(errors(results)).toEqual([]);
  expect(longest(results)).toBeLessThan((2.5 * 800 * span) / most);
  expect(ca.refused.length).toBeLessThan(200);
  expect(ca.events).toMatchObject([{ type: "notice", hint: expect.stringContaining("request.rate-limit") }]);
});

test("a CA that refuses everything for ever ends the run in two minutes", async () => {
  const ca = simulate({ refuses: () => true });
  const results = await ca.run(100);
  expect(errors(results).map(({ code, retry }) => `${code} ${retry}`)).toEqual(Array(100).fill("rate-limited later"));
  expect(longest(results)).toBeLessThan(2 * MINUTE);
});

test.each([
  ["one target", ({ target }) => target === 3, 1, 30 * SECOND],
  ["every fifth target", ({ target }) => target % 5 === 0, 20, 3 * MINUTE],
  ["renewal information", ({ endpoint }) => endpoint === "renewalInfo", 0, 4 * MINUTE],
])("a CA that refuses only %s for ever lets the rest through", async (_, refuses, failures, time) => {
  const results = await simulate({ refuses }).run(100);
  expect(errors(results)).toHaveLength(failures);
  expect(longest(results.filter(({ error }) => !error))).toBeLessThan(time);
  expect(longest(results)).toBeLessThan(time + 90 * SECOND);
});
