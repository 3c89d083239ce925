import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import {
  ACMAKE,
  cleanUp,
  createSite,
  NODE,
  run,
  scratch,
  start,
  startDns,
  startNginx,
  startPebble,
  write,
} from "../lab/index.ts";
import { forgetJobs, pretendSystemd, quickstart } from "../lab/quickstart.ts";
import { bootSystemd } from "../lab/systemd.ts";

await startDns();
const pebble = await startPebble();

const JOB = { "install-cronjob": true };
const UNITS = "/etc/systemd/system";
const AWKWARD = `it's 100% "$HOME" \\%n \\\\;`;
const read = (path) => readFileSync(path, "utf8");

test("real cron runs the job, whatever its paths hold; each state directory gets one job", async () => {
  forgetJobs();
  const site = createSite();
  const [state, hooks] = [`${site.root}/${AWKWARD}`, `${site.root}/hooks ${AWKWARD}`];
  const flags = ["--state", state, "--hooks", hooks];
  const result = await quickstart(site, pebble, JOB, { flags });
  expect(result).toMatchObject({ status: 0, stdout: expect.stringContaining("without the SSL_CERT_FILE") });

  const job = read("/etc/cron.d/acmake");
  const [times] = /^[1-5]?\d \* \* \* \*/m.exec(job);
  expect(job).toContain(`${times} root ${NODE} ${ACMAKE} --batch --state `);
  expect((await quickstart(site, pebble, JOB, { flags })).stdout).toContain("added no second one");
  expect(read("/etc/cron.d/acmake")).toBe(job);

  write(`${state}/desired/a.test`, "");
  const hook = site.recordingHook(`${hooks}/record`);
  const trust = `SSL_CERT_FILE=${(await run("printenv SSL_CERT_FILE")).stdout}`;
  write("/etc/cron.d/acmake", trust + job.replace(times, "@reboot"));
  write("/etc/crontab", "");
  const cron = start("cron -f");
  await cron.until(() => hook.calls("live-updated").length > 0);
  expect(existsSync(`${state}/live/a.test/cert`)).toBe(true);

  await quickstart(site, pebble, JOB);
  expect(site.list("/etc/cron.d")).toEqual(["acmake", "acmake-2"]);
});

test("its own job is rewritten once Node has moved, and a path that no line can hold is refused", async () => {
  forgetJobs();
  const site = createSite();
  await quickstart(site, pebble, JOB);
  write("/etc/cron.d/acmake", read("/etc/cron.d/acmake").replace(NODE, "/opt/old/node"));
  await quickstart(site, pebble, JOB);
  expect(site.list("/etc/cron.d")).toEqual(["acmake"]);
  expect(read("/etc/cron.d/acmake")).toContain(NODE);

  const state = `${site.root}/two\nlines`;
  expect((await quickstart(site, pebble, JOB, { flags: ["--state", state] })).stderr).toContain("control character");
  expect(existsSync(state)).toBe(false);
});

test("without cron it sets up all the rest, and says what is missing", async () => {
  const site = createSite();
  renameSync("/usr/bin/crontab", "/usr/bin/crontab.away");
  cleanUp(() => renameSync("/usr/bin/crontab.away", "/usr/bin/crontab"));
  const result = await quickstart(site, pebble, JOB);
  expect(result).toMatchObject({ status: 1, stderr: expect.stringContaining("cron is not installed") });
  expect(["conf", site.hooks, "/etc/cron.d"].flatMap(site.list)).toEqual(["target", "reload"]);
  expect((await quickstart(site, pebble, { "install-cronjob": undefined })).stderr).toContain("nothing will renew");
});

test("sees acmetool's own cron job and Debian's timer, and adds no second job", async () => {
  forgetJobs();
  const site = createSite();
  const standard = { env: { ACME_STATE_DIR: undefined } };
  const answers = {
    "acme-enter-email": "",
    "acme-agreement:data:text/plain,Do%20what%20thou%20wilt": true,
    "acmetool-quickstart-choose-server": pebble.directory,
    "acmetool-quickstart-choose-method": "listen",
    "acmetool-quickstart-install-cronjob": true,
    "acmetool-quickstart-install-haproxy-script": false,
    "acmetool-quickstart-complete": true,
  };
  await run(`acmetool quickstart --batch --response-file ${write(`${site.root}/answers`, answers)}`);
  const cron = await quickstart(site, pebble, JOB, standard);
  expect(cron.stdout).toContain("Kept the job in /etc/cron.d/acmetool");
  expect(cron.stderr).toContain("runs acmetool itself");
  expect(site.list("/etc/cron.d")).toEqual(["acmetool"]);

  write("/etc/cron.d/acmetool", "0 3 * * * root flock /run/lock/acmetool acmetool --batch\n");
  const bin = scratch();
  symlinkSync(ACMAKE, `${bin}/acmetool`);
  const linked = await quickstart(site, pebble, JOB, { env: { ...standard.env, PATH: `${bin}:/usr/bin` } });
  expect(linked).toMatchObject({ stdout: expect.stringContaining("Kept the job"), stderr: "" });
  rmSync("/etc/cron.d/acmetool");

  const { env } = pretendSystemd();
  await run("systemctl enable --now acmetool.timer", { env });
  write(`${UNITS}/acmetool.timer.d/rare.conf`, "[Timer]\nOnCalendar=\nOnCalendar=Mon\nOnCalendar=Thu\n");
  const timer = await quickstart(site, pebble, JOB, { env: { ...env, ...standard.env } });
  expect(timer.stdout).toMatch(/Kept the job in \S+\/acmetool.timer/);
  expect(timer.stderr).toContain("waits up to 4 days");
  expect(existsSync(`${UNITS}/acmake.timer`)).toBe(false);

  symlinkSync("/dev/null", `${UNITS}/acmetool.timer`);
  await quickstart(site, pebble, JOB, { env: { ...env, ...standard.env } });
  expect(read(`${UNITS}/acmake.service`)).toContain(`--batch --hooks ${site.hooks} reconcile\n`);
});

test("sees a bare acmetool behind a wrapper, and takes no mere mention of it for a job", async () => {
  forgetJobs();
  const jobs = [
    "chronic acmetool",
    "nice -n 19 ionice -c3 /usr/bin/acmetool >/dev/null 2>&1",
    "flock -n /run/lock/renew timeout 1h acmetool --xlog.severity error",
    "LANG=C acmetool > /dev/null",
    "if true; then sudo -u acmetool acmetool; fi",
  ];
  const mentions = [
    "test -x /usr/bin/acmetool",
    "chronic logger -t acmetool",
    "sudo -u acmetool backup",
    "flock /run/lock/acmetool backup",
    "chronic acmetool status",
  ];
  const lines = [...jobs, ...mentions];
  for (const [at, line] of lines.entries()) write(`/etc/cron.d/acmetool${at}`, `0 3 * * * root ${line}\n`);
  const { stdout } = await quickstart(createSite(), pebble, JOB, { env: { ACME_STATE_DIR: undefined } });
  expect(lines.filter((_, at) => stdout.includes(`Kept the job in /etc/cron.d/acmetool${at},`))).toEqual(jobs);
});

test("under systemd it installs a timer and the redirector's unit, which systemd-analyze accepts", async () => {
  forgetJobs();
  const site = createSite();
  const { env, log } = pretendSystemd();
  const answers = { ...JOB, "choose-method": "redirector", "install-redirector-systemd": true };
  const options = { env, flags: ["--state", `${site.root}/${AWKWARD}`] };

  const nginx = await startNginx("server { listen 80; }");
  expect((await quickstart(site, pebble, answers, options)).stdout).toContain("Once nginx has left port 80");
  await nginx.kill();
  expect(await quickstart(site, pebble, answers, options)).toMatchObject({ status: 0, stderr: "" });
  expect((await quickstart(site, pebble, answers, options)).stdout).toMatch(/Kept the job.*Kept the redirector/s);
  expect(read(log).match(/^enable.*/gm)).toEqual([
    "enable --now acmake.timer",
    "enable --now acmake-redirector.service",
  ]);
  expect(site.list("/etc/cron.d")).toEqual([]);

  expect((await site.acmake(["check", ...options.flags], options)).stdout).toContain("acmake.timer: runs every hour\n");

  const units = ["acmake.service", "acmake.timer", "acmake-redirector.service"].map((name) => `${UNITS}/${name}`);
  expect(await run(["systemd-analyze", "verify", ...units])).toMatchObject({ status: 0, stdout: "", stderr: "" });
  // How systemd read the line, in its own quoting. It turns $$ into $ only when it runs the command.
  const dump = await run(["systemd-analyze", "verify", units[0]], { env: { SYSTEMD_LOG_LEVEL: "debug" } });
  const quoted = AWKWARD.replace("$", () => "$$").replace(/["$\\]/g, "\\$&");
  expect(dump.stdout).toContain(`--state "${site.root}/${quoted}" --hooks`);

  const redirector = start(`${/^ExecStart=(.*)/m.exec(read(units[2]))[1]} --xlog.severity=info`);
  await redirector.until(() => redirector.stderr.includes("listening on :80"));
});

test("a timer that is enabled but not running is not taken to renew anything", async () => {
  const [site, host] = [createSite(), await bootSystemd()];
  forgetJobs();
  const options = { wrapper: host.enter };
  await quickstart(site, pebble, JOB, options);
  expect((await site.acmake("check", options)).stdout).toMatch(/ok .*acmake.timer: runs every hour/);

  await host.shell("systemctl stop acmake.timer");
  const stopped = /acmake.timer: is enabled but not running.*\n.*systemctl start acmake.timer\n/;
  const { stdout } = await site.acmake("check", options);
  expect(stdout).toMatch(stopped);
  expect(stdout).not.toContain("runs every hour");
  expect((await quickstart(site, pebble, JOB, options)).stderr).toMatch(stopped);
});

test("a masked timer stays so, and quickstart says why its own has another name", async () => {
  forgetJobs();
  symlinkSync("/dev/null", `${UNITS}/acmake.timer`);
  const { stdout } = await quickstart(createSite(), pebble, JOB, { env: pretendSystemd().env });
  expect(stdout).toContain(`started ${UNITS}/acmake-2.timer, as acmake.timer is masked\n`);
  expect(read(`${UNITS}/acmake.timer`)).toBe("");
});

test("another user gets a line in their crontab, and can reload through sudo", async () => {
  const site = createSite();
  await run("useradd --uid 4242 --user-group operator1");
  await run(`chown -R operator1: ${site.root}`);
  const user = { uid: 4242 };
  const mine = "MAILTO=me\n5 4 * * * backup\n";
  await run("crontab -", { ...user, input: mine });

  expect(await quickstart(site, pebble, JOB, user)).toMatchObject({ status: 0, stderr: "" });
  await run("crontab -", { ...user, input: (await run("crontab -l", user)).stdout.replace(NODE, "/opt/old/node") });
  const again = await quickstart(site, pebble, { ...JOB, "choose-method": "proxy" }, user);
  expect(again.stdout).toMatch(/127.0.0.1:4402.*Reloading a service takes root/s);
  const line = `${NODE} ${ACMAKE} --batch --state ${site.state} --hooks ${site.hooks} reconcile`;
  expect((await run("crontab -l", user)).stdout).toMatch(
    new RegExp(`^${mine.replaceAll("*", "\\*")}#.*\\n\\d+ \\* \\* \\* \\* ${line}\\n$`),
  );
  expect((await quickstart(site, pebble, JOB)).stdout).toContain("Kept the job in /var/spool/cron/crontabs/operator1");

  mkdirSync("/etc/closed");
  const closed = await quickstart(site, pebble, {}, { ...user, flags: ["--hooks=/etc/closed"] });
  expect(closed).toMatchObject({ status: 0, stderr: expect.stringContaining("--hooks DIR") });

  const nginx = await startNginx("server { listen 80; location / { proxy_pass http://127.0.0.1:4402; } }");
  const workers = async () => (await run(`pgrep -P ${nginx.pid}`)).stdout;
  await nginx.until(workers);
  const before = await workers();
  await run(`install -D -o root -m 4755 ${site.hooks}/reload /etc/acme/hooks/reload`);
  cleanUp(() => rmSync("/etc/acme/hooks/reload"));
  write("/etc/sudoers.d/acmake", "operator1 ALL=(root) NOPASSWD: /etc/acme/hooks/reload\n", 0o440);
  expect(await site.acmake("want --batch --hooks=/etc/acme/hooks a.test", user)).toMatchObject({
    status: 0,
    stderr: "",
  });
  await nginx.until(async () => (await workers()) !== before);
});
