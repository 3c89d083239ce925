// Renewal times, wrong clocks and back-off. Only the command's clock is shifted; the shim dates its replies to match.
import { expect, test } from "vitest";
import {
  after,
  createSite,
  moment,
  problem,
  resign,
  type Site,
  seconds,
  startDns,
  startPebble,
  startShim,
} from "../lab/index.ts";
import { type Fault, sideBySide } from "../lab/many-cas.ts";

await startDns();
const pebble = await startPebble();
const refuse = problem(400, "rejectedIdentifier");

async function firstTarget(site: Site, args: string, faketime: Date | string = "0s") {
  return JSON.parse((await site.acmake(`${args} --json`, { faketime })).stdout).targets[0];
}

test("lifetimes from an hour to 398 days are renewed at their share, once", async () => {
  let shift = 0;
  const lasting =
    (lifetime: string): Fault =>
    (shim) => {
      shim.on(
        "*",
        after((reply) => ({ ...reply, headers: { ...reply.headers, date: moment(shift).toUTCString() } })),
      );
      return resign(shim, () => ({ notBefore: shift, notAfter: shift + seconds(lifetime) }));
    };
  const cases = await sideBySide(pebble, {
    hour: lasting("1h"),
    week: lasting("6d"),
    quarter: lasting("90d"),
    year: lasting("398d"),
  });
  const { targets } = await cases.run("--batch");
  const dueAfter = (key: string): number =>
    (Date.parse(targets[key].renewAt) - Date.parse(targets[key].certificate.notBefore)) / 60_000;
  expect(cases.each((key) => Math.round(dueAfter(key)))).toEqual({
    hour: 30,
    week: 3 * 1440,
    quarter: 60 * 1440,
    year: 368 * 1440,
  });

  const steps = { "25m": [1, 1, 1, 1], "31m": [2, 1, 1, 1], "61d": [3, 2, 2, 1], "369d": [4, 3, 3, 2] };
  for (const [time, orders] of Object.entries(steps)) {
    shift = seconds(time);
    expect(await cases.run("--batch", { faketime: shift })).toMatchObject({ status: 0 });
    expect(Object.values(cases.each(cases.finalized)), time).toEqual(orders);
  }
  expect(await cases.run("--batch", { faketime: shift })).toMatchObject({ status: 0 });
  expect(Object.values(cases.each(cases.finalized))).toEqual(steps["369d"]);
});

test("a margin longer than the lifetime, or a certificate that is due as it arrives, starts no loop", async () => {
  const cases = await sideBySide(pebble, {
    margin: () => {},
    backdated: (shim) => resign(shim, () => ({ notBefore: "-85d", notAfter: "5d" })),
    request: () => {},
  });
  const { site } = cases;
  const provider = (key: string) => ({ provider: cases.shim(key).directory, account: { "agree-terms": true } });
  site.write("desired/margin", { satisfy: { names: ["margin.test"], margin: 400 }, request: provider("margin") });
  site.write("desired/request", {
    satisfy: { names: ["wanted.test"] },
    request: { ...provider("request"), names: ["asked.test"] },
  });

  expect((await cases.run("--batch")).stderr).toContain("desired/request");
  for (const faketime of ["0s", "12h"]) await cases.run("reconcile", { faketime });
  expect(cases.each(cases.finalized)).toEqual({ margin: 1, backdated: 1, request: 1 });
  expect(site.list("live")).toEqual(["backdated.test", "margin.test", "wanted.test"]);
});

test("with a slow clock the renewal goes live at once, with a warning if the clock is minutes out", async () => {
  const shim = await startShim(pebble);
  for (const faketime of ["-5m", "-100s"]) {
    const site = createSite(shim);
    const [old] = await site.seed(["slow.test"], { notBefore: "-70d", notAfter: "20d" });
    const first = await site.acmake("--batch", { faketime });
    expect(first.status).toBe(0);
    if (faketime === "-5m") expect(first.stderr).toContain("this machine's clock is 5 minutes behind localhost");
    expect(site.live("slow.test").id, faketime).not.toBe(old);

    const before = site.fingerprint();
    expect(await site.acmake("--batch", { faketime })).toMatchObject({ status: 0 });
    expect(site.fingerprint()).toEqual(before);
  }
  expect(shim.requests("newOrder")).toHaveLength(2);
});

test("a clock that is a year fast costs one order and no cull, and nothing more once it is put right", async () => {
  const shim = await startShim(pebble);
  const site = createSite(shim);
  await site.seed(["fast.test"]);
  await site.seed(["spare.test"], { desired: false, live: false });

  await site.acmake("cull", { faketime: "1y" });
  expect(site.list("certs")).toHaveLength(2);
  const { stderr } = await site.acmake("--batch", { faketime: "1y" });
  expect(stderr).toContain("this machine's clock is 365 days ahead of localhost");
  const before = site.fingerprint();
  expect((await site.acmake("reconcile", { faketime: "366d" })).stderr).toContain("check the clock");
  await site.acmake("cull", { faketime: "366d" });
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(site.fingerprint()).toEqual(before);
  expect(shim.requests("newOrder")).toHaveLength(1);

  // What was noted under the wrong date does not put off the real renewal.
  await site.acmake("--batch", { faketime: "61d" });
  expect(shim.requests("newOrder")).toHaveLength(2);
});

test("waits that were stored under a fast clock end when it is put right", async () => {
  const cases = await sideBySide(pebble, {
    ours: (shim) => shim.on("newOrder", refuse),
    theirs: (shim) => shim.on("newOrder", problem(429, "rateLimited", { headers: { "retry-after": "3600" } })),
    issued: (shim) => shim.on("certificate", problem(403, "unauthorized")),
  });
  expect(await cases.run("--batch", { faketime: "1y" })).toMatchObject({ status: 1 });
  cases.mend();
  // Nor does a later failure of another kind bring the CA's wait back.
  cases.shim("theirs").on("newOrder", refuse, { times: 1 });
  const { targets } = await cases.run("--batch");
  expect(cases.each((key) => targets[key].state)).toEqual({ ours: "ok", theirs: "waiting", issued: "ok" });
  expect(await cases.run("reconcile --batch theirs")).toMatchObject({ status: 0, stderr: "" });
  expect(cases.each(cases.finalized)).toEqual(cases.each(() => 1));
});

test("a failed target waits 1, 10 and 100 minutes and then a day, or less as its certificate runs out", async () => {
  const refusing: Fault = (shim) => shim.on("newOrder", refuse);
  const cases = await sideBySide(pebble, { new: refusing, days: refusing, hours: refusing });
  await cases.site.seed(["days.test"], { desired: false, notBefore: "-85d", notAfter: "5d" });
  await cases.site.seed(["hours.test"], { desired: false, notBefore: "-90d", notAfter: "2h" });

  for (const expected of [
    [1, 1, 1],
    [10, 10, 10],
    [100, 100, 15],
    [1440, 720, 15],
  ]) {
    await cases.run("reconcile");
    const { targets } = await cases.run("status");
    const failures = JSON.parse(cases.site.read(".acmake/failures.json"));
    const minutes = (key: string): number =>
      Math.round((Date.parse(targets[key].retryAt) - failures[`desired/${key}`].at) / 60_000);
    expect(Object.values(cases.each(minutes))).toEqual(expected);
  }
});

test("back-off binds only a bare --batch run: naming, editing or running by hand tries at once", async () => {
  const shim = await startShim(pebble);
  const rule = shim.on("newOrder", refuse);
  const site = createSite(shim);
  site.target("refused.test");
  const attempts = async (args: string, faketime = "0s"): Promise<number> => {
    const before = shim.requests("newOrder").length;
    expect(await site.acmake(args, { faketime })).toMatchObject({ status: 1 });
    return shim.requests("newOrder").length - before;
  };

  expect(await attempts("--batch")).toBe(1);
  expect(await attempts("reconcile")).toBe(1);
  expect(await attempts("--batch", "5m")).toBe(0);
  expect(await attempts("--batch", "11m")).toBe(1);
  expect(await attempts("reconcile --batch refused.test")).toBe(1);
  expect((await site.acmake("--batch")).stderr).toMatch(/waiting until .*rejectedIdentifier.*to try now: /s);

  site.target("refused.test", ["refused.test", "www.refused.test"]);
  expect(await attempts("--batch")).toBe(1);
  expect(await firstTarget(site, "status")).toMatchObject({ failures: 1 });
  rule.remove();
  expect(await firstTarget(site, "--batch", "2m")).toMatchObject({ state: "ok", failures: 0, error: null });
});
