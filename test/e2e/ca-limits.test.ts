// What a CA's limits bind, with Boulder's replies in front of Pebble.
import { expect, test } from "vitest";
import { boulder } from "../lab/boulder.ts";
import * as lab from "../lab/index.ts";
import { startSyslog } from "../lab/log-daemon.ts";

const dns = await lab.startDns();
const pebble = await lab.startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } });
const QUIET = { status: 0, stdout: "", stderr: "" };
const HOURS = 3600;
const DUE = { notBefore: lab.moment("-70d"), notAfter: lab.moment("20d") };

const namesOf = ({ payload }) => payload.identifiers.map(({ value }) => value).sort();
const ordered = (shim) => shim.requests("newOrder").map((request) => namesOf(request).join(" "));
const lines = ({ stderr }) => stderr.trimEnd().split("\n");

async function states(site, options?) {
  const { targets } = JSON.parse((await site.acmake("status --json", options)).stdout);
  return Object.fromEntries(targets.map(({ file, state }) => [file.replace("desired/", ""), state]));
}

async function siteWith(count, request?) {
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim, request);
  for (let n = 0; n < count; n++) site.target(`new${n}.test`);
  return { shim, site };
}

test("a limit on the account stops the queue, is stored for all, and is told once; renewals still go", async () => {
  const { shim, site } = await siteWith(100);
  await site.seed(["old.test"], DUE);
  const old = site.live("old.test").id;
  const hook = site.recordingHook();
  const limit = shim.on("newOrder", boulder.orders(3 * HOURS), { when: (request) => !lab.naming("old.test")(request) });

  const first = await site.acmake("--batch --jobs 4");
  expect([first.status, limit.hits]).toEqual([1, 4]);
  expect(site.live("old.test").id).not.toBe(old);
  expect(lines(first).length).toBeLessThan(7);
  expect(first.stderr).toMatch(/too many new orders.*holds back 100 targets: desired\/new.*and 97 more/s);
  const [told] = hook.calls("renewal-failed");
  expect(told.stdin.trimEnd().split("\n")).toHaveLength(100);

  site.target("later.test");
  const requests = shim.log.length;
  const second = await site.acmake("reconcile --json", { faketime: "2h" });
  expect([second.status, shim.log.length]).toEqual([1, requests]);
  expect(second.stderr).toMatch(/as the CA asked.*too many new orders.*holds back 101 targets/s);
  const { targets, errors } = JSON.parse(second.stdout);
  const waiting = targets.filter(
    ({ state, retryAt, error }) => state === "waiting" && retryAt && error.code === "rate-limited",
  );
  expect([waiting.length, errors.length]).toEqual([101, 1]);

  limit.remove();
  expect(await site.acmake("reconcile --batch new1.test later.test", { faketime: "4h" })).toMatchObject({ status: 0 });
  expect(JSON.parse(site.read(".acmake/limits.json"))).toEqual({});
});

test("a limit on a domain, a set of names or a name holds back those targets and no others", async () => {
  const { shim, site } = await siteWith(0);
  await site.seed(["old.full.test"], DUE);
  const targets = {
    "1-domain": ["a.full.test"],
    "2-domain": ["other.test", "deep.b.full.test"],
    "3-not-domain": ["notfull.test"],
    "4-set": ["x.test", "y.test"],
    "6-not-set": ["x.test", "z.test", "zz.test"],
    "7-name": ["bad.test", "p.test"],
    "8-name": ["bad.test", "q.test"],
  };
  for (const [file, names] of Object.entries(targets)) site.target(file, names);
  site.write("desired/5-set", { label: "rsa", satisfy: { names: ["y.test", "x.test"] } });
  shim.on("newOrder", boulder.domain("full.test", 3 * HOURS), { when: lab.naming("a.full.test") });
  shim.on("newOrder", boulder.nameSet(34 * HOURS), { when: lab.naming("y.test") });
  shim.on("newOrder", boulder.failures("bad.test", HOURS), { when: lab.naming("bad.test") });

  const { stderr } = await site.acmake("--batch --jobs 1");
  expect(stderr.match(/^acmake: /gm)).toHaveLength(3);
  expect(stderr).toMatch(/"bad.test".*hint: the name keeps failing validation/s);
  expect(ordered(shim).sort()).toEqual([
    "a.full.test",
    "bad.test p.test",
    "notfull.test",
    "old.full.test",
    "x.test y.test",
    "x.test z.test zz.test",
  ]);
  const held = Object.entries(await states(site)).flatMap(([file, state]) => (state === "waiting" ? file : []));
  expect(held.sort()).toEqual(["1-domain", "2-domain", "4-set", "5-set", "7-name", "8-name"]);

  site.target("8-name", ["q.test"]);
  expect(await site.acmake("reconcile --batch 8-name")).toMatchObject(QUIET);
});

test("a renewal within the CA's window passes a limit on its names, and --force lifts one that is gone", async () => {
  const shim = await lab.startShim(await lab.startPebble({ ari: true }));
  const site = lab.createSite(shim);
  await site.seed(["a.test"]);
  const window = { start: lab.moment("10h"), end: lab.moment("12h") };
  shim.on("renewalInfo", lab.answer(200, { suggestedWindow: window }, { "retry-after": "86400" }));
  shim.on("newOrder", boulder.failures("a.test", 30 * HOURS), { times: 1 });
  await site.acmake("--batch");
  site.target("both", ["b.test", "a.test"]);
  site.write("desired/a.test", { priority: 1, satisfy: { margin: 89 } });
  site.write("desired/third", { label: "third", satisfy: { names: ["a.test"] } });
  await site.acmake("reconcile both");

  const advice = JSON.parse(site.read(".acmake/advice.json"));
  for (const entry of Object.values(advice)) entry.window.renewAt = window.start.getTime();
  site.write(".acmake/advice.json", JSON.stringify(advice));
  expect(await states(site, { faketime: "11h" })).toEqual({
    "a.test": "needs-renewing",
    both: "waiting",
    third: "waiting",
  });
  expect(await states(site, { faketime: "13h" })).toMatchObject({ "a.test": "waiting" });

  expect(await site.acmake("reconcile --force both")).toMatchObject({ status: 0 });
  expect(await states(site)).toMatchObject({ third: "missing" });
});

test("a limit on registrations binds the CA, whose targets go to the fallback with one warning", async () => {
  const fallback = await lab.startShim(pebble);
  const { shim, site } = await siteWith(6, { fallback: [fallback.directory] });
  shim.on("newAccount", boulder.registrations(HOURS));

  const { status, stderr } = await site.acmake("--batch --jobs 2");
  expect([status, site.list("live").length]).toEqual([0, 6]);
  const warning = /^acmake: warning: .*too many new registrations.*trying https.*\n$/;
  expect(stderr).toMatch(warning);

  const requests = shim.log.length;
  expect(await site.acmake("want --batch another.test")).toMatchObject({
    status: 0,
    stderr: expect.stringMatching(warning),
  });
  expect(shim.log).toHaveLength(requests);
});

test("a limit in other words is taken to bind all first certificates once three meet it, for an hour at most", async () => {
  const { shim, site } = await siteWith(30);
  await site.seed(["old.test"], DUE);
  const headers = { "retry-after": `${24 * HOURS}` };
  const limit = shim.on("newOrder", lab.problem(429, "rateLimited", { detail: "quota exceeded", headers }), {
    when: (request) => !lab.naming("old.test")(request),
  });

  const { stderr } = await site.acmake("--batch --jobs 1");
  expect([limit.hits, stderr.match(/^acmake: /gm).length]).toEqual([3, 1]);
  expect(stderr).toContain("holds back 30 targets");
  expect(await states(site)).toMatchObject({ "old.test": "ok", "new9.test": "waiting" });
  expect(await states(site, { faketime: "2h" })).toMatchObject({ "new0.test": "waiting", "new9.test": "missing" });
});

test("limits in other words that name their targets hold back no other", async () => {
  const { shim, site } = await siteWith(5);
  const refuse = (request) =>
    lab.problem(429, "rateLimited", { detail: `enough of ${namesOf(request)}`, headers: { "retry-after": "3600" } })();
  shim.on("newOrder", refuse, { times: 4 });
  await site.acmake("--batch --jobs 1");
  expect(site.list("live")).toEqual(["new4.test"]);
});

test("a paused account's link is printed whole, wherever the error is told, and is not waited on", async () => {
  const { shim, site } = await siteWith(1);
  const link = `https://portal.letsencrypt.org/sfe/v1/unpause?jwt=${"eyJhbGci-OiJIUzI1NiJ9_".repeat(70)}.end`;
  const names = Array.from({ length: 15 }, (_, n) => `${"a".repeat(60)}.new${n}.test`);
  const paused = shim.on("newOrder", boulder.paused(names, link));
  const syslog = await startSyslog();
  const hasLink = (text) => text.split(/\s/).includes(link);

  const { stderr } = await site.acmake("--batch --xlog.syslog", { env: syslog.env });
  expect([paused.hits, hasLink(stderr)]).toEqual([1, true]);
  expect(stderr).toMatch(/has paused this account.*waiting does not help/s);
  await lab.waitFor(() => syslog.messages().some(hasLink));
  for (const command of ["--batch", "status", "check"]) {
    const { stdout, stderr } = await site.acmake(command);
    expect([hasLink(stdout + stderr), /waiting does not help/.test(stdout + stderr)]).toEqual([true, true]);
  }

  paused.remove();
  expect(await site.acmake("reconcile")).toMatchObject({ status: 0 });
});

test("targets that are refused in other words in every run starve neither a renewal nor a new target", async () => {
  const { shim, site } = await siteWith(3);
  site.target("wanted.test");
  await site.seed(["a.full.test", "b.full.test", "c.full.test"], { ...DUE, notAfter: lab.moment("4d") });
  await site.seed(["yearly.test"], { notBefore: lab.moment("-360d"), notAfter: lab.moment("5d") });
  const refusal = lab.problem(429, "rateLimited", { detail: "quota exceeded", headers: { "retry-after": "3600" } });
  shim.on("newOrder", refusal, { when: (request) => /^new|full/.test(namesOf(request)[0]) });

  await site.acmake("--batch --jobs 1");
  expect(await states(site)).toMatchObject({ "yearly.test": "ok", "wanted.test": "waiting" });
  const { stderr } = await site.acmake("--batch --jobs 1", { faketime: "1d" });
  expect([site.exists("live/wanted.test"), stderr]).toEqual([true, expect.stringContaining("holds back 6 targets")]);
});

test("a limit whose scope is stated is never widened, even if it binds what looked like renewals", async () => {
  const { shim, site } = await siteWith(0);
  await site.seed(["a.full.test", "b.full.test", "c.full.test", "d.full.test"], DUE);
  shim.on("newOrder", boulder.domain("full.test", 3 * HOURS));
  const { stderr } = await site.acmake("--batch --jobs 1");
  expect(stderr).toContain("holds back 4 targets");
  expect(Object.values(JSON.parse(site.read(".acmake/limits.json")))).toMatchObject([{ binds: "domain" }]);
});

test("a CA that fails with a Retry-After is no limit, and its targets back off", async () => {
  const { shim, site } = await siteWith(5);
  shim.on("newOrder", lab.problem(503, "serverInternal", { headers: { "retry-after": "200" } }));
  const { stdout } = await site.acmake("reconcile --batch --json --jobs 1");
  expect(JSON.parse(stdout).targets.map(({ failures }) => failures)).toEqual([1, 1, 1, 1, 1]);
});

test("targets that differ only in names under their wildcard get one certificate; older ones keep theirs", async () => {
  const { shim, site } = await siteWith(0, { challenge: { dns: { propagation: "none" } } });
  site.dnsHook(dns);
  await site.seed([0, 1, 2].map((n) => [`n${n}.old.test`, "*.old.test"]));
  const old = () => [0, 1, 2].map((n) => site.live(`n${n}.old.test`).id);
  const before = old();
  for (const n of [0, 1, 2]) site.target(`n${n}`, [`n${n}.x.test`, "*.x.test"]);

  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  expect([ordered(shim), site.live("n2.x.test").names, old()]).toEqual([["*.x.test"], ["*.x.test"], before]);
});
