import { chmodSync, rmSync, statSync } from "node:fs";
import { expect, test } from "vitest";
import {
  cleanUp,
  createSite,
  NOBODY,
  problem,
  run,
  scratch,
  startDns,
  startPebble,
  startShim,
  write,
} from "../lab/index.ts";
import { startPostfix } from "../lab/postfix.ts";
import { startProxy } from "../lab/proxy.ts";
import { startReceiver } from "../lab/receiver.ts";

await startDns();
const [pebble, postfix] = await Promise.all([startPebble(), startPostfix()]);

const BROKEN = "satisfy: [";
const DEBUG = "--xlog.severity=debug";
/** As under cron. */
const env = { PATH: "/usr/bin:/bin" };

const short = (title) => title.replace("acmake on lab: ", "");
const mailed = async () => (await postfix.take()).map(({ subject }) => short(subject));
const documents = (receiver) => receiver.take().map(({ body }) => JSON.parse(body));
const posted = (receiver) => documents(receiver).map(({ title }) => short(title));
const attention = async (site, options) => JSON.parse((await site.acmake("status --json", options)).stdout).attention;
const modeOf = (site, file) => statSync(site.path(file)).mode & 0o777;

/** With a.test and b.test, which are not due. */
async function siteWith(alerts) {
  const site = createSite(pebble);
  await site.seed(["a.test", "b.test"], { notBefore: "-1d", notAfter: "89d" });
  if (alerts) site.write("conf/alerts", alerts);
  return site;
}

/** Has the CA refuse each order in these words, until the rule is removed. */
const refuseOrders = (shim, detail) => shim.on("newOrder", problem(400, "rejectedIdentifier", { detail }));

async function expectNoSecret(site, ...results) {
  expect(results.map(({ stdout, stderr }) => stdout + stderr).join("")).not.toMatch(/secret-/i);
  expect(await run(["grep", "-ril", "secret-", site.path(".acmake")])).toMatchObject({ status: 1, stdout: "" });
}

test("a renewal that fails is told once, then daily, and once more when it has worked", async () => {
  const [shim, webhook, heartbeat] = await Promise.all([
    startShim(pebble),
    startReceiver({ tls: true }),
    startReceiver(),
  ]);
  const site = createSite(shim);
  await site.seed(["a.test"], { notBefore: "-80d", notAfter: "10d" });
  const urlFile = write(`${site.root}/url`, `\ufeff${webhook.url}\r\n`, 0o600);
  site.write("conf/alerts", {
    mail: "ops@a.test",
    webhook: { "url-file": urlFile },
    heartbeat: { url: heartbeat.url },
  });
  const refusal = refuseOrders(shim, "policy forbids it");

  const first = await site.acmake(`--batch ${DEBUG}`, { env });
  expect(first.status).toBe(1);
  expect(first.stderr).toContain("conf/alerts: sent by mail: acmake on lab: desired/a.test needs attention");
  const [mail, ...more] = await postfix.take();
  expect([mail.recipient, mail.subject, more]).toEqual([
    "ops@a.test",
    "acmake on lab: desired/a.test needs attention",
    [],
  ]);
  expect(mail.raw).toMatch(/^Auto-Submitted: auto-generated$/m);
  expect(mail.body).toMatch(
    /desired\/a.test: .*policy forbids it.*has 10 days left.*hint: .*From acmake on lab.* --state \//s,
  );
  const when = expect.stringMatching(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/);
  expect(documents(webhook)).toEqual([
    {
      ...{
        event: "new",
        host: "lab",
        stateDir: site.state,
        time: when,
        title: mail.subject,
        body: mail.body,
        omitted: 0,
      },
      items: [
        {
          ...{ state: "new", kind: "renewal", severity: "error", code: "refused", since: when, notAfter: when },
          ...{ target: "desired/a.test", subject: "desired/a.test", details: expect.any(Array) },
          ...{ message: expect.stringContaining("policy forbids it"), hint: expect.any(String) },
        },
      ],
    },
  ]);

  refusal.remove();
  const second = refuseOrders(shim, "other words");
  const reminder = ["desired/a.test still needs attention"];
  for (const [faketime, expected] of [
    ["23h", []],
    ["23.9h", reminder],
    ["30h", []],
    // The clock was wrong, and is put back.
    ["-1d", reminder],
  ]) {
    await site.acmake("--batch", { faketime });
    expect([await mailed(), posted(webhook)], faketime).toEqual([expected, expected]);
  }
  expect(heartbeat.take()).toEqual([]);

  second.remove();
  const last = await site.acmake(`reconcile ${DEBUG}`);
  expect(last.status).toBe(0);
  expect(await postfix.take()).toMatchObject([
    {
      subject: expect.stringContaining("no longer needs"),
      body: expect.stringMatching(/was: .*has \d{2,} days left/s),
    },
  ]);
  expect(documents(webhook)).toMatchObject([{ event: "over" }]);
  expect(heartbeat.take()).toMatchObject([{ method: "GET", url: "/secret-path?token=secret-query" }]);

  const files = ["conf", ".acmake/alerts.json", ".acmake/cache"];
  await site.acmake("--batch");
  const before = site.fingerprint(...files);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stdout: "", stderr: "" });
  expect(await site.acmake("reconcile --batch a.test")).toMatchObject({ status: 0, stderr: "" });
  expect(site.fingerprint(...files)).toEqual(before);
  expect([await mailed(), posted(webhook), heartbeat.take().length]).toEqual([[], [], 2]);
  await expectNoSecret(site, first, last);
});

test("a run over some targets ends only what it has looked at, and a removed target is not said to be renewed", async () => {
  const site = await siteWith({ mail: "root" });
  await site.seed(["c.test"], { live: false });
  site.hook("reload", '[ "$1" = live-updated ] || exit 42\necho "what the hook wrote" >&2; exit 1');
  site.write("desired/b.test", BROKEN);
  await site.acmake("--batch");
  const [mail] = await postfix.take();
  expect(short(mail.subject)).toBe("desired/b.test, hooks need attention");
  expect(mail.body).toMatch(/desired\/b.test:1: not valid YAML.*89 days left.*what the hook wrote/s);
  expect(site.read(".acmake/alerts.json")).not.toContain("what the hook wrote");

  rmSync(site.path("desired/b.test"));
  await site.acmake("reconcile --batch a.test", { faketime: "2d" });
  expect(await mailed()).toEqual([]);

  site.hook("reload", "exit 0");
  await site.acmake("reconcile --batch c.test");
  expect(await mailed()).toEqual(["hooks no longer needs attention"]);
  await site.acmake("--batch");
  const [over] = await postfix.take();
  expect(over.body).toContain("the target was removed");
  expect(over.body).not.toContain("certificate");
});

test("a way that fails is on the list, the other hears of it, and it catches up when it works", async () => {
  const webhook = await startReceiver();
  const site = await siteWith({ mail: "root", webhook: { url: webhook.url } });
  const { answer } = webhook;
  webhook.answer = (response, { url }) => response.writeHead(404).end(`no such hook: ${url}`);
  site.write("desired/a.test", BROKEN);

  const first = await site.acmake(`--batch ${DEBUG}`);
  const failure = "the last alert by webhook could not be sent: the server answered 404";
  expect(first.stderr).toContain(`warning: conf/alerts: ${failure}`);
  expect((await mailed()).sort()).toEqual(["conf/alerts needs attention", "desired/a.test needs attention"]);

  site.target("a.test");
  const second = await site.acmake("--batch");
  expect([second.status, second.stderr.split(failure).length]).toEqual([0, 2]);
  await site.acmake("--batch");
  expect(await mailed()).toEqual(["desired/a.test no longer needs attention"]);
  const listed = await attention(site);
  expect(listed).toMatchObject([{ kind: "alerts", severity: "warning", message: failure }]);
  expect([modeOf(site, "conf/alerts"), await attention(site, { uid: NOBODY })]).toEqual([0o640, listed]);
  await expectNoSecret(site, first, second);

  // Now the mail fails instead.
  webhook.answer = answer;
  const bin = scratch("bin");
  write(`${bin}/sendmail`, "#!/bin/sh\necho 'queue is full' >&2; exit 75", 0o755);
  const third = await site.acmake("--batch", { env: { PATH: bin } });
  expect(third).toMatchObject({ status: 0, stderr: expect.stringMatching(/exited with status 75\n {2}queue is full/) });
  expect(posted(webhook)).toEqual(["desired/a.test no longer needs attention"]);
  await site.acmake("--batch", { env: { PATH: bin } });
  expect(documents(webhook)).toMatchObject([{ items: [{ message: expect.stringContaining("by mail") }] }]);

  site.write("conf/alerts", { webhook: { url: webhook.url } });
  expect(await attention(site)).toEqual([]);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect([posted(webhook), await mailed()]).toEqual([["conf/alerts no longer needs attention"], []]);
  expect(JSON.parse(site.read(".acmake/alerts.json"))).toEqual({});
});

test("a service that is down, silent, untrusted or moved is named without its URL, and stops no renewal", async () => {
  const [silent, moved, secure, proxy] = await Promise.all([
    startReceiver(),
    startReceiver(),
    startReceiver({ tls: true }),
    startProxy(),
  ]);
  silent.answer = () => {};
  moved.answer = (response) => response.writeHead(302, { location: "http://secret-host.test:1/" }).end();
  const viaProxy = { HTTPS_PROXY: `127.0.0.1:${proxy.port}` };
  const cases = [
    ["http://secret-user:secret-password@localhost:1/secret-path", {}, /connection refused/],
    [silent.url, {}, /no whole reply within 10 seconds/],
    [moved.url, {}, /webhook: the server answered 302.*heartbeat: cannot reach the server/s],
    [secure.url, { SSL_CERT_FILE: undefined }, /cannot trust the server: UNABLE_TO/],
    [secure.url.replace("localhost", "secret-host.test"), viaProxy, /through the proxy .*ALTNAME/],
  ];
  const tests = cases.map(async ([url, env, cause]) => {
    const site = await siteWith({ webhook: { url }, heartbeat: { url: url === silent.url ? moved.url : url } });
    const result = await site.acmake(`test-alert ${DEBUG}`, { env });
    expect(result).toMatchObject({ status: 1, stdout: "", stderr: expect.stringMatching(cause) });
    expect(result.stderr).not.toMatch(/secret-|localhost/);
  });

  const site = createSite(pebble);
  site.target("new.test");
  site.write("conf/alerts", { heartbeat: { url: cases[0][0] } });
  const renewal = await site.acmake("--batch");
  expect(renewal).toMatchObject({ status: 0, stderr: expect.stringContaining("heartbeat could not be fetched") });
  expect([site.live("new.test").names, await attention(site)]).toEqual([["new.test"], []]);
  await Promise.all([...tests, expectNoSecret(site, renewal)]);
});

test("test-alert tries each way, through a proxy too, changes nothing, and hides no trouble", async () => {
  const [webhook, heartbeat, proxy] = await Promise.all([startReceiver(), startReceiver(), startProxy()]);
  const site = await siteWith();
  expect(await site.acmake("test-alert")).toMatchObject({ status: 1, stderr: expect.stringContaining("no way") });

  const url = webhook.url.replace("localhost", "me:p%40ss@hooks.test");
  site.write("conf/alerts", {
    mail: ["root", "o'neil+certs@a.test"],
    webhook: { url },
    heartbeat: { url: heartbeat.url },
  });
  const options = { env: { ...env, HTTP_PROXY: `127.0.0.1:${proxy.port}`, NO_PROXY: "localhost" } };
  const before = site.fingerprint(".");
  const stdout = "mail: handed to sendmail; see that it arrives\nwebhook: sent\nheartbeat: fetched\n";
  expect(await site.acmake("test-alert", options)).toMatchObject({ status: 0, stdout, stderr: "" });
  expect(site.fingerprint(".")).toEqual(before);
  expect((await postfix.take()).map(({ recipient }) => recipient).sort()).toEqual([
    "o'neil+certs@a.test",
    "root@lab.test",
  ]);
  expect(webhook.take()).toMatchObject([
    { headers: { authorization: `Basic ${btoa("me:p@ss")}` }, body: expect.stringContaining('"event":"test"') },
  ]);
  expect(heartbeat.take()).toHaveLength(1);

  site.write("desired/a.test", BROKEN);
  const wrapper = ["unshare", "-m", "sh", "-c", 'mount -t tmpfs none /usr/sbin && exec "$@"', "sh"];
  expect(await site.acmake("test-alert", { ...options, wrapper })).toMatchObject({
    status: 1,
    stdout: "webhook: sent\n",
    stderr: expect.stringMatching(/mail: this machine has no sendmail.*heartbeat: not fetched/s),
  });
  expect(heartbeat.take()).toEqual([]);
});

test("a broken conf/alerts is an error with its cause, for any user; renewals and the other ways go on", async () => {
  const site = createSite(pebble);
  const hidden = scratch("private");
  chmodSync(hidden, 0o700);
  site.target("new.test");
  site.write("conf/perm", "conf 0644 0755\n");
  site.write("conf/alerts", `mail: root\nwebhook: {url-file: ${hidden}/url}\n`);
  const first = await site.acmake("--batch");
  expect(first).toMatchObject({ status: 1, stderr: expect.stringContaining(`${hidden}/url: no such file`) });
  expect(site.live("new.test").names).toEqual(["new.test"]);
  expect(await mailed()).toEqual([`${hidden}/url needs attention`]);
  expect(await attention(site, { uid: NOBODY })).toEqual(await attention(site));
  expect(modeOf(site, "conf/alerts")).toBe(0o644);

  for (const [contents, cause] of [
    ["\n", "the file is empty"],
    ["hooks.test/secret-path", "holds no http or https URL"],
  ]) {
    write(`${hidden}/url`, contents, 0o600);
    expect(await attention(site)).toMatchObject([
      { kind: "alerts", severity: "error", message: expect.stringContaining(cause) },
    ]);
  }

  site.write("conf/alerts", 'mail: root\nwebhook: {url: "https://secret-host.test/secret-path}\n');
  const second = await site.acmake(`--batch ${DEBUG}`);
  expect(second).toMatchObject({ status: 1, stderr: expect.stringContaining("conf/alerts:2: not valid YAML") });
  expect(modeOf(site, "conf/alerts")).toBe(0o640);
  const check = await site.acmake("status --check --batch", { uid: NOBODY });
  expect(check).toMatchObject({ status: 1, stderr: expect.stringContaining("conf/alerts:2: not valid YAML") });
  await expectNoSecret(site, first, second, check);

  const webhook = await startReceiver();
  site.write("conf/alerts", { mail: "root", webhook: { "url-file": write(`${hidden}/url`, webhook.url, 0o644) } });
  const third = await site.acmake("--batch");
  expect(third).toMatchObject({ status: 0, stderr: expect.stringContaining("other users can read the URL") });
  expect(await mailed()).toEqual([expect.stringContaining("no longer need attention")]);
  expect(await site.acmake("status --check --batch", { uid: NOBODY })).toMatchObject({ status: 0, stderr: "" });
});

test("a conf/alerts that the user who renews may not read is an error", async () => {
  const site = await siteWith();
  await run(`chown -R ${NOBODY}:${NOBODY} ${site.state}`);
  site.write("conf/alerts", { mail: "root" }, 0o600);
  for (const command of ["--batch", "status --check --batch", "test-alert"]) {
    const stderr = expect.stringContaining("conf/alerts: permission denied");
    expect(await site.acmake(command, { uid: NOBODY }), command).toMatchObject({ status: 1, stderr });
  }
});

test("a file's name and a CA's words stay text in mail, Slack and ntfy", async () => {
  const [shim, webhook] = await Promise.all([startShim(pebble), startReceiver()]);
  const site = createSite(shim);
  const name = "ü𝄞 <!here> =?x?= \nBcc: other@a.test";
  const words = `<!channel> & <https://a.test|click> *größer* =41 ${"é".repeat(420)}`;
  site.target(name, ["a.test"]);
  refuseOrders(shim, words);
  const title = `acmake on lab: desired/${name.replace("\n", "\\u000a")} needs attention`;

  site.write("conf/alerts", { mail: "root", webhook: { url: webhook.url, format: "slack" } });
  await site.acmake("--batch");
  const mails = await postfix.take();
  expect(mails).toMatchObject([{ recipient: "root@lab.test", subject: title }]);
  expect(mails[0].body.replaceAll("\n", "")).toContain(words);
  expect(mails[0].raw).toMatch(/^(?:[\t -~]{1,78}\n)+\n/);
  for (const line of mails[0].raw.split("\n")) expect(Buffer.byteLength(line)).toBeLessThanOrEqual(998);
  expect(mails[0].raw).not.toMatch(/^Bcc/m);
  const [slack] = documents(webhook);
  expect(JSON.stringify(slack)).not.toMatch(/[<>]/);
  expect(slack).toMatchObject({ mrkdwn: false, blocks: Array(2).fill({ text: { type: "plain_text", emoji: false } }) });
  expect(slack.blocks[1].text.text).toContain("&lt;!channel&gt; &amp; &lt;https://a.test|click&gt; *größer*");

  site.write("conf/alerts", { webhook: { url: webhook.url, format: "ntfy" } });
  rmSync(site.path(".acmake/alerts.json"));
  await site.acmake("--batch");
  const [{ headers, body }] = webhook.take();
  const decoded = headers.title.split(" ").map((word) => Buffer.from(word.slice(10, -2), "base64").toString());
  expect([decoded.join(""), headers.priority, body]).toEqual([title, "high", expect.stringContaining(words)]);
});

test("a thousand targets share one short message", async () => {
  const webhook = await startReceiver();
  const site = await siteWith({ mail: "root", webhook: { url: webhook.url } });
  for (let n = 0; n < 1000; n++) site.write(`desired/site${n}.test`, BROKEN);
  await site.acmake("--batch");
  const mails = await postfix.take();
  expect(mails).toMatchObject([{ subject: expect.stringContaining("and 998 more need attention") }]);
  expect(mails[0].body).toMatch(/not valid YAML.*And 999 more of this kind/s);
  expect(mails[0].body.length).toBeLessThan(1000);
  expect(documents(webhook)).toMatchObject([{ items: { length: 100 }, omitted: 900 }]);
});

test("the alert about a full or read-only disk goes out", async () => {
  const webhook = await startReceiver();
  const site = createSite();
  await run(`mount -t tmpfs -o size=256k,mode=755 none ${site.state}`);
  cleanUp(() => run(`umount ${site.state}`));
  site.configure({ provider: pebble.directory });
  site.write("conf/alerts", { mail: "root", webhook: { url: webhook.url } });
  await site.acmake("--batch");
  site.target("a.test");
  await run(`dd if=/dev/zero of=${site.state}/filler`);

  expect(await site.acmake("--batch", { env: { TMPDIR: site.state } })).toMatchObject({ status: 1 });
  const alerts = [{ body: expect.stringContaining("no space left on device") }];
  expect([await postfix.take(), webhook.take()]).toMatchObject([alerts, alerts]);

  await run(`mount -o remount,ro ${site.state}`);
  const refused = { status: 1, stderr: expect.stringContaining("read-only file system") };
  for (const command of ["--batch", "reconcile", "reconcile --batch a.test"]) {
    expect(await site.acmake(command)).toMatchObject(refused);
  }
  const once = [{ body: expect.stringMatching(/read-only file system.*nothing is renewed/s) }];
  expect([await postfix.take(), webhook.take()]).toMatchObject([once, once]);
});
