// Timers that are too rare for their certificates. The command's clock is shifted, and the shim dates its replies to match.
import { rmSync } from "node:fs";
import { expect, test } from "vitest";
import * as lab from "../lab/index.ts";
import { forgetJobs, pretendSystemd } from "../lab/quickstart.ts";

await lab.startDns();
// The shim would not date the reply that rejects a nonce.
const pebble = await lab.startPebble({ env: { PEBBLE_WFE_NONCEREJECT: "0" } });

const QUIET = { status: 0, stderr: "" };
const CRON = "/etc/cron.d/acmake";
const UNITS = "/etc/systemd/system";

/** A site with one target, whose certificates last for `lifetime`. `at` runs a command that long from now. */
async function siteWith(lifetime: string) {
  forgetJobs();
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim);
  site.target("a.test");
  let shift = 0;
  shim.on(
    "*",
    lab.after((reply) => ({ ...reply, headers: { ...reply.headers, date: lab.moment(shift).toUTCString() } })),
  );
  await lab.resign(shim, () => ({ notBefore: shift, notAfter: shift + lab.seconds(lifetime) }));
  const at = (time: string, args = "--batch", options = {}) => {
    shift = lab.seconds(time);
    return site.acmake(args, { faketime: shift, ...options });
  };
  const command = `${lab.ACMAKE} --batch --state ${site.state} reconcile`;
  return { site, at, command, issued: () => shim.requests("finalize").length };
}

test("24-hour certificates under a timer that runs twice a day with a random delay are renewed in the earlier run", async () => {
  const { at, command, issued } = await siteWith("24h");
  const { env } = pretendSystemd();
  const timer = "[Timer]\nOnCalendar=00,12:00\nRandomizedDelaySec=1h\n[Install]\nWantedBy=timers.target\n";
  lab.write(`${UNITS}/acmake.timer`, timer);
  lab.write(`${UNITS}/acmake.service`, `[Service]\nType=oneshot\nExecStart=${command}\n`);
  await lab.run("systemctl enable --now acmake.timer", { env });

  expect(await at("0h")).toMatchObject(QUIET);
  expect((await at("11.5h", "plan")).stdout).toMatch(/order.*acmake.timer waits up to 13 hours between runs/s);
  for (const time of ["11.5h", "11.6h"]) expect(await at(time)).toMatchObject(QUIET);
  expect(issued()).toBe(2);
  expect(await at("11.6h", "status --check")).toMatchObject(QUIET);

  // With no program to be found, a run that looked at the timer again would lose its interval.
  await at("23h", "--batch", { env: { PATH: "/nonexistent" } });
  expect(issued()).toBe(3);

  lab.write(`${UNITS}/acmake.timer.d/often.conf`, "[Timer]\nOnCalendar=\nOnCalendar=hourly\n");
  expect(await at("34h")).toMatchObject(QUIET);
  expect(issued()).toBe(3);
});

test("a cron job's sleep counts, and a job that no certificate can outlast is an error until it is mended", async () => {
  const { at, command, issued } = await siteWith("6d");
  lab.write(CRON, `0 3 * * 1 root ${command}\n`);
  const lapse = {
    status: 1,
    stderr: expect.stringMatching(/a.test: its certificates expire between runs: they last 6 days, and \/etc\/cron.d/),
  };
  for (const args of ["--batch", "reconcile", "--batch status --check"])
    expect(await at("0h", args)).toMatchObject(lapse);
  expect(issued()).toBe(1);

  lab.write(CRON, `0 3 * * * root sleep $((RANDOM \\% 14400)) && ${command}\n`);
  expect(await at("1h")).toMatchObject(QUIET);
  expect((await at("63h", "plan")).stdout).toContain(`${CRON} waits up to 28 hours between runs`);
  expect(await at("63h")).toMatchObject(QUIET);
  expect(issued()).toBe(2);
});

test("an hourly job that really runs monthly is judged by what happens, and an older release can share the record", async () => {
  const { site, at, command, issued } = await siteWith("90d");
  lab.write(CRON, `7 * * * * root ${command}\n`);
  for (const time of ["0d", "31d"]) expect(await at(time)).toMatchObject(QUIET);
  expect(issued()).toBe(1);
  expect((await at("59d", "plan")).stdout).toContain("runs have been up to 31 days apart");
  expect(await at("59d")).toMatchObject(QUIET);
  expect(issued()).toBe(2);
  expect((await at("59d", "check")).stdout).toContain("runs have been up to 31 days apart, which is too rare");

  rmSync(CRON);
  expect(await site.release("--batch", { faketime: "59d" })).toMatchObject(QUIET);
  expect(await at("60d")).toMatchObject(QUIET);
  expect(issued()).toBe(2);
});

test("plan knows of a job that no run has seen yet", async () => {
  const { site, at, command } = await siteWith("90d");
  await site.seed(["a.test"], { notBefore: "-40d", notAfter: "50d" });
  expect((await at("0h", "plan")).stdout).not.toContain("order");
  lab.write(CRON, `@monthly root ${command}\n`);
  expect((await at("0h", "plan")).stdout).toMatch(/^order .* waits up to 31 days between runs/);
});
