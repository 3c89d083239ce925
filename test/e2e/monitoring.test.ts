import { createHash, X509Certificate } from "node:crypto";
import { readFileSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { CHECKOUT, createSite, NOBODY, run, type Site, start, startDns, startPebble, write } from "../lab/index.ts";
import { documentOf } from "../lab/json.ts";

await startDns();
const pebble = await startPebble({ blocklist: ["blocked.test"] });
const manual = readFileSync(`${CHECKOUT}/docs/monitoring.md`, "utf8");

/** A target in every state but `waiting`. */
async function mixedSite(): Promise<Site> {
  const site = createSite(pebble);
  await site.seed([["ok.test", "www.ok.test"]]);
  await site.seed(["due.test"], { notBefore: "-80d", notAfter: "10d" });
  await site.seed(["expired.test"], { notBefore: "-91d", notAfter: "-1d" });
  site.target("missing.test");
  site.target("www.ok.test");
  site.write("desired/broken", "satisfy: [");
  return site;
}

test("status lists the most urgent first, then what needs attention, accounts and hooks", async () => {
  const site = await mixedSite();
  site.hook("reload", "exit 0");
  const { status, stdout } = await site.acmake("status");

  expect(status).toBe(0);
  expect(
    stdout
      .split("\n\n")[0]
      .split("\n")
      .map((line) => line.replace(/\d{4}-\d\d-\d\d/, "DATE").split(/ {2,}/)),
  ).toEqual([
    ["NAMES", "STATE", "LEFT", "RENEWAL", "ISSUER"],
    [expect.stringContaining("broken"), "invalid", "-", "-", "-"],
    ["missing.test", "missing", "-", "-", "-"],
    ["expired.test", "expired", "0 days", "DATE", "Seed Root"],
    ["due.test", "needs-renewing", "10 days", "DATE", "Seed Root"],
    ["ok.test www.ok.test", "ok", "90 days", "DATE", "Seed Root"],
    ["www.ok.test", "shadowed", "-", "-", "-"],
  ]);
  expect(stdout).toMatch(/Needs attention:\n {2}desired\/broken:1: not valid YAML/);
  expect(stdout).toContain("desired/www.ok.test: shadowed by desired/ok.test");
  expect(stdout).toContain(`Hooks:\n  ${site.hooks}/reload\n`);
});

test("with many targets, status counts the states and gives a shared cause once", async () => {
  const site = createSite(pebble);
  await site.seed(["ok.test"]);
  for (let number = 10; number < 22; number++) site.target(`site${number}.test`);
  expect((await site.acmake("status")).stdout).toContain(`

13 targets: 12 missing, 1 ok

Needs attention:
  desired/site10.test, desired/site11.test, desired/site12.test and 9 more: no certificate yet

`);
});

test("status and plan write nothing, ignore the lock, and work for a user who cannot read the keys", async () => {
  const site = createSite(pebble);
  site.write("desired/a.test", { install: [{ path: `${site.root}/key.pem`, contents: ["privkey"] }] });
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stdout: "", stderr: "" });
  const holder = start(["flock", site.path(".acmake/lock"), "sh", "-c", "echo held; sleep 600"]);
  await holder.until(() => holder.stdout);
  const before = site.fingerprint(".");
  const key = new X509Certificate(site.read("live/a.test/cert")).publicKey.export({ type: "spki", format: "der" });
  const certificate = { keySha256: createHash("sha256").update(key).digest("hex"), keyType: "ecdsa" };

  for (const uid of [0, NOBODY]) {
    const status = await site.acmake("status --check --json", { uid });
    expect(status).toMatchObject({ status: 0, stderr: "" });
    expect(documentOf("status", status)).toMatchObject({
      targets: [{ state: "ok", certificate }],
      accounts: uid === 0 ? [{ provider: pebble.directory, url: expect.stringContaining("/my-account/") }] : null,
      lastRun: { ok: true },
    });
    expect(await site.acmake("plan", { uid })).toMatchObject({
      status: 0,
      stdout: expect.stringContaining("Nothing would change."),
    });
  }
  expect(site.fingerprint(".")).toEqual(before);

  const nowhere = await site.acmake(`status --check --state ${site.root}/typo`);
  expect(nowhere).toMatchObject({ status: 1, stdout: expect.stringContaining("typo: no such directory") });
  expect(site.exists(`${site.root}/typo`)).toBe(false);
});

test("status --check notices a due certificate, an owed notification, damage and broken settings", async () => {
  const site = createSite(pebble);
  const copy = `${site.root}/copy.pem`;
  site.write("desired/a.test", { install: [{ path: copy, contents: ["cert"] }] });
  site.hook("reload", '[ "$1" = live-updated ] && exit 1; exit 42');
  const complains = async (text: string, options = {}) =>
    expect(await site.acmake("status --check --batch", options)).toMatchObject({
      status: 1,
      stdout: "",
      stderr: expect.stringContaining(text),
    });

  await site.acmake("--batch");
  await complains("hooks: live-updated has not succeeded for a.test; it runs again next time");
  expect((await site.acmake("status --prometheus")).stdout).toMatch(/owed 1\n.*acmake_last_run_success 0\n/s);
  site.hook("reload", "exit 42");
  await site.acmake("--batch");
  expect(await site.acmake("status --check --batch")).toMatchObject({ status: 0, stdout: "", stderr: "" });

  await complains("desired/a.test: due since", { faketime: "70d" });
  rmSync(copy);
  const [damaged, marked] = await site.seed(["damaged.test", "marked.test"]);
  site.write(`certs/${damaged}/fullchain`, "");
  site.write(`certs/${marked}/revoke`, "");
  site.write("conf/perm", "nonsense\n");
  const { attention } = documentOf("status", await site.acmake("status --json"));
  expect(attention.map(({ subject, message }) => `${subject}: ${message}`).sort()).toEqual([
    `certs/${marked}: marked to be revoked, and not revoked yet`,
    expect.stringMatching(/^conf\/perm:1: /),
    `desired/a.test: install ${copy}: missing or out of date`,
    `desired/damaged.test: certs/${damaged} has damaged files`,
    "desired/marked.test: the certificate is revoked",
  ]);
  rmSync(site.path("desired"), { recursive: true });
  site.write("conf/target", "request: [");
  await complains("conf/target:1");
});

test("metrics pass promtool, whatever a file is called, and are the ones that the manual lists", async () => {
  const site = await mixedSite();
  site.target('odd "name" \\ with\n\x1b[31m', ["odd.test"]);
  await site.acmake("--batch");
  const { stdout } = await site.acmake("status --prometheus");

  expect(await run("promtool check metrics", { input: stdout })).toMatchObject({ status: 0, stdout: "", stderr: "" });
  const expiry = Date.parse(new X509Certificate(site.read("live/ok.test/cert")).validTo) / 1000;
  expect(stdout).toContain(
    `acmake_certificate_expiry_timestamp_seconds{target="desired/ok.test",name="ok.test"} ${expiry}\n`,
  );
  expect(stdout).toContain('acmake_targets{state="invalid"} 1\n');
  expect(new Set(stdout.match(/^acmake_\w+/gm))).toEqual(new Set(manual.match(/acmake_\w+/g)));
  expect((await site.acmake("status")).stdout).not.toContain("\x1b");
});

test("the manual's alert rules are quiet on real metrics at first, and fire as time passes", async () => {
  const site = createSite(pebble);
  site.hook("reload", '[ "$1" = live-updated ] && exit 1; exit 42');
  await site.seed(["a.test"], { notAfter: "100h", live: false });
  site.target("blocked.test");
  await site.acmake("--batch");
  const { stdout } = await site.acmake("status --prometheus");

  // promtool's clock starts at 0.
  const input_series = [...stdout.matchAll(/^(acmake_.*) (\d+)$/gm)].map(([, series, value]) => ({
    series,
    values: `${series.includes("timestamp") ? Math.round(Number(value) - Date.now() / 1000) : value}x100`,
  }));
  const firing = (eval_time: string, names: string[]) => ({
    expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
    eval_time,
    exp_samples: names.map((name) => ({ labels: `{alertname="${name}"}`, value: 1 })),
  });
  const all = ["AcmakeError", "AcmakeNeedsAttention", "AcmakeNotRunning", "CertificateExpiring"];
  const counts = { "0h": 0, "2h": 1, "26h": 2, "88h": 3, "92h": 4 };
  const promql_expr_test = Object.entries(counts).map(([time, count]) => firing(time, all.slice(0, count)));
  write(`${site.root}/rules.yml`, /```yaml\n(.*?)```/s.exec(manual)[1]);
  const tests = [{ interval: "1h", input_series, promql_expr_test }];
  write(`${site.root}/test.yml`, { rule_files: ["rules.yml"], evaluation_interval: "1h", tests });

  expect(await run("promtool check rules rules.yml", { cwd: site.root })).toMatchObject({ status: 0 });
  expect(await run("promtool test rules test.yml", { cwd: site.root })).toMatchObject({ status: 0 });
});

test("hooks hear of failures once, with causes, and how they end on that changes nothing", async () => {
  const site = createSite(pebble);
  const grumpy = site.recordingHook("1-grumpy", '[ "$1" = renewal-failed ] && exit 3; exit 42');
  const mail = site.recordingHook("2-mail");
  site.target("a.test");
  await site.acmake("--batch");
  expect(mail.calls("renewal-failed")).toEqual([]);

  site.target("shop", ["blocked.test"]);
  const { errors } = documentOf("reconcile", await site.acmake("--batch --json"));
  expect(errors.map(({ subject }) => subject)).toEqual(["desired/shop"]);
  expect(await site.acmake("--batch")).toMatchObject({ status: 1, stderr: expect.stringContaining("waiting until") });

  const call = { event: "renewal-failed", args: [], stdin: `desired/shop\t${errors[0].message}\n` };
  expect(errors[0].message).toContain("blocked.test");
  expect([grumpy, mail].map((hook) => hook.calls("renewal-failed"))).toEqual([[call], [call]]);
});
