import { rmSync } from "node:fs";
import { expect, test } from "vitest";
import {
  before,
  createSite,
  NOBODY,
  scratch,
  stall,
  startDns,
  startNginx,
  startPebble,
  startShim,
  waitFor,
  write,
} from "../lab/index.ts";

const dns = await startDns();
const pebble = await startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } });

const WAITING = "waiting for another acmake";
const only = (type, challenge = {}) => ({ challenge: { types: [type], ...challenge } });
const typeOf = (site, name) => JSON.parse(site.read(".acmake/origins.json"))[site.live(name).id].challenge;

/** Port 4402 is the one that any user may take. */
const startProxy = () =>
  startNginx("server { listen 80; location / { proxy_pass http://127.0.0.1:4402; proxy_read_timeout 1s; } }");

/** A target for each thing that two processes could want at once. The DNS hook removes all of a name's values. */
function siteWithEveryWay(ca) {
  const site = createSite(ca);
  site.target("http.test", ["http.test"], only("http-01", { "http-ports": [8402] }));
  site.target("alpn.test", ["alpn.test"], only("tls-alpn-01"));
  site.target("dns.test", ["dns.test"], only("dns-01"));
  site.dnsHook(dns);
  const busy = `${site.root}/busy`;
  site.hook("alone", `case $1 in challenge-*) mkdir ${busy} && sleep 0.05 && rmdir ${busy} || exit 1 ;; esac\nexit 42`);
  return site;
}

/** A hook that hangs in its first call for a user's check, and a way to tell when it does. */
function hangOnce(site) {
  const directory = scratch("hang");
  const mark = write(`${directory}/mark`, "", 0o666);
  site.hook("hang", `[ "$1" = challenge-http-start ] && [ ! -s ${mark} ] && echo >${mark} && exec sleep 600\nexit 42`);
  return () => site.read(mark) !== "";
}

test("checks wait for a run's challenges and for each other, but not for the rest of the run", async () => {
  const shim = await startShim(pebble);
  const site = siteWithEveryWay(shim);
  let checks = [];
  const held = shim.on(
    "challenge",
    before(() => waitFor(() => checks.length > 0 && checks.every(({ stdout, stderr }) => stdout || stderr))),
  );
  shim.on(
    "finalize",
    before(() => Promise.all(checks.map(({ done }) => done))),
  );
  const run = site.start("--batch");
  await run.until(() => held.hits >= 3);
  checks = [site.start("check"), site.start("check")];

  for (const { status, stdout, stderr } of await Promise.all(checks.map(({ done }) => done))) {
    expect(stdout).toMatch(/ 0 failed, 1 warning\./);
    expect({ status, stderr }).toEqual({ status: 0, stderr: expect.stringContaining(WAITING) });
  }
  expect(await run.done).toMatchObject({ status: 0, stderr: "" });
});

test("a rehearsal gives way to a run in the middle of its validation, and is then repeated", async () => {
  const testCa = await startShim(pebble);
  const site = siteWithEveryWay(pebble);
  const stalled = testCa.on("challenge", stall, { times: 3 });
  const check = site.start(`check --rehearse ${testCa.directory} --order-timeout 20s`);
  await check.until(() => stalled.hits === 3);

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  const { status, stdout } = await check.done;
  expect([status, stdout.match(/issued a certificate/g).length]).toEqual([0, 3]);
  expect(await dns.lookupTxt("_acme-challenge.dns.test")).toEqual([]);
});

test("another user's check that hangs in a hook gives its port to a run, and then passes", async () => {
  await startProxy();
  const site = createSite(pebble);
  site.target("a.test");
  const hangs = hangOnce(site);
  const check = site.start("check", { uid: NOBODY });
  await check.until(hangs);

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(typeOf(site, "a.test")).toBe("http-01");
  expect(await check.done).toMatchObject({ status: 0, stdout: expect.stringContaining("a.test: http-01 works") });
});

test("a check that is stopped neither holds a run up nor makes its route look broken, and a dead one is gone", async () => {
  await startProxy();
  const site = createSite(pebble);
  site.target("a.test");
  const hangs = hangOnce(site);
  const check = site.start("check", { uid: NOBODY });
  await check.until(hangs);
  process.kill(check.pid, "SIGSTOP");

  const [run, other] = await Promise.all(["--batch", "check"].map((args) => site.acmake(`${args} --lock-timeout 1s`)));
  expect(run.status).toBe(0);
  expect(run.stderr.match(/^\S.*/gm)).toEqual([expect.stringMatching(/warning: another acmake .* going on beside it/)]);
  expect(other).toMatchObject({
    status: 1,
    stdout: "",
    stderr: expect.stringMatching(/another acmake .*hint: .* ss /s),
  });
  expect(typeOf(site, "a.test")).toBe("tls-alpn-01");
  expect(await site.acmake("status --check")).toMatchObject({ status: 0 });

  await check.stop();
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
});

test("what a dead run left is cleared away only once a check has finished with its own record", async () => {
  const shim = await startShim(pebble);
  const site = createSite(shim, only("dns-01"));
  site.target("left.test");
  const hook = site.dnsHook(dns);
  const stalled = shim.on("challenge", stall, { times: 1 });
  const dead = site.start("--batch");
  await dead.until(() => stalled.hits === 1);
  await dead.stop();

  const hold = write(`${site.root}/hold`, "");
  site.hook("later", `while [ "$1" = challenge-dns-start ] && [ -e ${hold} ]; do sleep 0.05; done\nexit 42`);
  const check = site.start("check");
  await check.until(() => hook.calls("challenge-dns-start").length === 2);
  const run = site.start("--batch --xlog.severity=info");
  await run.until(() => run.stderr.includes(WAITING) || hook.calls("challenge-dns-stop").length > 0);
  rmSync(hold);

  expect(await Promise.all([check.done, run.done])).toMatchObject([{ status: 0 }, { status: 0 }]);
  const [left, checked] = hook.calls("challenge-dns-start").map(({ args }) => args[2]);
  const removed = hook.calls("challenge-dns-stop").map(({ args }) => args[2]);
  expect(removed.slice(0, 2)).toEqual([checked, left]);
});
