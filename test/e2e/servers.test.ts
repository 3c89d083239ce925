// Real servers that are left with an old certificate, and then reloaded.
import { cpSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { RELOAD_APACHE, startApache } from "../lab/apache.ts";
import { startDovecot } from "../lab/dovecot.ts";
import { RELOAD_HAPROXY, startHaproxy } from "../lab/haproxy.ts";
import {
  cleanUp,
  createSite,
  NOBODY,
  run,
  servedCertificate,
  startDns,
  startNginx,
  startPebble,
  waitFor,
  write,
} from "../lab/index.ts";
import { byFile, documentOf } from "../lab/json.ts";
import { startPostfix } from "../lab/postfix.ts";
import { filesIn, virtualHost } from "../lab/servers.ts";

await startDns();
const pebble = await startPebble({ keyAlgorithm: "rsa" });

const DUE = { notBefore: "-80d", notAfter: "10d" };
const SILENT = { status: 0, stdout: "", stderr: "" };

const onUpdate = (site, body) => site.hook("reload", `[ "$1" = live-updated ] || exit 42\n${body}`);
const attention = async (site, options) => documentOf("status", await site.acmake("status --json", options)).attention;
const served = async (site) => byFile("served", documentOf("status", await site.acmake("status --json")));
const named = (items) => items.map(({ message }) => /^\S+ at \S+/.exec(message)[0]).sort();
const presents = (site, name, port, host = "127.0.0.1") =>
  waitFor(async () => (await servedCertificate(port, name, { host })).serial === site.live(name).serial);

test("nginx, Apache, HAProxy, Postfix and Dovecot are each named while stale, and no longer once reloaded", async () => {
  const site = createSite(pebble);
  await site.seed([["www.test", "mail.test"]], DUE);
  const combined = `${site.root}/combined.pem`;
  const target = {
    satisfy: { names: ["www.test", "mail.test"] },
    install: { path: combined, contents: "privkey fullchain" },
  };
  site.write("desired/www.test", target);
  const live = filesIn(site, "live/www.test");
  write(combined, site.read(live.privkey) + site.read(live.fullchain), 0o600);
  await startNginx(virtualHost(["443", "[::]:443"], "www.test", live));
  await startApache(`Listen 127.0.0.2:8443
    <VirtualHost *:8443>
      ServerName www.test
      SSLEngine on
      SSLCertificateFile ${live.fullchain}
      SSLCertificateKeyFile ${live.privkey}
    </VirtualHost>`);
  await startHaproxy(`frontend web\nbind [::1]:8443 ssl crt ${combined}`);
  const postfix = await startPostfix({
    // Each process reads the files as it starts, so there is to be one, which lasts.
    default_process_limit: "1",
    max_idle: "1h",
    max_use: "1000",
    smtpd_tls_security_level: "may",
    smtpd_tls_chain_files: `${live.privkey} ${live.fullchain}`,
  });
  const dovecot = await startDovecot(`ssl_cert = <${live.fullchain}\nssl_key = <${live.privkey}`);
  expect(await site.acmake("check")).toMatchObject({
    stdout: expect.stringContaining("127.0.0.1:25 presents the live"),
  });

  const old = site.live("www.test");
  const renewal = await site.acmake("--batch");
  expect(site.live("www.test").serial).not.toBe(old.serial);
  expect(renewal).toMatchObject({ status: 0 });
  const expiry = old.notAfter.toISOString().slice(0, 16).replace("T", " ");
  expect(renewal.stderr).toContain(
    `desired/www.test: nginx at 127.0.0.1:443 presents a stale certificate for www.test, which expires ${expiry} UTC`,
  );
  expect(renewal.stderr).toContain(
    `reload haproxy; if that changes nothing, see its log, and that it reads live/www.test/fullchain and privkey (or ${combined})`,
  );
  const items = await attention(site, { uid: NOBODY });
  expect(named(items)).toEqual([
    "apache2 at 127.0.0.2:8443",
    "dovecot at 127.0.0.1:110",
    "dovecot at 127.0.0.1:143",
    "dovecot at 127.0.0.1:993",
    "dovecot at 127.0.0.1:995",
    "haproxy at [::1]:8443",
    "nginx at 127.0.0.1:443",
    "postfix at 127.0.0.1:25",
  ]);
  expect(items.find(({ message }) => message.startsWith("nginx"))).toMatchObject({
    kind: "server",
    severity: "warning",
    target: "desired/www.test",
    details: [expect.stringContaining(old.serial), "it does the same at [::1]:443"],
  });
  expect(await site.acmake("status --check")).toMatchObject({ status: 1 });

  // Listed, they are errors. status knows that before the next look.
  const verify = ["127.0.0.1:443", { address: "localhost:25", starttls: "smtp" }, "127.0.0.1:143", "127.0.0.1:995"];
  site.write("desired/www.test", { ...target, verify });
  expect((await attention(site)).map(({ severity }) => severity)).toEqual(["error", "error", "error"]);
  const listed = documentOf("reconcile", await site.acmake("reconcile --json"));
  expect(named(listed.errors)).toEqual([
    "dovecot at 127.0.0.1:143",
    "dovecot at 127.0.0.1:995",
    "nginx at 127.0.0.1:443",
    "postfix at localhost:25",
  ]);
  expect(listed.errors[0].code).toBe("not-served");
  expect(listed.targets[0].served.servers[0]).toMatchObject({
    address: "127.0.0.1:443",
    listed: true,
    state: "stale",
    program: "nginx",
    certificate: { serial: old.serial },
  });
  const before = site.fingerprint(".");
  expect(await site.acmake("check")).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/failed +server: nginx at/),
  });
  expect(site.fingerprint(".")).toEqual(before);

  await run(["sh", "-ec", `nginx -s reload; ${RELOAD_APACHE}; ${RELOAD_HAPROXY}; doveadm reload`]);
  await postfix.reload();
  for (const [port, host] of [[443], [8443, "127.0.0.2"], [8443, "::1"], [993], [995]]) {
    await presents(site, "www.test", port, host);
  }
  await waitFor(async () => (await site.acmake("--batch")).status === 0);
  site.write("desired/www.test", target);
  await waitFor(async () => (await site.acmake("--batch")).stderr === "");
  expect(await site.acmake("status --check")).toMatchObject({ status: 0 });
  const { servers } = (await served(site))["www.test"];
  expect(servers.map(({ address, state }) => `${state} ${address.split(":").at(-1)}`).sort()).toEqual(
    [110, 143, 25, 443, 8443, 993, 995].map((port) => `live ${port}`),
  );
  // Dovecot says "by logging out" of a client that said goodbye, and "Connection closed" of one that vanished.
  expect(dovecot.log()).toMatch(/imap-login.*logging out.*TLS/);
  expect(dovecot.log()).toMatch(/pop3-login.*logging out.*TLS/);
});

test("an old copy, a file that is bind-mounted, and a reload that fails and exits 0 are all caught", async () => {
  const site = createSite(pebble);
  await site.seed(["copy.test", "mounted.test", "good.test"], DUE);
  const inRoot = (directory) => filesIn(site, `${site.root}/${directory}`);
  cpSync(site.path("live/copy.test"), `${site.root}/copy`, { recursive: true, dereference: true });
  for (const [file, path] of Object.entries(inRoot("container"))) {
    await run(["mount", "--bind", site.path(`live/mounted.test/${file}`), write(path, "")]);
    cleanUp(() => run(["umount", path]));
  }
  const included = write(`${site.root}/included.conf`, "");
  await startNginx(
    virtualHost("443", "good.test", filesIn(site, "live/good.test")) +
      virtualHost("443", "copy.test", inRoot("copy")) +
      virtualHost("443", "mounted.test", inRoot("container")) +
      `include ${included};`,
  );
  onUpdate(site, "nginx -s reload");
  const blamed = async () => (await attention(site)).map(({ target }) => target).sort();

  const renewal = await site.acmake("--batch");
  expect(renewal).toMatchObject({
    status: 0,
    stderr: expect.stringContaining(
      "hint: reload nginx; if that changes nothing, see its log, and that it reads live/",
    ),
  });
  expect(await blamed()).toEqual(["desired/copy.test", "desired/mounted.test"]);

  // Only the master finds that it cannot have the port, after the command has sent its signal.
  write(included, "server { listen 192.0.2.1:81; }");
  const forced = await site.acmake("reconcile --force good.test");
  expect(forced).toMatchObject({
    status: 0,
    stderr: expect.stringContaining("desired/good.test: nginx at 127.0.0.1:443"),
  });
  expect(forced.stderr).not.toContain("copy.test");
  expect(await blamed()).toEqual(["desired/copy.test", "desired/good.test", "desired/mounted.test"]);

  // What cull has removed is stale by its date, and a target that turns the look off is let be at once.
  write(included, "");
  await run("nginx -s reload");
  await presents(site, "good.test", 443);
  const { certificate } = (await served(site))["copy.test"].servers[0];
  rmSync(site.path(`certs/${certificate.id}`), { recursive: true });
  site.write("desired/mounted.test", "verify: []");
  expect(await blamed()).toEqual(["desired/copy.test", "desired/good.test"]);
  await waitFor(async () => !(await site.acmake("--batch")).stderr.includes("good.test"));
  expect(await attention(site)).toMatchObject([
    {
      target: "desired/copy.test",
      details: [expect.stringContaining("not in certs/: it is for copy.test, from Seed Root")],
    },
  ]);
});

test("a slow reload draws nothing, also when a hook that had failed is called again", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"], DUE);
  site.write("desired/a.test", { verify: "127.0.0.1:443" });
  await startNginx(virtualHost("443", "a.test", filesIn(site, "live/a.test")));
  const slowly = "setsid sh -c 'sleep 2; nginx -s reload' </dev/null >/dev/null 2>&1 &\nsleep 0.2";
  onUpdate(site, slowly);
  expect(await site.acmake("--batch")).toMatchObject(SILENT);
  expect((await served(site))["a.test"]).toMatchObject({ complete: true, servers: [{ state: "live" }] });

  onUpdate(site, "exit 1");
  const failed = await site.acmake("reconcile --force a.test");
  expect(failed).toMatchObject({ status: 1, stderr: expect.stringContaining("presents a stale certificate") });
  onUpdate(site, slowly);
  expect(await site.acmake("--batch")).toMatchObject(SILENT);
});

test("hooks that run for a new copy alone bring a look", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  const [old] = await site.seed(["a.test"], { ...DUE, live: false });
  const nginx = await startNginx(virtualHost("443", "a.test", filesIn(site, "live/a.test")));
  onUpdate(site, "nginx -s reload");
  expect(await site.acmake("--batch")).toMatchObject(SILENT);
  await nginx.kill();
  await startNginx(virtualHost("443", "a.test", filesIn(site, `certs/${old}`)));
  expect(await site.acmake("--batch")).toMatchObject(SILENT);
  site.write("desired/a.test", { install: { path: `${site.root}/copy`, contents: "fullchain" } });
  expect((await site.acmake("--batch")).stderr).toContain("nginx at 127.0.0.1:443 presents a stale");
  const { targets } = documentOf("check", await site.acmake("check --json"));
  expect(targets[0].served.servers).toMatchObject([{ state: "stale" }]);
});

test("a run that is killed between its hooks and its look leaves the look due", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  await startNginx(virtualHost("443", "a.test", filesIn(site, "live/a.test")));
  expect(await site.acmake("--batch")).toMatchObject(SILENT);
  const hook = site.recordingHook();
  const renewal = site.start("reconcile --force a.test");
  await renewal.until(() => hook.calls().length > 0 && !site.read(".acmake/notifications.json").includes("a.test"));
  await renewal.kill("SIGKILL");
  expect((await served(site))["a.test"]).toMatchObject({ complete: false, servers: [] });
  expect(await site.acmake("--batch")).toMatchObject({ stderr: expect.stringContaining("nginx at 127.0.0.1:443") });
});
