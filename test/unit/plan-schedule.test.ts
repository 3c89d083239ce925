// Renewing ahead of a run that would be late, and certificates that the CA wants replaced.
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { countRun } from "../../src/base/gaps.ts";
import { dueForAriCheck } from "../../src/plan/ari.ts";
import { renewalAttention } from "../../src/plan/attention.ts";
import { planTargets } from "../../src/plan/plan.ts";
import { scheduleAt } from "../../src/plan/schedule.ts";
import { CA, carryOut, certificate, DAY, HOUR, NOW, target, world } from "./world.ts";

const MINUTE = 60_000;
const A = ["a.test"];
const check = (property, numRuns = 100) => fc.assert(property, { seed: 9773, numRuns });
const job = (interval, delay = 0) => ({ file: "/etc/cron.d/acmake", interval, delay, alone: true });
const planOne = (snapshot, now = NOW) => planTargets(snapshot, { now, respectBackoff: true })[0];

/** The entry of runs.json after runs at these hours from NOW. */
function afterRuns(hours, start = {}) {
  let runs = { at: 0, clockOffset: 0, ...start };
  for (const at of hours.map((hour) => NOW + hour * HOUR)) runs = { ...runs, ...countRun(runs, at), at };
  return runs;
}

const every = (step, count, from = 0) => Array.from({ length: count }, (_, n) => from + n * step);

/** One target, whose certificate of `life` days was obtained `age` days ago. */
function site({ life = 90, age = 0, runs, advice, hasty = 0, failure }) {
  const origins = { c: { target: "desired/a", obtainedAt: NOW - age * DAY, replaces: [], hasty } };
  const failures = failure && { "desired/a": { edit: "1", error: { message: "no" }, retryAfter: {}, ...failure } };
  const ledgers = { origins, failures, advice: { c: advice }, runs: { last: runs && { at: 0, ...runs } } };
  return world([target("a", A)], [certificate("c", A, -age, life - age)], { "a.test": "c" }, ledgers);
}

const window = (start, renewAt, end) => ({
  window: { start: NOW + start * DAY, renewAt: NOW + renewAt * DAY, end: NOW + end * DAY },
});

describe("the wait for the next run", () => {
  const hours = (times, start) => {
    const runs = afterRuns(times, start);
    return (scheduleAt(runs, runs.at)?.wait ?? 0) / HOUR;
  };

  test.each([
    ["a job and its delay", [0], { job: job(12 * HOUR, HOUR) }, 13],
    ["a scheduler that cannot be seen", every(24, 3), {}, 24],
    ["an hourly job that runs daily", every(24, 3), { job: job(HOUR) }, 24],
    ["a weekly job and runs by hand", every(1, 300), { job: job(7 * DAY) }, 168],
    ["a burst of runs by hand", [...every(168, 3), ...every(0.25, 200, 340)], {}, 168],
    ["a machine that is off at weekends, on a Friday", every(168, 3).flatMap((week) => every(1, 105, week)), {}, 64],
    ["one outage", [...every(1, 5), ...every(1, 2, 1000)], {}, 1],
    ["two outages, a fortnight later", [0, 48, 96, ...every(1, 336, 97)], {}, 1],
    ["a clock that jumps a year and back", [0, 1, 8760, 3, 4, 5], {}, 1],
    ["a first run long after the last", [0, 1000], {}, 0],
    ["the daemon beside a weekly job", [0, 1], { job: job(7 * DAY), daemonAt: NOW }, 0],
    ["a daemon that has stopped", [0, 3], { job: job(7 * DAY), daemonAt: NOW }, 168],
  ])("%s", (_, times, start, expected) => {
    expect(hours(times, start)).toBe(expected);
  });

  test("the record stays short, and is the same before a run as after it", () => {
    check(
      fc.property(fc.array(fc.integer({ min: -100, max: 2000 }), { size: "medium" }), (steps) => {
        let runs = afterRuns([0]);
        for (const step of steps) {
          const at = runs.at + step * 7 * MINUTE;
          const foreseen = scheduleAt(runs, at);
          runs = { ...countRun(runs, at), at };
          expect(scheduleAt(runs, at)).toEqual(foreseen);
          expect(runs.gaps.length).toBeLessThanOrEqual(8);
        }
      }),
    );
  });
});

describe("renewing ahead", () => {
  const ageWhenDue = (settings) => (planOne(site(settings)).due.at - NOW) / DAY;

  test.each([
    [90, 1, 60],
    [90, 13, 60],
    [90, 24, 60],
    [90, 168, 60],
    [90, 31 * 24, 30],
    [6, 12, 3],
    [6, 24, 2.75],
    [6, 168, 1.5],
    [1, 1, 0.5],
    [1, 13, 1 / 3],
    [1, 24, 1 / 8],
  ])("a certificate of %d days, with runs %d hours apart, is due after %d days", (life, wait, age) => {
    expect(ageWhenDue({ life, runs: { job: job(wait * HOUR) } })).toBeCloseTo(age);
  });

  test("the last run before the CA's moment renews, and within the window if one is sure to fall there", () => {
    const daily = (advice, more) => ageWhenDue({ runs: { job: job(DAY) }, advice, ...more });
    expect(daily(window(59, 60.5, 61))).toBe(59.5);
    expect(daily(window(59, 59.25, 61))).toBe(59);
    expect(daily(window(5, 5.1, 5.25))).toBe(4.25);
    expect(daily(window(4, 4.1, 4.25), { hasty: 2 })).toBe(4);
    expect(daily(window(0.25, 0.5, 0.75))).toBe(0.5);
  });

  test("coming ahead of an ordinary window does not count as the CA's haste", () => {
    const plan = planOne(site({ life: 6, age: 2.2, runs: { job: job(DAY) }, advice: window(0.75, 0.8, 0.85) }));
    expect(plan).toMatchObject({
      order: { earlyRenewals: 0 },
      reason: expect.stringContaining("waits up to 24 hours"),
    });
  });

  test("a back-off gives way only when runs are scarce", () => {
    const state = (age, wait) =>
      planOne(site({ age, runs: { job: job(wait) }, failure: { count: 5, at: NOW - HOUR } })).state;
    expect([state(80, HOUR), state(70, 7 * DAY), state(80, 7 * DAY)]).toEqual(["waiting", "waiting", "needs-renewing"]);
  });

  test("certificates that cannot last from run to run need attention, on good evidence", () => {
    const message = (hours, start) => {
      const runs = afterRuns(
        hours.map((hour) => hour - hours.at(-1)),
        start,
      );
      return renewalAttention(planOne(site({ life: 6, runs })))?.message;
    };
    const weekly = job(7 * DAY);
    expect(message([0], { job: weekly })).toMatch(/expire between runs: they last 6 days, and \/etc.* 7 days/);
    expect(message(every(168, 4))).toMatch(/runs have been 7 days apart/);
    expect([
      message([0], { job: { ...weekly, alone: false } }),
      message([0], { job: job(4 * DAY, 3 * DAY) }),
      message(every(1, 5), { job: weekly }),
      message(every(168, 3)),
      message([...every(168, 4), ...every(1, 4, 505)]),
    ]).toEqual(Array(5).fill(undefined));
  });

  test.each([
    [6, 7 * DAY, "run hourly"],
    [1 / 8, DAY, "run every 30 minutes"],
    [1 / 48, HOUR, "run every 5 minutes"],
  ])("the hint for certificates of %d days gives an interval that would do", (life, interval, hint) => {
    expect(renewalAttention(planOne(site({ life, runs: { job: job(interval) } }))).hint).toContain(hint);
  });
});

describe("a certificate that has expired while its renewal is held back", () => {
  /** Of 90 days, obtained three minutes ago with this long left. */
  function attention(left) {
    const snapshot = site({ age: 90 + (3 * MINUTE - left) / DAY });
    snapshot.ledgers.origins.get("c").obtainedAt = NOW - 3 * MINUTE;
    return renewalAttention(planOne(snapshot));
  }

  test("is an error that says until when, if it came in its last minutes", () => {
    expect(attention(99_000)).toMatchObject({
      severity: "error",
      message: expect.stringMatching(/^expired on [^,]*; its renewal is held back until 2027-01-01 00:02 UTC/),
      hint: expect.stringContaining("--force"),
    });
  });

  test("casts doubt on the clock only if it had expired when it came", () => {
    expect(attention(-DAY)).toMatchObject({ severity: "warning", message: expect.stringContaining("check the clock") });
  });
});

describe("weeks of runs", () => {
  /** Runs at `times`. Gives when it ordered, and when a run found the certificate expired. */
  function simulate(times, life, start, { fails = () => false, advise } = {}) {
    const snapshot = world([target("a", A)]);
    const { runs, advice } = snapshot.ledgers;
    runs.set("last", afterRuns([], start));
    const [orders, lapses] = [[], []];
    for (const now of times) {
      const { state, order } = planOne(snapshot, now);
      if (state === "expired") lapses.push(now);
      if (order && !fails(orders.length)) {
        carryOut(snapshot, now, () => ({ notBefore: now, notAfter: now + life }));
        orders.push(now);
        advice.set(snapshot.live.get("a.test"), advise?.(now));
      }
      runs.set("last", { ...runs.get("last"), ...countRun(runs.get("last"), now), at: now });
      if (orders.at(-1) === now) expect(planOne(snapshot, now + MINUTE).order).toBeUndefined();
    }
    return { orders, lapses };
  }

  const lifetimes = fc.constantFrom(DAY, 6 * DAY, 160 * HOUR, 45 * DAY, 90 * DAY);
  const fractions = (count) =>
    fc.array(
      fc.nat(100).map((n) => n / 100),
      { minLength: count, maxLength: count },
    );

  /** A timer whose longest wait is at most this share of the lifetime, and some runs by hand. */
  const timers = (percent) =>
    fc
      .tuple(lifetimes, fc.integer({ min: 5, max: percent }), fc.constantFrom(0, 0.1, 0.5), fractions(30), fractions(8))
      .map(([life, share, delayed, delays, byHand]) => {
        const wait = (life * share) / 100;
        const [interval, delay] = [wait * (1 - delayed), wait * delayed];
        const timed = delays.map((part, n) => NOW + n * interval + part * delay);
        const times = [...timed, ...byHand.map((part) => NOW + part * 29 * interval)].sort((a, b) => a - b);
        return { life, timed, times, start: { job: job(interval, delay) } };
      });

  /** As Let's Encrypt gives them. */
  const ordinary = (life) => (now) => {
    const middle = now + life * (life < 10 * DAY ? 1 / 2 : 2 / 3);
    return { window: { start: middle - life / 100, renewAt: middle, end: middle + life / 100 } };
  };

  test("nothing lapses under a timer that could keep it alive", () => {
    check(
      fc.property(timers(74), fc.boolean(), ({ life, times, start }, hasAri) => {
        expect(simulate(times, life, start, { advise: hasAri ? ordinary(life) : undefined }).lapses).toEqual([]);
      }),
    );
  });

  test("nor if the first attempt at every renewal fails, where there is room for a second", () => {
    check(
      fc.property(timers(31), ({ life, times, start }) => {
        const failed = new Set([0]);
        const fails = (renewal) => !failed.has(renewal) && failed.add(renewal);
        expect(simulate(times, life, start, { fails }).lapses).toEqual([]);
      }),
    );
  });

  test("nor under one that cannot be seen, from its third run on", () => {
    check(
      fc.property(timers(60), ({ life, timed, start }) => {
        fc.pre(start.job.delay < start.job.interval);
        expect(simulate(timed, life, {}).lapses.filter((time) => time > timed[2])).toEqual([]);
      }),
    );
  });

  test("whatever the timer is said to be, runs by hand stay within one certificate in 34 hours", () => {
    const waits = fc.constantFrom(HOUR, DAY, 7 * DAY, 31 * DAY, 366 * DAY);
    const times = every(2 * HOUR, 360, NOW);
    check(
      fc.property(fc.constantFrom(160 * HOUR, 90 * DAY), waits, fc.boolean(), (life, wait, hasAri) => {
        const { orders } = simulate(times, life, { job: job(wait) }, { advise: hasAri ? ordinary(life) : undefined });
        expect(orders.filter((time, n) => time - orders[n - 1] < 34 * HOUR)).toEqual([]);
      }),
      40,
    );
  });

  test("a CA whose window is always two days off is still obeyed ever less often", () => {
    const advise = (now) => ({ window: { start: now + 2 * DAY, renewAt: now + 2 * DAY, end: now + 2.1 * DAY } });
    const { orders } = simulate(every(DAY, 60, NOW), 90 * DAY, { job: job(DAY) }, { advise });
    expect(orders.map((time) => (time - NOW) / DAY)).toEqual([0, 2, 4, 8, 24]);
  });
});

describe("a certificate that the CA has revoked or wants replaced", () => {
  const PAST = window(-0.1, -0.08, -0.05);
  const REVOKED = { revoked: true, reason: "superseded", checkedAt: NOW };
  const limited = { count: 0, at: NOW, retryAfter: { [CA]: NOW + DAY } };

  test.each([
    ["the hold", { hasty: 1, advice: PAST }, /^the CA wants it replaced now; its renewal is held back/, "--force"],
    [
      "a long hold",
      { hasty: 5, advice: REVOKED },
      /^the CA has revoked it \(superseded\); its renewal is held/,
      "--force",
    ],
    ["a limit", { age: 5, advice: PAST, failure: limited }, /^the CA wants it replaced now; waiting/, "--force"],
    [
      "back-off",
      { age: 5, advice: REVOKED, failure: { count: 4, at: NOW } },
      /^the CA has revoked.*attempt failed: no/,
      "try now",
    ],
    ["nothing", { age: 5, advice: PAST }, /^the CA wants it replaced now; due since/, "run: acmake reconcile"],
  ])("is an error when held back by %s", (_, settings, message, hint) => {
    expect(renewalAttention(planOne(site(settings)))).toMatchObject({
      severity: "error",
      message: expect.stringMatching(message),
      hint: expect.stringContaining(hint),
    });
  });

  test("is asked about, and is an error, while its target file is invalid", () => {
    const snapshot = site({ age: 5 });
    snapshot.invalid = [{ file: snapshot.targets.pop().file, names: [], error: { message: "bad YAML" } }];
    expect(renewalAttention(planOne(snapshot))).toBeUndefined();
    expect(dueForAriCheck([planOne(snapshot)], snapshot, NOW)).toMatchObject([{ id: "c" }]);
    snapshot.ledgers.advice.set("c", REVOKED);
    expect(renewalAttention(planOne(snapshot)).message).toMatch(/^the CA has revoked it.*is corrected: bad YAML/);
  });

  test("a window is judged by the CA's clock", () => {
    const runs = { clockOffset: -DAY };
    expect(renewalAttention(planOne(site({ hasty: 1, advice: PAST, runs })))).toBeUndefined();
  });

  test("an ordinary window is no alarm, even one that is open from a short certificate's first hour", () => {
    expect(renewalAttention(planOne(site({ life: 1, hasty: 1, advice: window(-0.3, -0.1, 1) })))).toBeUndefined();
    expect(renewalAttention(planOne(site({ life: 6, age: 3.2, advice: PAST })))).toMatchObject({ severity: "warning" });
  });
});
