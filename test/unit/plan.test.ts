import { describe, expect, test } from "vitest";
import { selectTargets } from "../../src/plan/claims.ts";
import { planTargets } from "../../src/plan/plan.ts";
import { CA, carryOut, certificate, DAY, HOUR, NOW, target, world } from "./world.ts";

const MINUTE = 60_000;
const A = ["a.test"];
const planOne = (snapshot, options = {}) => planTargets(snapshot, { now: NOW, ...options })[0];
const daysLeftWhenDue = (life, settings, advice) => {
  const snapshot = world([target("a", A, settings)], [certificate("c", A, 0, life)], {}, { advice: { c: advice } });
  return (NOW + life * DAY - planOne(snapshot).due.at) / DAY;
};

describe("when a certificate is due", () => {
  test.each([
    [1 / 24, 1 / 48],
    [6, 3],
    [45, 15],
    [90, 30],
    [398, 30],
  ])("one of %d days with %d left", (life, left) => {
    expect(daysLeftWhenDue(life)).toBeCloseTo(left);
  });

  test("a margin stands in for the 30 days", () => {
    expect(daysLeftWhenDue(90, { margin: 20 * DAY })).toBe(20);
    expect(daysLeftWhenDue(398, { margin: 60 * DAY })).toBe(60);
    expect(daysLeftWhenDue(6, { margin: 20 * DAY })).toBe(3);
  });

  test("the CA's window moves it either way, but not past a margin and never to expiry", () => {
    const windowAt = (day) => ({ window: { renewAt: NOW + day * DAY } });
    expect(daysLeftWhenDue(90, {}, windowAt(10))).toBe(80);
    expect(daysLeftWhenDue(90, {}, windowAt(70))).toBe(20);
    expect(daysLeftWhenDue(90, { margin: 25 * DAY }, windowAt(70))).toBe(25);
    expect(daysLeftWhenDue(90, {}, windowAt(400))).toBe(10);
  });

  test("a CA whose every window is in the past gets fewer than five orders in a week", () => {
    const snapshot = world([target("a", A)]);
    let orders = 0;
    for (let now = NOW; now < NOW + 7 * DAY; now += HOUR) {
      orders += carryOut(snapshot, now, () => ({ notBefore: now, notAfter: now + 90 * DAY })).length;
      for (const id of snapshot.certificates.keys()) snapshot.ledgers.advice.set(id, { window: { renewAt: NOW } });
    }
    expect(orders).toBe(4);
  });
});

describe("which certificate is preferred", () => {
  const long = certificate("long", A, -10, 80);
  const origins = { short: { target: "desired/a", obtainedAt: NOW - 6 * DAY, replaces: ["long"], hasty: 0 } };

  test("the one that lasts longest, unless it was replaced", () => {
    const certificates = [long, certificate("short", A, -1, 5)];
    expect(planOne(world([target("a", A)], certificates)).certificate.id).toBe("long");
    expect(planOne(world([target("a", A)], certificates, {}, { origins })).certificate.id).toBe("short");
  });

  test("a replaced one serves again while its expired replacement is renewed", () => {
    const snapshot = world(
      [target("a", A)],
      [long, certificate("short", A, -7, -1)],
      { "a.test": "short" },
      { origins },
    );
    expect(planOne(snapshot)).toMatchObject({ state: "needs-renewing", certificate: { id: "long" }, relink: A });
  });

  test("one that a fast clock saw expired on arrival is not ordered again at once", () => {
    const snapshot = world([target("a", A)], [certificate("old", A, -80, 10)]);
    const stale = () => ({ notBefore: NOW - 3 * DAY, notAfter: NOW - 2 * DAY });
    expect([NOW, NOW + HOUR, NOW + DAY].map((now) => carryOut(snapshot, now, stale).length)).toEqual([1, 0, 1]);
    expect(snapshot.live.get("a.test")).toBe("old");
  });

  test("one from a fallback that is the same CA with another profile will do", () => {
    const issuers = ["shortlived", undefined].map((profile) => ({ provider: CA, profile }));
    expect(planOne(world([target("a", A, { issuers })], [long])).state).toBe("ok");
  });

  test("one that is not valid yet is waited for, not ordered again", () => {
    const certificates = [certificate("old", A, -80, 10), certificate("new", A, 1, 91)];
    const plan = planOne(world([target("a", A)], certificates, { "a.test": "old" }));
    expect(plan).toMatchObject({ state: "ok", certificate: { id: "old" }, relink: [] });
  });

  test("a link to something unreadable is not traded for an expired certificate", () => {
    const plan = planOne(world([target("a", A)], [certificate("old", A, -100, -10)], { "a.test": "unreadable" }));
    expect(plan).toMatchObject({ state: "expired", relink: [], order: {} });
  });

  test("a target that reuses its key is not moved to another's certificate", () => {
    const certificates = [long, certificate("other", [...A, "b.test"], 0, 90)];
    const live = { "a.test": "long" };
    expect(planOne(world([target("a", A)], certificates, live)).relink).toEqual(A);
    expect(planOne(world([target("a", A, { key: { reuse: true } })], certificates, live)).relink).toEqual([]);
  });

  test.each([
    ["another's certificate for both names", certificate("x", [...A, "b.test"], 0, 90), "desired/gone"],
    ["the certificate of a target that is gone", certificate("x", ["b.test"], 0, 90), "desired/gone"],
    ["an older certificate of its own", certificate("x", ["b.test"], -80, 10), "desired/a"],
    ["a placeholder", certificate("x", ["b.test"], 0, 90, { placeholder: true }), undefined],
  ])("a target that reuses its key keeps it when a new name's link leads to %s", (_, other, orderedFor) => {
    const origins = {
      own: { target: "desired/a", provider: CA, replaces: [] },
      ...(orderedFor && { x: { target: orderedFor, provider: CA, replaces: [] } }),
    };
    const grown = target("a", ["b.test", ...A], { key: { reuse: true } });
    const live = { "a.test": "own", "b.test": "x" };
    const plan = planOne(world([grown], [certificate("own", A, -1, 89), other], live, { origins }));
    expect(plan).toMatchObject({ served: { id: "own" }, relink: [], order: {} });
  });
});

describe("a change of settings", () => {
  const after = (settings, facts) =>
    planOne(world([target("a", A, settings)], [certificate("c", A, -1, 89, facts)], { "a.test": "c" }));

  test.each([
    [{ names: [...A, "b.test"] }, {}, "the certificate lacks b.test"],
    [{ requiredKeyType: "rsa" }, {}, "the key is not rsa"],
    [{ issuer: { profile: "shortlived" } }, {}, "the certificate does not have the profile shortlived"],
    [{}, { provider: "https://acme-staging-v02.api.letsencrypt.org/directory" }, "the certificate is from staging"],
  ])("%j %j reissues", (settings, facts, reason) => {
    expect(after(settings, facts)).toMatchObject({ reason, order: {}, relink: [] });
  });

  test.each([{ issuer: { provider: "https://other.test/dir" } }, { key: { type: "rsa" } }, { key: { id: "pinned" } }])(
    "%j waits for the next renewal",
    (settings) => {
      expect(after(settings)).toMatchObject({ state: "ok", notes: [expect.stringContaining("at the next renewal")] });
    },
  );
});

describe("back-off", () => {
  const failed = (count, daysLeft, failure = {}) => {
    const certificates = daysLeft === undefined ? [] : [certificate("c", A, daysLeft - 90, daysLeft)];
    const entry = { count, at: NOW, edit: "1", error: { message: "no" }, retryAfter: {}, ...failure };
    return world([target("a", A)], certificates, {}, { failures: { "desired/a": entry } });
  };
  const minutes = (snapshot, options) =>
    (planOne(snapshot, { respectBackoff: true, ...options }).retryAt - NOW) / MINUTE || 0;

  test("grows to a day, and shrinks as expiry nears", () => {
    expect([1, 2, 3, 4, 50].map((count) => minutes(failed(count)))).toEqual([1, 10, 100, 1440, 1440]);
    expect([20, 5, 0.01, -1].map((daysLeft) => minutes(failed(9, daysLeft)))).toEqual([1440, 720, 15, 15]);
  });

  test("binds only an unattended run, an unedited target and a clock that has not been put back", () => {
    expect(minutes(failed(4), { respectBackoff: false })).toBe(0);
    expect(minutes(failed(4, undefined, { edit: "0" }))).toBe(0);
    expect(minutes(failed(4), { now: NOW - 365 * DAY })).toBe(0);
  });

  test("a CA's Retry-After binds every run but a forced one", () => {
    const limited = failed(1, undefined, { edit: "0", retryAfter: { [CA]: NOW + HOUR } });
    expect(minutes(limited, { respectBackoff: false })).toBe(60);
    expect(minutes(limited, { force: true })).toBe(0);
  });

  test("a name that fails for a year stays within Let's Encrypt's limits on failed validations", () => {
    const snapshot = failed(1, 30);
    const failure = snapshot.ledgers.failures.get("desired/a");
    const attempts = [];
    let allowance = 1152;
    while (failure.at < NOW + 365 * DAY) {
      const at = planOne(snapshot, { now: failure.at, respectBackoff: true }).retryAt;
      allowance = Math.min(1152, allowance + (at - failure.at) / DAY) - 1;
      expect(allowance).toBeGreaterThan(0);
      attempts.push(at);
      expect(at - (attempts.at(-6) ?? 0)).toBeGreaterThan(HOUR);
      Object.assign(failure, { at, count: failure.count + 1 });
    }
  });
});

test("the most urgent target comes first", () => {
  const days = { fine: 80, due: 20, urgent: 2, expired: -1 };
  const certificates = Object.entries(days).map(([name, left]) => certificate(name, [name], left - 90, left));
  const targets = [...Object.keys(days), "new"].map((name) => target(name, [name]));
  const order = planTargets(world(targets, certificates), { now: NOW }).map(({ names }) => names[0]);
  expect(order).toEqual(["new", "expired", "urgent", "due", "fine"]);
});

test("targets are selected by file, path, hostname or link", () => {
  const snapshot = world([target("shop", [...A, "b.test"]), target("lone", A), target("rsa", A, { label: "rsa" })]);
  const select = (word) => [...selectTargets(snapshot, [word])].sort();
  expect(select("lone")).toEqual(["desired/lone"]);
  expect(select("/var/lib/acme/desired/shop")).toEqual(["desired/shop"]);
  expect(select("A.test.")).toEqual(["desired/rsa", "desired/shop"]);
  expect(select("a.test:rsa")).toEqual(["desired/rsa"]);
  expect(() => select("shpo")).toThrow(expect.objectContaining({ hint: "did you mean shop?" }));
});
