// Cloudflare's limit on calls, on a simulated clock. test/e2e/dns-providers.test.ts has the provider in front of BIND.
import { setMaxListeners } from "node:events";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { settleEach } from "../../src/base/concurrency.ts";
import { AcmakeError } from "../../src/base/error.ts";
import { HOUR, MINUTE, SECOND, sleep } from "../../src/base/time.ts";
import { cloudflare } from "../../src/challenge/dns/providers/cloudflare.ts";
import { Scheduler } from "../../src/challenge/dns/scheduler.ts";
import { imitateCloudflare } from "../lab/cloudflare.ts";

beforeEach(() =>
  vi.useFakeTimers({ loopLimit: 1_000_000, toFake: ["setTimeout", "clearTimeout", "Date", "performance"] }),
);
afterEach(() => vi.useRealTimers());

const upTo = (count) => [...Array(count).keys()];
const pause = (duration) => new Promise((resolve) => setTimeout(resolve, duration));
function controller() {
  const made = new AbortController();
  setMaxListeners(0, made.signal);
  return made;
}

/** A process has one budget for each address, so a new address stands for a new process. */
let processes = 0;
const newProcess = () => `https://api${processes++}.test`;

function simulate({ zones = 1, tellsLimit = true, latency = 200 } = {}) {
  const names = upTo(zones).map((number) => `zone${number}.test`);
  const service = imitateCloudflare({
    tokens: ["token0", "token1"],
    zones: names.map((name) => ({ id: name, name, status: "active" })),
    tellsLimit,
  });
  const events = [];
  const faults = { answer: (_request, _serve) => undefined, calls: 0 };
  const ownProcess = newProcess();

  async function send({ method, url, headers, body = "{}", signal }) {
    await sleep((faults.calls++ * 97) % latency, signal);
    const { pathname: path, searchParams: query } = new URL(url);
    const request = { method, path, query, headers, body: JSON.parse(body) };
    const serve = () => service.answer(request);
    const [status, json, fields = {}] = await (faults.answer(request, serve) ?? serve());
    signal.throwIfAborted();
    return { status, headers: fields, body: Buffer.from(JSON.stringify(json)) };
  }

  /** Publishes and removes as a run's orders do. With `only`, as a run that dies does, or the one after it. */
  async function run(targets, each, { url = ownProcess, signal = controller().signal, only = "" } = {}) {
    const scheduler = new Scheduler(Date.now);
    const shared = {
      now: Date.now,
      report: (event) => events.push(event),
      transport: () => ({ send }),
      secret: (path) => path,
      zoneIds: new Map(),
      interrupt: signal,
    };
    const [start, errors] = [performance.now(), []];
    const order = async (target) => {
      const settings = { url, "token-file": `token${target % 2}` };
      const provider = cloudflare(settings, { ...shared, route: { file: `desired/${target}` } });
      const records = upTo(each).map((index) => {
        const number = target * each + index;
        const zone = { name: names[number % zones] };
        return { name: `_acme-challenge.n${number}.${zone.name}`, zone, value: `value${number}` };
      });
      const all = (call) => scheduler.change(records, (record) => call(record).catch((error) => errors.push(error)));
      if (only !== "remove") await all((record) => provider.add(record, signal));
      await sleep(2 * SECOND, signal).catch(() => {});
      const cleaning = controller().signal;
      if (only !== "add") await all((record) => provider.remove(record, cleaning));
    };
    const running = settleEach(upTo(targets), 16, order).then(() => ({ errors, took: performance.now() - start }));
    await vi.runAllTimersAsync();
    return running;
  }

  const said = (type) => events.filter((event) => event.type === type).map(({ message, step }) => message ?? step);
  const spendElsewhere = (calls) => service.accepted.push(...Array(calls).fill(performance.now()));
  return { service, faults, run, said, spendElsewhere };
}

test.for([
  [1, 1000, 1, 2001],
  [1, 1000, 1000, 3000],
  [10, 100, 1, 2002],
  [1000, 1, 1, 2002],
  [1000, 1, 1000, 3000],
])("%i targets of %i names in %i zones keep to the limit, and finish", async ([targets, each, zones, calls]) => {
  const { service, run, said } = simulate({ zones, tellsLimit: false });
  const { errors, took } = await run(targets, each);
  expect([errors.length, service.refused.length, service.records.length]).toEqual([0, 0, 0]);
  expect(service.accepted).toHaveLength(calls);
  expect(service.peak()).toBeLessThanOrEqual(1100);
  expect(took).toBeLessThan(Math.ceil(calls / 1100) * 5 * MINUTE);
  expect(said("info")[0]).toMatch(/^waiting \d minutes to keep within Cloudflare's limit on calls$/);
  expect(said("info").length).toBeLessThan(5);
  expect(said("progress")).toContain("waiting for Cloudflare's limit on calls");
  expect(said("notice")).toEqual([]);
});

test("400 names do not wait, and nor do a few more straight afterwards; no second has 200 calls", async () => {
  const { service, run, said } = simulate({ latency: 2 });
  await run(4, 100);
  expect((await run(2, 10, { url: newProcess() })).took).toBeLessThan(3 * SECOND);
  expect([...said("info"), ...said("progress")]).toEqual([]);
  expect(service.peak(SECOND)).toBeLessThan(200);
});

test.for([
  ["the daemon's next run goes on counting", false],
  ["another process goes by what the replies say is left", true],
])("%s", async ([, tellsLimit]) => {
  const { service, run } = simulate({ tellsLimit });
  await run(5, 100);
  const { errors } = await run(16, 20, tellsLimit ? { url: newProcess() } : {});
  expect([errors, service.refused, service.records]).toEqual([[], [], []]);
});

test.for([true, false])("a block is sat out without a call (Retry-After: %s)", async (tellsLimit) => {
  const { service, run, said, spendElsewhere } = simulate({ zones: 50, tellsLimit });
  spendElsewhere(1200);
  const { errors, took } = await run(16, 10);
  expect([errors, service.records]).toEqual([[], []]);
  // Only those that were under way.
  expect(service.refused.length).toBeLessThanOrEqual(8);
  expect(took).toBeLessThan(6 * MINUTE);
  expect(said("warning")).toEqual(["waiting 5 minutes, as Cloudflare is refusing calls (429)"]);
});

test.for([
  [{}, 16 * MINUTE],
  [{ "retry-after": "0" }, 16 * MINUTE],
  [{ "retry-after": "3600" }, MINUTE],
])("429 without end (%o) fails the whole run in good time, but not a later one", async ([fields, longest]) => {
  const { faults, run } = simulate();
  faults.answer = () => [429, {}, fields];
  const { errors, took } = await run(100, 1);
  expect(errors).toHaveLength(100);
  expect(errors[99]).toMatchObject({ code: "rate-limited", message: "Cloudflare keeps refusing calls (429)" });
  expect(took).toBeLessThan(longest);
  expect(faults.calls).toBeLessThan(30);

  await vi.advanceTimersByTimeAsync(2 * HOUR);
  const once = [[429, {}, {}]];
  faults.answer = () => once.pop();
  expect((await run(1, 1)).errors).toEqual([]);
});

test("retries count, and a record whose reply was lost is found and removed", async () => {
  const { service, faults, run } = simulate({ tellsLimit: false });
  const seen = new Set();
  faults.answer = ({ method, body }, serve) => {
    if (method !== "POST" || seen.has(body.name)) return undefined;
    seen.add(body.name);
    return serve().then(() => [502, ""]);
  };
  const { errors } = await run(4, 100);
  expect([errors, service.refused, service.records]).toEqual([[], [], []]);
  expect(service.accepted).toHaveLength(1602);
});

test("what a dead run left is removed within the limit", async () => {
  const { service, run } = simulate();
  await run(7, 100, { only: "add" });
  const { errors } = await run(7, 100, { only: "remove", url: newProcess() });
  expect([errors, service.refused, service.records]).toEqual([[], [], []]);
});

test("an interrupt removes a few records at once, and says so where many have to wait", async () => {
  const interrupted = async (targets, each) => {
    const { service, run, said } = simulate({ zones: 1000 });
    const stop = controller();
    pause(4 * MINUTE).then(() => stop.abort(new AcmakeError("interrupted", "interrupted")));
    const { took } = await run(targets, each, { signal: stop.signal });
    expect([service.refused, service.records]).toEqual([[], []]);
    return { late: took - 4 * MINUTE, notices: said("notice"), calls: service.accepted.length };
  };
  const few = await interrupted(1000, 1);
  expect(few.late).toBeLessThan(5 * SECOND);
  expect(few.notices).toEqual([]);
  const many = await interrupted(1, 1000);
  expect(many.notices).toEqual([expect.stringMatching(/^TXT records are still to be removed: waiting \d+ seconds/)]);
  // Nothing is looked for that was never sent.
  expect(many.calls).toBeLessThanOrEqual(1500);
});
