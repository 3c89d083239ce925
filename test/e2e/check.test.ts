import { readdirSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { expect, test } from "vitest";
import { startNamedCas } from "../lab/boulder.ts";
import {
  cleanUp,
  createSite,
  listen,
  NOBODY,
  PEBBLE_TERMS,
  scratch,
  setMeta,
  startDns,
  startNginx,
  startPebble,
  startShim,
  write,
} from "../lab/index.ts";
import { documentOf } from "../lab/json.ts";

const dns = await startDns({ defaultA: "" });
const pebble = await startPebble({ env: { PEBBLE_AUTHZREUSE: "100" } });

const PATH = "/.well-known/acme-challenge/";

async function target(site, name, request, address = "127.0.0.1") {
  site.target(name, [name], request);
  if (address) await dns.a(name, address);
}

function schedule(site, when) {
  write("/etc/cron.d/acmake", `${when} root /run/lab/bin/acmake reconcile --batch --state ${site.state}\n`);
  cleanUp(() => rmSync("/etc/cron.d/acmake", { force: true }));
}

/** Runs check --json. `about` gives the findings of one kind as text, for a target's file or for the machine. */
async function check(site, args = "", options = {}) {
  const { status, stdout } = await site.acmake(`check --json ${args}`, options);
  const document = documentOf("check", { stdout });
  expect(status).toBe(document.ok ? 0 : 1);
  const about = (kind, file) =>
    (file ? document.targets.find((each) => each.file === `desired/${file}`) : document).findings
      .filter((finding) => finding.check === kind)
      .map(({ status, subject, message, details, hint }) =>
        [status, subject, message, ...details, hint].filter(Boolean).join(" | "),
      )
      .join("\n");
  return { ok: document.ok, about };
}

test("a sound set-up passes without an order, a write or the lock", async () => {
  const site = createSite(pebble);
  await target(site, "sound.test");
  site.target("wild", ["*.sound.test"]);
  const hook = site.dnsHook(dns);
  schedule(site, "17 3,15 * * *");
  const [before, orders] = [site.fingerprint("."), pebble.orders()];

  const { status, stdout, stderr } = await site.acmake("check");
  expect({ status, stderr }).toEqual({ status: 0, stderr: "" });
  expect(stdout).toContain("desired/sound.test\n  ok       sound.test: http-01 works\n");
  expect(stdout).toContain("*.sound.test: dns-01 works");
  expect(stdout).toContain("/etc/cron.d/acmake: runs every 12 hours");
  expect(stdout).toMatch(/\d passed, 0 failed, 0 warnings\.\n$/);
  expect(await site.acmake("check --batch sound.test")).toMatchObject({ status: 0, stdout: "", stderr: "" });
  expect([site.fingerprint("."), pebble.orders()]).toEqual([before, orders]);
  expect(hook.calls("live-updated")).toEqual([]);
  expect(await dns.lookupTxt("_acme-challenge.sound.test")).toEqual([]);
});

test("it tells the faults of a route apart, each with its fix", async () => {
  const site = createSite(pebble, { challenge: { types: ["http-01"] } });
  const proxy = `location ${PATH} { proxy_pass http://127.0.0.1:402; }`;
  await startNginx(`
    server { listen 127.0.0.1:80; ${proxy} }
    server { listen [::1]:80; return 404; }
    server { listen 127.0.0.1:80; server_name webroot.test; root ${scratch("served")}; }
    server { listen 127.0.0.1:80; server_name redirect.test; return 301 http://webroot.test/; }`);
  const api = await listen(createServer((_, response) => response.writeHead(401).end()));
  const password = write(`${site.root}/password`, "hunter2-secret", 0o600);
  const provider = {
    provider: "httpreq",
    url: `http://127.0.0.1:${api.port}`,
    username: "u",
    "password-file": password,
  };
  await target(site, "fine.test");
  await target(site, "unknown.test", undefined, "");
  await target(site, "six.test");
  await dns.aaaa("six.test", "::1");
  await target(site, "stale-six.test");
  await dns.aaaa("stale-six.test", "2001:db8::1");
  await target(site, "closed.test", undefined, "127.0.0.2");
  await target(site, "webroot.test", { challenge: { "webroot-paths": [scratch("unserved")] } });
  await target(site, "redirect.test");
  await target(site, "untested.test", { challenge: { "http-self-test": false } });
  await target(site, "refused.test", { challenge: { types: ["dns-01"], dns: provider } });
  site.target("wild", ["*.wild.test"]);
  site.write("desired/broken", "satisfy: [");

  const { ok, about } = await check(site);
  expect(ok).toBe(false);
  expect(about("route", "fine.test")).toBe("ok | fine.test | http-01 works");
  expect(about("route", "unknown.test")).toMatch(/^failed .* no A or AAAA record .* add a DNS record/);
  expect(about("route", "six.test")).toMatch(/^failed .* got 404 .* at ::1 .*listen \[::\]:80/);
  expect(about("route", "stale-six.test")).toMatch(/^ok .*\nwarning .* 2001:db8::1 .* AAAA record/);
  expect(about("route", "closed.test")).toMatch(/^failed .* the port is closed .* nginx listens on port 80 only at/);
  expect(about("route", "webroot.test")).toMatch(/^failed .* got 404 .* another virtual host answers/);
  expect(about("route", "redirect.test")).toMatch(/^failed .* lost the path .* exempt .* from the redirect/);
  expect(about("route", "untested.test")).toMatch(/^warning .* not tested/);
  expect(about("route", "refused.test")).toMatch(/^failed .*401.*password/);
  expect(about("route", "wild")).toMatch(/^failed .* a wildcard needs dns-01/);
  expect(about("target", "broken")).toMatch(/^failed \| desired\/broken/);
});

test("among many targets, only those with something wrong are listed", async () => {
  const site = createSite(pebble, { challenge: { types: ["http-01"] } });
  for (let number = 0; number < 11; number++) await target(site, `many${number}.test`);
  site.target("nowhere.test");
  const { stdout } = await site.acmake("check");
  expect(stdout.match(/^\S.*/gm)).toEqual([
    "desired/nowhere.test",
    "11 other targets",
    "This machine",
    expect.stringContaining("1 failed"),
  ]);
});

test("it finds what the CA would refuse or the machine could not do, and knows when it lacks the rights", async () => {
  const shim = await startShim(pebble);
  setMeta(shim, { externalAccountRequired: true, profiles: { classic: "90 days" } });
  const site = createSite(shim, { account: {} });
  await site.seed(["copy.test"]);
  await dns.a("copy.test", "127.0.0.1");
  site.write("desired/copy.test", { install: [{ path: `${site.root}/copy`, contents: ["cert"], owner: "no-such" }] });
  await target(site, "profile.test", { profile: "clasic" });
  await site.seed(["pinned.test"]);
  await target(site, "pinned.test", { key: { id: "a".repeat(52) } });

  const { about } = await check(site);
  expect(about("target", "copy.test")).toMatch(/^failed .* install .*no-such/);
  expect(about("target", "pinned.test")).toMatch(/^failed .* request\.key\.id names keys/);
  expect(about("ca", "profile.test").split("\n")).toEqual([
    expect.stringMatching(/^failed .* the profile "clasic" \| choose one of classic/),
    expect.stringMatching(/^failed .* external account binding .* request\.account\.eab/),
    expect.stringMatching(/^failed .* terms have not been agreed .*agree-terms/),
  ]);
  expect(about("route")).toBe("");

  site.write("conf/responses", { [`acme-agreement:${PEBBLE_TERMS}`]: true });
  site.target("profile.test", undefined, { profile: "classic", account: { eab: { kid: "k", "key-file": "/key" } } });
  const visitor = await check(site, "copy.test", { uid: NOBODY });
  expect(visitor.about("ca", "copy.test")).toBe("");
  expect(visitor.about("route")).toMatch(/^warning .* belongs to another user/);
});

test("CAA records are held against the names that the CA gives itself", async () => {
  const shim = await startShim(pebble);
  setMeta(shim, { caaIdentities: ["ca.example"] });
  const site = createSite(shim);
  site.dnsHook(dns);
  const issue = (value, tag = "issue") => ({ tag, value });
  await dns.caa("allowed.test", issue("other.example"), issue("ca.example; policy=ev"));
  await dns.caa("forbidden.test", issue("other.example"));
  await dns.caa("nowild.test", issue("ca.example"), issue(";", "issuewild"));
  await dns.caa("method.test", issue("ca.example; validationmethods=dns-01"));
  await dns.servfail("servfail.test");
  for (const name of [
    "allowed.test",
    "www.forbidden.test",
    "nowild.test",
    "method.test",
    "free.test",
    "www.servfail.test",
  ]) {
    await target(site, name);
  }
  site.target("wild", ["*.nowild.test"]);
  await target(site, "http.method.test", { challenge: { types: ["http-01"] } });
  const anonymous = await startShim(pebble);
  setMeta(anonymous, { caaIdentities: undefined });
  await target(site, "anonymous.forbidden.test", { provider: anonymous.directory });

  const { about } = await check(site);
  for (const name of ["allowed.test", "nowild.test", "method.test", "free.test"])
    expect(about("caa", name)).toMatch(/^ok /);
  expect(about("caa", "www.forbidden.test")).toMatch(
    /^failed .* at forbidden\.test forbid .* CAA 0 issue "ca\.example"/,
  );
  expect(about("caa", "wild")).toMatch(/^failed .* CAA 0 issuewild "ca\.example"/);
  expect(about("caa", "http.method.test")).toMatch(/^failed .* only by dns-01, not by http-01/);
  expect(about("caa", "www.servfail.test")).toMatch(/^failed .* SERVFAIL/);
  expect(about("caa", "anonymous.forbidden.test")).toMatch(/^warning .* does not say what they call it/);
});

test("a wrong clock, hooks that cannot run, a CA that is not trusted and no timer", async () => {
  const site = createSite(pebble);
  await target(site, "machine.test");
  write(`${site.hooks}/crlf`, "#!/bin/sh\r\nexit 42\r\n", 0o755);
  write(`${site.hooks}/no-interpreter`, "#!/usr/bin/env cobol\n", 0o755);
  site.hook("fails", "echo 'jq: not found' >&2; exit 127");

  const { about } = await check(site, "", { faketime: "-1h" });
  expect(about("clock")).toMatch(/^failed .* 60 minutes behind .* NTP/);
  expect(about("hooks").split("\n")).toEqual([
    expect.stringMatching(/^failed .*crlf .* CRLF/),
    expect.stringMatching(/^failed .*no-interpreter .* cobol was not found/),
    expect.stringMatching(/^failed .*fails .* status 127 \| jq: not found/),
  ]);
  expect(about("timer")).toMatch(/^warning \| no timer.* acmake quickstart/);

  const empty = createSite(pebble);
  const [late, wary] = await Promise.all([
    check(empty, "", { faketime: "36500d" }),
    check(empty, "", { env: { SSL_CERT_FILE: undefined } }),
  ]);
  expect(late.about("clock")).toMatch(/^failed .* the clock says 21/);
  expect(wary.about("ca")).toMatch(/^failed .* cannot trust/);
});

test("a timer that is too rare for a certificate's lifetime fails", async () => {
  const site = createSite(pebble);
  await site.seed(["short.test"], { notAfter: "6d" });
  await dns.a("short.test", "127.0.0.1");
  schedule(site, "0 4 * * 1");
  expect((await check(site)).about("timer")).toMatch(
    /^failed .* every 7 days, which is too rare: desired\/short\.test/,
  );
  schedule(site, "0 4 */2 * *");
  expect((await check(site)).about("timer")).toMatch(/^warning .* every 2 days, .* renewed early .* run hourly/);
  schedule(site, "0 4,16 * * *");
  expect((await check(site)).about("timer")).toMatch(/^ok /);
});

test("--rehearse validates afresh, and leaves the state and the servers alone", async () => {
  const [www, other] = [scratch("www"), scratch("other")];
  const settings = (root) => ({
    challenge: { types: ["http-01"], "webroot-paths": [root + PATH], "http-self-test": false },
  });
  const site = createSite(pebble, settings(www));
  await startNginx(`server { listen 80; root ${www}; }`);
  await target(site, "rehearsed.test");
  site.write("desired/rehearsed.test", { install: [{ path: `${site.root}/copy.pem`, contents: ["cert"] }] });
  const recorder = site.recordingHook("record", `[ "$ACME_STATE_DIR" = ${site.state} ] && exit 42`);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  const issued = pebble.issued();
  const env = { TMPDIR: scratch("tmp") };

  let before = site.fingerprint(".", `${site.root}/copy.pem`);
  const good = await check(site, `--rehearse ${pebble.directory}`, { env });
  expect(good.about("rehearsal", "rehearsed.test")).toMatch(/^ok /);
  expect([good.ok, pebble.issued()]).toEqual([true, issued + 1]);
  expect(site.fingerprint(".", `${site.root}/copy.pem`)).toEqual(before);

  site.configure(settings(other));
  before = site.fingerprint(".");
  const bad = await check(site, `--rehearse ${pebble.directory}`, { env });
  expect(bad.about("rehearsal", "rehearsed.test")).toMatch(/^failed .* could not validate it by http-01.*404/);
  expect(site.fingerprint(".")).toEqual(before);
  expect(recorder.calls().filter(({ event }) => !event.startsWith("challenge-"))).toHaveLength(1);
  expect(readdirSync(env.TMPDIR).filter((name) => name.includes("rehearsal"))).toEqual([]);
});

test("names without a target are tried as want would order them, and nothing is written", async () => {
  const site = createSite(pebble, { challenge: { types: ["dns-01"] } });
  const hook = site.dnsHook(dns);
  site.target("shop", ["shop.test"]);
  site.target("other.test-3fa9c1", ["other.test"]);
  const [before, issued] = [site.fingerprint("."), pebble.issued()];

  const env = { ACME_STATE_DIR: undefined };
  const { status, stdout } = await site.acmake(["check", "New.test,*.new.test", "shop", "--state=state"], { env });
  expect(status).toBe(0);
  expect(stdout).toContain("desired/shop\n  ok       shop.test: dns-01 works\n");
  expect(stdout).toMatch(/^new.test, \*.new.test\n {2}ok {7}no target yet.*\n {2}ok {7}new.test: dns-01 works$/m);
  expect(stdout.split("\n").at(-2)).toBe(
    `To get the certificate: acmake want new.test '*.new.test' --state ${site.state}`,
  );

  const rehearsed = await site.acmake(`check --json shpo.test other.test --rehearse ${pebble.directory}`);
  const { ok, targets, newTarget } = documentOf("check", rehearsed);
  expect([ok, targets.map(({ file }) => file)]).toEqual([true, ["desired/other.test-3fa9c1"]]);
  expect(newTarget.names).toEqual(["shpo.test"]);
  expect(newTarget.findings).toContainEqual(expect.objectContaining({ hint: "did you mean shop.test?" }));
  expect(newTarget.findings.at(-1)).toMatchObject({ check: "rehearsal", status: "ok" });
  expect([site.fingerprint("."), pebble.issued()]).toEqual([before, issued + 2]);
  expect(hook.calls("live-updated")).toEqual([]);

  const slips = { shoq: "shop", "desired/shop.test": "shop.test", "other.test-3fa9c2": "other.test-3fa9c1" };
  await Promise.all(
    Object.entries(slips).map(async ([word, meant]) =>
      expect(await site.acmake(["check", word])).toMatchObject({
        status: 1,
        stdout: "",
        stderr: expect.stringContaining(`did you mean ${meant}?`),
      }),
    ),
  );
});

test("a name can be checked with no state directory, and no hint leads to a file in desired/", async () => {
  // The default CA's name leads to Pebble here.
  await startNamedCas(pebble);
  await dns.a("acme-v02.api.letsencrypt.org", "127.0.0.1");
  await dns.a("first.test", "127.0.0.1");
  const site = createSite();
  rmSync(site.state, { recursive: true });
  expect(await site.acmake("check first.test")).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/first.test: http-01 works.*want asks about them.*: acmake want first.test\n$/s),
  });
  expect(site.exists(".")).toBe(false);

  site.configure({ provider: pebble.directory });
  await dns.a("second.test", "127.0.0.2");
  await startNginx("server { listen 80; return 404; }");
  for (const name of ["*.first.test", "second.test"]) {
    const { status, stdout } = await site.acmake(["check", name]);
    expect([status, stdout]).toEqual([1, expect.stringContaining("hint: ")]);
    expect(stdout).not.toMatch(/desired\/|To get the certificate/);
  }
});

test("the last line names the targets that a CA's failure concerns", async () => {
  const site = createSite(pebble, { account: {} });
  const wrong = new URL("/nothing-here", pebble.directory).href;
  for (const name of ["a.test", "b.test"]) await target(site, name, { provider: wrong });
  await target(site, "c.test");
  const { stderr } = await site.acmake("check");
  expect(stderr).toContain(`${pebble.directory} (for desired/c.test), ${wrong} (for desired/a.test, desired/b.test)\n`);
});

test("--rehearse refuses what is no test CA", async () => {
  const site = createSite(pebble);
  for (const provider of ["letsencrypt", "stagign"]) {
    expect(await site.acmake(`check --rehearse ${provider}`)).toMatchObject({ status: 2, stdout: "" });
  }
});

test("a reload that failed is shown, although check calls no hook for it", async () => {
  const site = createSite(pebble);
  site.hook("reload", '[ "$1" = live-updated ] || exit 42; exit 1');
  await site.seed(["reloaded.test"], { live: false });
  expect(await site.acmake("reconcile --batch")).toMatchObject({ status: 1 });
  expect((await site.acmake("check --batch")).stdout).toMatch(/warning +hooks: live-updated .*\n.*hooks\/reload/);
});
