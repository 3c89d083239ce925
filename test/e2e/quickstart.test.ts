import { chmodSync, readFileSync, renameSync, statSync } from "node:fs";
import { expect, test } from "vitest";
import { parse } from "yaml";
import {
  CHECKOUT,
  createSite,
  isListening,
  NOBODY,
  PEBBLE_TERMS,
  run,
  scratch,
  start,
  startDns,
  startNginx,
  startPebble,
  startShim,
  write,
} from "../lab/index.ts";
import { forgetJobs, quickstart } from "../lab/quickstart.ts";
import { openShell } from "../lab/shell.ts";

const dns = await startDns();
const pebble = await startPebble();

const request = (site) => parse(site.read("conf/target")).request;
const shipped = (name) => readFileSync(`${CHECKOUT}/hooks/${name}`, "utf8");
const linesFor = (server, { stdout }) => new RegExp(`For ${server},[^:]*:\\n\\n((?: {4}.*\\n)+)`).exec(stdout)[1];

/** Answers each question of `quickstart --expert` with the keys that follow it, and returns the final screen. */
async function wizard(site, lastKey, ...afterwards) {
  const shell = await openShell(
    `acmake --state ${site.state} --hooks ${site.hooks} quickstart --expert; echo "[exit $?]"; cat`,
  );
  for (const [question, ...keys] of [
    ["Which certificate authority?", "Up", "Enter"],
    ["The URL of its directory", pebble.directory, "Enter"],
    ["terms of service", "y"],
    ["Email address", "nonsense", "Enter"],
    ["must be one email address", "@a.test", "Enter"],
    ["Port 80 is held by nginx", "Enter"],
    ["Which directory", "Enter"],
    ["Which type of key", "Down", "Enter"],
    ["Which curve", "Enter"],
    ["in one file too", "n"],
    ["PKCS #12", "n"],
    ["to front ends", "n"],
    ["Install a cron job", "Enter"],
    ["Send mail to nonsense@a.test", "Enter"],
    ["To which address", lastKey],
    ...afterwards,
  ]) {
    await shell.shows(question);
    await shell.press(...keys);
  }
  return shell.shows(/\[exit \d/);
}

test("in a terminal, Ctrl-C at the last question about settings changes nothing, and a second try sets everything up", async () => {
  forgetJobs();
  const site = createSite();
  await startNginx("server { listen 80; }");

  expect(await wizard(site, "C-c")).toContain("[exit 1]");
  expect([site.state, site.hooks, "/etc/cron.d"].flatMap(site.list)).toEqual([]);

  const screen = await wizard(site, "Enter", ["Test it now?", "n"]);
  expect(screen).toMatch(/For nginx.*alias "\/var\/run\/acme\/acme-challenge\/";.*Not done yet.*\[exit 0]/s);
  expect(screen).not.toMatch(/Apache|Warning/);
  expect(request(site)).toEqual({
    provider: pebble.directory,
    account: { "agree-terms": true, email: "nonsense@a.test" },
    challenge: { "webroot-paths": ["/var/run/acme/acme-challenge"] },
    key: { type: "ecdsa", "ecdsa-curve": "nistp256" },
  });
  expect([site.hooks, "/etc/cron.d"].flatMap(site.list)).toEqual(["reload", "acmake"]);
  expect(site.list("accounts")).toHaveLength(1);
  expect(site.read("conf/alerts")).toBe("mail: nonsense@a.test\n");
});

test("it offers mail where there is a sendmail, only writes what was asked for, and keeps a conf/alerts", async () => {
  const site = createSite(pebble);
  const address = (answer) => ({ "acmake-quickstart-alert-address": answer });
  for (const answers of [{}, address(""), { "acmake-quickstart-send-alerts": false }]) {
    expect(await quickstart(site, pebble, answers)).toMatchObject({ status: 0, stderr: "" });
  }
  expect((await quickstart(site, pebble, address("-oQ/tmp"))).stderr).toContain("must be plain addresses");
  const wrapper = ["unshare", "-m", "sh", "-c", 'mount -t tmpfs none /usr/sbin && exec "$@"', "sh"];
  const input = "\n\nn\nn\ny\n\n";
  expect((await site.acmake("quickstart --stdio", { input, wrapper })).stderr).not.toContain("Send mail");
  expect(site.exists("conf/alerts")).toBe(false);

  const written = await quickstart(site, pebble, address("root, ops@a.test"));
  expect(written.stdout).toMatch(/Wrote \S+conf\/alerts.*acmake .*test-alert/s);
  expect((await site.acmake("quickstart --stdio", { input })).stderr).not.toContain("Send mail");
  expect(await quickstart(site, pebble, address("other@a.test"))).toMatchObject({ status: 0, stderr: "" });
  expect(parse(site.read("conf/alerts"))).toEqual({ mail: ["root", "ops@a.test"] });
});

test("--stdio --expert asks line by line, and a second run keeps every answer", async () => {
  const site = createSite();
  const input = ["url", pebble.directory, "y", "", "", "rsa", "1024", "3072", "n", "y", "y", "n", ""].join("\n");
  const first = await site.acmake("quickstart --stdio --expert", { input });

  expect(first.status).toBe(0);
  expect(first.stderr).toMatch(/Port 80 is free.*Number \[5]/s);
  expect(request(site).key).toEqual({ type: "rsa", "rsa-size": 3072 });
  expect(site.list(site.hooks)).toEqual(["pkcs12", "reload", "remote"]);
  for (const name of site.list(site.hooks)) expect(site.read(`${site.hooks}/${name}`)).toBe(shipped(name));

  const before = site.fingerprint("conf", "accounts", site.hooks);
  const second = await site.acmake("quickstart --stdio --expert", { input: "\n\n\n\nn\nn\n" });
  expect(second.status).toBe(0);
  expect(second.stderr).not.toContain("terms");
  expect(site.fingerprint("conf", "accounts", site.hooks)).toEqual(before);
});

test("the printed lines for nginx and HAProxy get a certificate, by each method", async () => {
  await dns.a("haproxy.test", "127.0.0.2");
  for (const method of ["webroot", "proxy", "stateless"]) {
    const site = createSite();
    const result = await quickstart(site, pebble, { "choose-method": method, "webroot-path": `${site.root}/my root/` });
    expect(result).toMatchObject({ status: 0, stderr: "" });
    expect(result.stdout).toMatch(/For Apache.*Not done yet: the method is untested, as nothing listens on port 80/s);

    const nginx = await startNginx(`server { listen 127.0.0.1:80; ${linesFor("nginx", result)} }`);
    const config = `defaults\n mode http\nfrontend web\n bind 127.0.0.2:80\n${linesFor("HAProxy", result)}`;
    const haproxy = start(["haproxy", "-f", write(`${site.root}/haproxy.cfg`, config)]);
    await haproxy.until(() => isListening(80, "127.0.0.2"));
    expect(await site.acmake("want --batch nginx.test haproxy.test"), method).toMatchObject({ status: 0, stderr: "" });
    await nginx.kill();
    if (method === "proxy") {
      expect((await site.acmake("quickstart --stdio", { input: "\n\nn\nn\n" })).stderr).toMatch(
        /held by haproxy.*2\) Proxy.*Number \[2]/s,
      );
    }
    await haproxy.kill();
  }
});

test("a first set-up without cron says that nothing renews, and a later one asks before it adds a job", async () => {
  forgetJobs();
  const site = createSite();
  const input = ["url", pebble.directory, "y", "", "", ""].join("\n");
  renameSync("/usr/bin/crontab", "/usr/bin/crontab.away");
  const first = await site.acmake("quickstart --stdio", { input });
  renameSync("/usr/bin/crontab.away", "/usr/bin/crontab");
  expect(first.stderr).toMatch(/cron is not installed.*acmake daemon/s);
  expect(first.stdout).toMatch(/alerts go to root.*Done/s);

  const later = await site.acmake("quickstart --stdio", { input: "\n\nn\n" });
  expect(later.stderr).toContain("Install a cron job");
  expect(site.list("/etc/cron.d")).toEqual([]);
});

test("the last release takes the same response file to the same settings", async () => {
  const answers = write(`${scratch()}/answers`, {
    "acmetool-quickstart-choose-server": pebble.directory,
    [`acme-agreement:${PEBBLE_TERMS}`]: true,
    "acme-enter-email": "me@a.test",
    "acmetool-quickstart-choose-method": "webroot",
    "acmetool-quickstart-webroot-path": "/var/www/tokens",
    "acmetool-quickstart-key-type": "rsa",
    "acmetool-quickstart-install-cronjob": false,
    "acmetool-quickstart-install-haproxy-script": false,
    "acmake-quickstart-install-pkcs12-script": true,
  });
  const [old, now] = await Promise.all(
    ["release", "acmake"].map(async (command) => {
      const site = createSite();
      const { status, stderr } = await site[command](`quickstart --batch --response-file ${answers}`);
      return { status, stderr, conf: site.read("conf/target"), files: ["conf", site.hooks].flatMap(site.list) };
    }),
  );
  expect(now).toEqual({ ...old, status: 0 });
});

test("after acmetool's quickstart it keeps the account, settings, comments and edited hooks", async () => {
  const site = createSite();
  const answers = {
    "acme-enter-email": "",
    [`acme-agreement:${PEBBLE_TERMS}`]: true,
    "acmetool-quickstart-choose-server": pebble.directory,
    "acmetool-quickstart-choose-method": "webroot",
    "acmetool-quickstart-webroot-path": `${site.root}/.well-known/acme-challenge`,
    "acmetool-quickstart-key-type": "ecdsa",
    "acmetool-quickstart-rsa-key-size": 4096,
    "acmetool-quickstart-ecdsa-curve": "nistp384",
    "acmetool-quickstart-install-cronjob": false,
    "acmetool-quickstart-install-haproxy-script": true,
    "acmetool-quickstart-install-redirector-systemd": true,
    "acmetool-quickstart-complete": true,
  };
  const flags = `quickstart --expert --batch --response-file=${write(`${site.root}/answers`, answers)}`;
  const acmetool = () => start(`acmetool --state=${site.state} --hooks=${site.hooks} ${flags}`).done;
  expect(await acmetool()).toMatchObject({ status: 0 });
  const conf = `# Ask Ops first.\n${site.read("conf/target")}priority: 3 # why not\n`;
  site.write("conf/target", conf);
  site.hook("haproxy", "exit 42");
  chmodSync(`${site.hooks}/reload`, 0o4750);
  const accounts = site.fingerprint("accounts");

  // A new file in the first directory would hide the hooks in the second.
  const result = await site.acmake(`--hooks=${site.root}/first --hooks=${site.hooks} ${flags}`);
  expect(result).toMatchObject({ status: 0, stderr: "" });
  expect(site.read("conf/target")).toBe(conf);
  expect(site.fingerprint("accounts")).toEqual(accounts);
  expect(site.exists(`${site.root}/first`)).toBe(false);
  expect(site.read(`${site.hooks}/haproxy`)).toContain("exit 42\n");
  expect(statSync(`${site.hooks}/reload`).mode & 0o7777).toBe(0o4750);

  expect(await quickstart(site, pebble, { "choose-method": "webroot", "webroot-path": "/var/www/new" })).toMatchObject({
    status: 0,
  });
  expect(site.read("conf/target")).toMatch(
    /^# Ask Ops first.*\/var\/www\/new.*\.well-known.*priority: 3 # why not\n$/s,
  );

  expect(await acmetool()).toMatchObject({ status: 0 });
  expect(site.read(`${site.hooks}/reload`)).toBe(shipped("reload"));
});

test("the response file may be a pipe, and a misspelt key in it is pointed out", async () => {
  const site = createSite(pebble);
  const answers = "acmetool-quickstart-key-type: rsa\nacmetool-quickstart-choose-metod: proxy\ninstall-cronjob: no";
  const wrapper = ["sh", "-c", `echo "${answers}" | "$@"`, "sh"];
  const { status, stderr } = await site.acmake("quickstart --batch --response-file /dev/stdin", { wrapper });
  expect([status, request(site).key]).toEqual([0, { type: "rsa" }]);
  expect(stderr).toMatch(/stdin:2: an unknown key.*\n.*did you mean acmetool-quickstart-choose-method\?/);
  expect(stderr).toMatch(/stdin:3: .*\n.*did you mean acmetool-quickstart-install-cronjob\?/);
});

test("a conf/target that is a link stays one, and is never taken for empty", async () => {
  const site = createSite();
  const relink = (to) => run(["ln", "-sf", to, site.path("conf/target")]);
  site.write("conf/shared", "# managed\n");
  await relink("gone");
  expect((await quickstart(site, pebble)).stderr).toContain("conf/target: a link that leads nowhere");
  await relink(write(`${site.root}/outside`, ""));
  expect((await quickstart(site, pebble)).stderr).toContain(`make the change in ${site.root}/outside`);
  expect(site.list("accounts")).toEqual([]);

  await relink("shared");
  expect(await quickstart(site, pebble)).toMatchObject({ status: 0 });
  expect(site.read("conf/shared")).toContain(pebble.directory);
});

test("asks for external account binding, again after a wrong key, and keeps the key private", async () => {
  const key = Buffer.from("a MAC key of thirty-two bytes...").toString("base64url");
  const ca = await startPebble({ eab: { kid1: key } });
  const site = createSite();
  const binding = (key) => ({ "acmake-quickstart-eab-kid": "kid1", "acmake-quickstart-eab-key": key });

  expect((await quickstart(site, ca)).stderr).toContain("acmake-quickstart-eab-kid");
  expect(await quickstart(site, ca, binding("d3Jvbmc"))).toMatchObject({ status: 1 });
  expect(["conf", site.hooks].flatMap(site.list)).toEqual([]);

  site.write("conf/perm", "conf 0644 0755\nconf/* 0644 0755\n");
  const result = await quickstart(site, ca, binding(key), { flags: ["--xlog.severity=debug"] });
  expect(result.status).toBe(0);
  expect(result.stdout + result.stderr + site.read("conf/target")).not.toContain(key);
  expect(await site.acmake("want --batch a.test")).toMatchObject({ status: 0, stderr: "" });
  expect(await site.acmetool()).toMatchObject({ status: 0 });
  expect(statSync(request(site).account.eab["key-file"]).mode & 0o777).toBe(0o600);

  site.write("conf/target", { request: { ...request(site), profile: "theirs" } });
  expect(await quickstart(site, pebble)).toMatchObject({
    status: 0,
    stderr: expect.stringContaining("keeps the profile theirs"),
  });
  expect(request(site).account).toEqual({ "agree-terms": true });
});

test("DNS as the method gets a wildcard, and can be changed again", async () => {
  const site = createSite(pebble, { challenge: { dns: { provider: "listen", bind: ":5353", propagation: "none" } } });
  const hook = site.dnsHook(dns, `${site.root}/dns-hook`).path;
  const body = `[ "$1" = present ] || exit 0\nname=\${2#_acme-challenge.}\n${hook} challenge-dns-start "\${name%.}" - "$3"`;
  const command = site.hook(`${site.root}/lego-script`, body);
  const answers = { "choose-method": "dns", "acmake-quickstart-dns-provider": "exec" };

  expect((await quickstart(site, pebble, answers)).stderr).toContain("acmake-quickstart-dns-command");
  const tried = (program) =>
    quickstart(site, pebble, {
      ...answers,
      "acmake-quickstart-dns-command": program,
      "acmake-quickstart-test-name": "*.a.test",
    });
  expect((await tried("/bin/false")).stdout).toMatch(/Not done yet: .* failed for \*.a.test.*false/s);
  expect(await tried(command)).toMatchObject({
    status: 0,
    stdout: expect.stringContaining("got through for *.a.test"),
  });
  expect((await quickstart(site, pebble)).stdout).toContain("untested, as that takes one of your names");
  expect(request(site).challenge).toEqual({ dns: { provider: "exec", command, propagation: "none" } });
  expect(await site.acmake("want --batch *.a.test")).toMatchObject({ status: 0, stderr: "" });

  await quickstart(site, pebble, { "choose-method": "listen" });
  expect(request(site).challenge.types).toEqual(["http-01", "dns-01"]);
});

test("a missing or bad answer, refused terms or a broken conf/target is explained, and changes nothing", async () => {
  const shim = await startShim(pebble);
  const site = createSite();
  const cases = [
    [{ "choose-server": undefined }, "acmetool-quickstart-choose-server"],
    [{ "choose-server": "url" }, "acmetool-quickstart-enter-directory-url"],
    [{ "choose-server": "letsencrpyt" }, "did you mean letsencrypt?"],
    [{ [`acme-agreement:${PEBBLE_TERMS}`]: undefined }, `"acme-agreement:${PEBBLE_TERMS}": true`],
    [{ [`acme-agreement:${PEBBLE_TERMS}`]: false }, "were not accepted"],
    [{ "choose-method": "magic" }, "must be one of webroot"],
    [{ "choose-method": "webroot", "webroot-path": "www" }, "must be an absolute path"],
  ];
  expect(await Promise.all(cases.map(([answers]) => quickstart(site, shim, answers)))).toMatchObject(
    cases.map(([, text]) => ({ status: 1, stderr: expect.stringContaining(text) })),
  );
  expect([site.state, site.hooks].flatMap(site.list)).toEqual([]);

  const closed = await quickstart(site, shim, {}, { uid: NOBODY });
  expect(closed).toMatchObject({ status: 1, stderr: expect.stringContaining("cannot write to the state directory") });

  site.write("conf/target", "request: [");
  expect(await quickstart(site, shim)).toMatchObject({ status: 1, stderr: expect.stringContaining("conf/target:1") });
  expect(site.read("conf/target")).toBe("request: [");
  expect(shim.requests("newAccount")).toEqual([]);
});

test("it leaves to check the sites whose targets have a method of their own, and suggests no want for them", async () => {
  const site = createSite(pebble);
  const sites = ["own", "new"].map((name) => `server { listen 80; server_name ${name}.test; root /var/www/${name}; }`);
  await startNginx(sites.join("\n"));
  const webroot = (name) => `/var/www/${name}/.well-known/acme-challenge`;
  site.target("own.test", undefined, { challenge: { "webroot-paths": [webroot("own")] } });

  const { stdout } = await quickstart(site, pebble, { "choose-method": "webroot", "webroot-path": webroot("new") });
  expect(stdout).toMatch(/Done: a test challenge got through for new\.test\..* want new\.test\n.*targets.* check\n$/s);
  site.target("new.test");
  // After a run the targets come from the cache.
  for (const _ of ["read", "cached"]) {
    expect((await quickstart(site, pebble)).stdout).toMatch(
      /got through for new\.test\.\n\n.*targets.*\n\n.* check\n$/,
    );
    await site.acmake("--batch");
  }
});
