// Seven ways for a certificate to lapse in silence. On a host with nginx and a timer, each must end in a renewal that
// nginx presents, or in a mail that names the cause. Each `timer()` stands for a run that cron starts.
import { cpSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { boulder } from "../lab/boulder.ts";
import * as lab from "../lab/index.ts";
import { startPostfix } from "../lab/postfix.ts";
import { filesIn, virtualHost } from "../lab/servers.ts";

await lab.startDns();
const pebble = await lab.startPebble({ env: { PEBBLE_WFE_NONCEREJECT: "0", PEBBLE_AUTHZREUSE: "0" } });
const postfix = await startPostfix();

const PATH = "/.well-known/acme-challenge/";
const ON_CHANGE = '[ "$1" = live-updated ] || exit 42\n';
const QUIET = { status: 0, mails: [] };
const mailOf = (words: RegExp) => [expect.stringMatching(words)];
const OVER = { status: 0, mails: mailOf(/^No longer needs attention/) };

async function host({ schedule = "17 * * * *", ca = pebble } = {}) {
  const shim = await lab.startShim(ca);
  const www = lab.scratch("www");
  const site = lab.createSite(shim, { challenge: { "webroot-paths": [www + PATH] } });
  site.write("conf/alerts", { mail: "root" });
  lab.write("/etc/cron.d/acmake", `${schedule} root ${lab.ACMAKE} --batch --state ${site.state} reconcile\n`);
  await postfix.take();
  const http = `server { listen 80; root ${www}; }\n`;
  return {
    site,
    shim,
    http,
    serve: (directory = "live/a.test") => lab.startNginx(http + virtualHost("443", "a.test", filesIn(site, directory))),
    async timer(faketime?: string) {
      const { status } = await site.acmake("--batch", { faketime });
      return { status, mails: (await postfix.take()).map(({ body }) => body) };
    },
    async expectServed() {
      const { targets } = JSON.parse((await site.acmake("status --json")).stdout);
      expect(targets[0].served).toMatchObject({ servers: [{ state: "live" }] });
      // nginx's old workers may answer for a moment longer.
      await lab.waitFor(async () => (await lab.servedCertificate(443, "a.test")).serial === site.live("a.test").serial);
    },
  };
}

const DUE = { notBefore: "-80d", notAfter: "10d" };

test("a route that works by luck", async () => {
  const { site, serve, timer } = await host();
  const nginx = await lab.startNginx("server { listen 80; return 404; }");
  site.target("a.test");
  expect(await timer()).toEqual({
    status: 0,
    mails: mailOf(/http-01 does not work for a.test.*got 404.*token is in \/\S+www.*does not serve.*quickstart/s),
  });
  await nginx.stop();
  await serve();
  expect(await timer()).toEqual(OVER);
});

test("a server left behind", async () => {
  const { site, serve, timer, expectServed } = await host();
  await site.seed(["a.test"], DUE);
  cpSync(site.path("live/a.test/"), site.path("../copy"), { recursive: true, dereference: true });
  const nginx = await serve("../copy");
  site.hook("reload", `${ON_CHANGE}nginx -s reload 2>/dev/null`);
  expect(await timer()).toEqual({ status: 0, mails: mailOf(/nginx at 127.0.0.1:443 presents a stale certificate/) });
  expect(await timer()).toEqual(QUIET);
  await nginx.stop();
  expect(await timer()).toEqual({
    status: 0,
    mails: mailOf(/^No longer.*does not present the live certificate either/s),
  });
  const again = await serve("../copy");
  expect(await timer()).toMatchObject({ mails: mailOf(/^Needs attention.*stale certificate/s) });
  await again.stop();
  await serve();
  expect(await timer()).toEqual({ status: 0, mails: mailOf(/^No longer.*it now presents the live certificate/s) });
  await expectServed();
});

test("hooks in a chain, a hook's words, and the trace that they leave", async () => {
  const { site, serve, timer, expectServed } = await host();
  await site.seed(["a.test"], DUE);
  const copy = `mkdir -p ${site.root}/copy && cp -L ${site.state}/live/a.test/fullchain ${site.state}/live/a.test/privkey ${site.root}/copy`;
  await lab.run(["sh", "-c", copy]);
  await serve("../copy");
  const fault = lab.write(`${site.root}/fault`, "");
  site.hook(
    "10-copy",
    `${ON_CHANGE}[ ! -e ${fault} ] || { echo cause >&2; echo failed >/dev/stderr; exit 1; }\n${copy}`,
  );
  site.hook("20-reload", `${ON_CHANGE}nginx -s reload 2>/dev/null`);
  expect(await timer()).toEqual({
    status: 1,
    mails: mailOf(/10-copy: live-updated hook exited.*\n +cause\n +failed\n/),
  });
  rmSync(fault);
  expect(await timer()).toEqual(OVER);
  await expectServed();
  expect((await site.acmake("log a.test")).stdout).toMatch(/obtained a certificate.*10-copy.*cause.*20-reload/s);
});

test("a forced renewal that fails leaves a trace", async () => {
  const { site, shim, timer } = await host();
  await site.seed(["a.test"]);
  shim.on("newOrder", lab.problem(400, "rejectedIdentifier"));
  expect(await site.acmake("reconcile --force a.test")).toMatchObject({ status: 1 });
  expect(await timer()).toEqual(QUIET);
  expect((await site.acmake("log a.test")).stdout).toMatch(/rejectedIdentifier.*renewal was forced/s);
});

test("a timer too rare", async () => {
  const { site, serve, timer, expectServed } = await host({ schedule: "17 0,12 * * *" });
  const [old] = await site.seed(["a.test"], { notBefore: "-11.5h", notAfter: "12.5h" });
  await serve();
  site.hook("reload", `${ON_CHANGE}nginx -s reload 2>/dev/null`);
  expect(await timer()).toEqual(QUIET);
  expect(site.live("a.test").id).not.toBe(old);
  await expectServed();
});

test("the CA wants it replaced now, and a limit is in the way", async () => {
  const { site, shim, serve, timer } = await host({ ca: await lab.startPebble({ ari: true }) });
  await site.seed(["a.test"]);
  await serve();
  const limit = shim.on("newOrder", boulder.nameSet(3 * 3600));
  await site.acmake("reconcile --force a.test");
  const past = { suggestedWindow: { start: lab.moment("-2h"), end: lab.moment("-1h") } };
  shim.on("renewalInfo", lab.answer(200, past));
  rmSync(site.path(".acmake/advice.json"), { force: true });
  expect(await timer()).toEqual({ status: 1, mails: mailOf(/the CA wants it replaced now.*too many certificates/s) });
  expect(await timer("1h")).toEqual({ status: 1, mails: [] });
  expect(limit.hits).toBe(1);
});
