import { createHmac } from "node:crypto";
import { chmodSync, copyFileSync, existsSync, readdirSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { limiter } from "../../src/base/concurrency.ts";
import { callScript } from "../../src/challenge/dns/acme-sh/call.ts";
import { findInstallation } from "../../src/challenge/dns/acme-sh/find.ts";
import { dnsNeeds } from "../../src/challenge/dns/needs.ts";
import { nsAddress, startBind } from "../lab/bind.ts";
import { startApi } from "../lab/dns-apis.ts";
import { cleanUp, createSite, fingerprint, run, scratch, startPebble, waitFor, write } from "../lab/index.ts";
import { ACME_SH } from "../lab/paths.ts";
import { startPowerDns } from "../lab/powerdns.ts";
import { quickstart } from "../lab/quickstart.ts";

const PRIMARY = nsAddress(1);
const [bind, pebble, recursive] = await Promise.all([
  startBind({ "example.com": ["ns1"], "example.org": ["ns2"] }),
  // The scripts give a record a TTL of a minute, so a renewal within the test must not meet a cache.
  startPebble({ env: { PEBBLE_AUTHZREUSE: "0" }, dnsServer: `${PRIMARY}:53` }),
  startPebble(),
]);
const powerDns = await startPowerDns("example.org", "ns2.lab", nsAddress(2));

const NSUPDATE = `NSUPDATE_SERVER=${PRIMARY}\nNSUPDATE_KEY=${bind.keyFile}\n`;
const QUIET = { status: 0, signal: null, stdout: "", stderr: "" };
const envFile = (text, mode = 0o600) => write(`${scratch("env")}/dns.env`, text, mode);

function want(site, name, dns, names = [name]) {
  site.target(name, names, { challenge: { types: ["dns-01"], dns: { provider: "acme.sh", ...dns } } });
}

/** An acme.sh as its installer leaves it, with the nsupdate script and these of a user's own. */
function install(scripts = {}, home = scratch("acme")) {
  const forBash = (file) => readFileSync(`${ACME_SH}/${file}`, "utf8").replace(/^#!.*/, "#!/bin/bash");
  for (const file of ["acme.sh", "dnsapi/dns_nsupdate.sh"]) write(`${home}/${file}`, forBash(file), 0o755);
  for (const [name, text] of Object.entries(scripts)) write(`${home}/dns_${name}.sh`, text, 0o644);
  return home;
}

const callReal = (script, words, variables = {}) =>
  callScript(
    { program: `${ACME_SH}/acme.sh`, script, words, variables, saved: { account: {}, domain: {} } },
    new AbortController().signal,
  );

test("a wildcard is issued and renewed through nsupdate's script, and the user's acme.sh is left as it was", async () => {
  const site = createSite(pebble);
  const [user, temporary] = [scratch("user"), scratch("tmp")];
  const own = install({}, `${user}/.acme.sh`);
  const trap = write(`${own}/account.conf`, `touch ${user}/was-run\n`);
  const text = `\ufeff# BIND\r\nexport NSUPDATE_SERVER="${PRIMARY}" # primary\r\n\r\nLOG_FILE='${own}/log'\r
SAVED_NSUPDATE_KEY='__ACME_BASE64__START_${btoa(bind.keyFile)}__ACME_BASE64__END_'\r\nDOMAIN_CONF=${trap}`;
  want(site, "example.com", { service: "dns_nsupdate", "env-file": envFile(text) }, ["example.com", "*.example.com"]);
  await bind.update("add _acme-challenge.example.com 0 CNAME delegated.example.com");
  const before = fingerprint(user);
  const inherited = { LE_CONFIG_HOME: own, ACCOUNT_CONF_PATH: trap, HTTP_HEADER: trap, BASH_ENV: trap, DEBUG: "3" };
  const env = { ...inherited, HOME: user, TMPDIR: temporary, PATH: "/usr/bin:/bin" };

  expect(await site.acmake("--batch", { env })).toEqual(QUIET);
  const first = site.fingerprint("live");
  expect(await site.acmake("reconcile --batch --force example.com", { env })).toMatchObject({ status: 0, stderr: "" });
  expect(site.fingerprint("live")).not.toEqual(first);
  expect(site.live("*.example.com").names.sort()).toEqual(["*.example.com", "example.com"]);
  expect(pebble.issued()).toBe(2);
  expect(await bind.txt("delegated.example.com")).toEqual([]);
  expect(fingerprint(user)).toEqual(before);
  expect(readdirSync(temporary)).toEqual([]);
});

test("PowerDNS's script, found behind Debian's wrapper, gets a wildcard, and check finds a wrong key", async () => {
  symlinkSync(ACME_SH, "/usr/share/acme.sh");
  cleanUp(() => rmSync("/usr/share/acme.sh"));
  const site = createSite(recursive);
  const variables = (key) => envFile(`PDNS_Url=${powerDns.url}\nPDNS_ServerId=localhost\nPDNS_Token=${key}\n`);
  await powerDns.setTxt("_acme-challenge.example.org", "not-ours");
  const names = ["example.org", "*.example.org"];
  want(site, "example.org", { service: "pdns", "env-file": variables(powerDns.apiKey) }, names);

  expect(await site.acmake("--batch", { env: { HOME: undefined } })).toEqual(QUIET);
  expect(site.list("live")).toEqual(names.toSorted());
  expect(await powerDns.txt("_acme-challenge.example.org")).toEqual(["not-ours"]);

  want(site, "example.org", { service: "pdns", "env-file": variables("wrong-key") });
  expect(await site.acmake("check")).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/dns_pdns_add exited with status 1.*HTTP 401.*PDNS_Token API Token.*check the var/s),
  });
});

test("every installed script loads, and has both functions", async () => {
  const { scripts } = findInstallation(ACME_SH);
  // One of them asks its DNS host something as it loads.
  const bin = scratch("bin");
  write(`${bin}/curl`, "#!/bin/sh\n", 0o755);
  const inTurn = limiter(3);
  const load = (script) => inTurn(() => callReal(script, ["true"], { PATH: `${bin}:/usr/bin:/bin` }));
  const results = await Promise.all([...scripts.values()].map(async (script) => [script, (await load(script)).child]));
  expect(scripts.size).toBeGreaterThanOrEqual(198);
  expect(results.filter(([, { status, stderr }]) => status !== 0 || /not found|syntax/i.test(stderr))).toEqual([]);
  const half = await load(write(`${bin}/dns_half.sh`, "dns_half_add() { :; }"));
  expect(half.child).toMatchObject({ status: 127, stderr: expect.stringContaining("does not define dns_half_rm") });
});

test("requests and signatures come out as they would with secrets in arguments", async () => {
  const api = await startApi(() => [200, "fine"]);
  const body = { text: 'a "b" \\ \t é $HOME %s', more: "\\".repeat(40_000) };
  const keys = [1, 64, 65].map((length) => Buffer.from(Array.from({ length }, (_, at) => (at * 37) % 256)));
  const script = write(
    `${scratch()}/dns_try.sh`,
    `dns_try_rm() { :; }
    dns_try_add() {
      _H2='X-Key: a"b\\n #c' _post "$BODY" "$URL/p?a[0]={b}" "" PUT application/json; echo
      for key in "$@"; do printf text | _hmac sha256 "$key" hex; printf text | _hmac sha1 "$key" | _base64; done
    }`,
  );
  const words = ["dns_try_add", ...keys.map((key) => key.toString("hex"))];
  const { child } = await callReal(script, words, { BODY: JSON.stringify(body, null, 1), URL: api.url });
  const hmac = (hash, key, encoding) => createHmac(hash, key).update("text").digest(encoding);
  expect(child.stderr).toBe(
    `fine\n${keys.map((key) => `${hmac("sha256", key, "hex")}\n${hmac("sha1", key, "base64")}`).join("")}`,
  );
  const headers = { "x-key": 'a"b\\n #c', "content-type": "application/json" };
  expect(api.requests).toMatchObject([{ method: "PUT", path: "/p", headers, body }]);
  expect(api.requests[0].query.get("a[0]")).toBe("{b}");
});

test("what a script saves lasts until it removes the record, and no secret is shown, run or left", async () => {
  const site = createSite(pebble);
  const api = await startApi(() => [200, { access_token: "unused-7731" }]);
  const password = `it's; touch ${site.root}/was-run; 'p&ss/w0rd`;
  const home = install({
    leaky: `dns_leaky_rm() { :; }
    dns_leaky_add() {
      _saveaccountconf_mutable PW "$PW"; _saveaccountconf_mutable PW "$PW"; _saveaccountconf SID sid-4410
      _readaccountconf_mutable PW; echo; echo "$PW" >private.key
      _H1="Authorization: Basic $(printf me:%s "$PW" | _base64)"
      _err "$_H1 $(printf %s "$PW" | _url_encode) $(_post '"in-the-body"' "$URL/?p=in-the-url") sid-4410 $OTHER_TOKEN"
      printf text | _hmac sha1 "$(printf %s "$PW" | _hex_dump | tr -d ' ')" hex; false
    }`,
    ids: `. "$_SCRIPT_HOME/dnsapi/dns_nsupdate.sh"
    dns_ids_add() { [[ $1 ]] && dns_nsupdate_add "$@" && _savedomainconf ID 7; _saveaccountconf_mutable MY_REFRESH_TOKEN new; }
    dns_ids_rm() { [ "$(_readdomainconf ID)" = 7 ] && dns_nsupdate_rm "$@"; }`,
  });
  const file = envFile(`PW="${password}"\nURL=${api.url}\n`, 0o644);
  want(site, "leaky.example.com", { home, service: "leaky", "env-file": file });
  want(site, "ids.example.com", { home, service: "ids", "env-file": envFile(`${NSUPDATE}MY_REFRESH_TOKEN=old`) });
  const [trace, temporary] = [`${site.root}/trace`, scratch("tmp")];

  const { status, stdout, stderr } = await site.acmake("reconcile --json --xlog.severity=debug", {
    wrapper: `strace -f --seccomp-bpf -e trace=execve -s 9999 -o ${trace}`,
    env: { TMPDIR: temporary, OTHER_TOKEN: "inherited-5512" },
  });
  expect(status).toBe(1);
  expect(stderr).toContain('[redacted] [redacted] {"access_token":"[redacted]"} [redacted] [redacted]');
  expect(stderr).toContain(`${file}: other users can read this secret`);
  expect(stderr).toContain("the DNS host has replaced MY_REFRESH_TOKEN");
  const hex = Buffer.from(password).toString("hex");
  for (const secret of ["w0rd", btoa(`me:${password}`), hex, "in-the-", "unused-7731", "sid-4410", "inherited-5512"]) {
    expect(stdout + stderr + readFileSync(trace, "utf8")).not.toContain(secret);
    expect(await run(["grep", "-rlF", "-e", secret, site.state])).toMatchObject({ status: 1, stdout: "" });
  }
  expect([`${site.root}/was-run`, "/private.key"].filter(existsSync)).toEqual([]);
  expect(readdirSync(temporary)).toEqual([]);
  expect(site.list("live")).toEqual(["ids.example.com"]);
  expect(await bind.txt("_acme-challenge.ids.example.com")).toEqual([]);
});

test("check leads from a DNS host's name to its service and variables, and refuses what everyone can write", async () => {
  const site = createSite(pebble);
  const marker = `${site.root}/was-run`;
  const body = `touch ${marker}; . "$LE_WORKING_DIR/dnsapi/dns_nsupdate.sh"`;
  const opened = (path, mode) => {
    const home = install({ own: body });
    chmodSync(`${home}/${path}`, mode);
    return { home, service: "own" };
  };
  const real = (service, text) => ({ home: ACME_SH, service, "env-file": text && envFile(text) });
  const cases = [
    [
      real("hetzner cloud"),
      /named "hetzner cloud"\s+service: hetznercloud \(Hetzner Cloud DNS\)\s+hint: .*to hetznercloud/,
    ],
    [real("Cloudflare"), /named "cloudflare"\s+service: cf \(CloudFlare\)/],
    [real("Route 53"), /service: aws \(Amazon/],
    [real("OVHcloud"), /service: ovh /],
    [real("digtalocean"), /service: dgon /],
    [real("zzzz"), /named "zzzz"\s+hint: try another name/],
    [real("../deploy/ssh"), /must be a name such as cf, not a path or a command/],
    [
      { ...real("cf"), "env-file": "/etc/absent.env" },
      /absent.env: no such file.*CF_Key API Key.*or else:\s+CF_Token/s,
    ],
    [real("pdns", `\n\nA=1\nB=hunter2$(touch ${marker})`), /dns.env:4: not a plain NAME=value line/],
    [real("pdns", "A=“hunter2”"), /dns.env:1: not a plain NAME=value line/],
    [
      real("pdns", "PDNS_Url=http://127.0.0.1:9\nPDNS_ServerId=a\nPDNS_Token=hunter2"),
      /could not connect to the DNS host/,
    ],
    [real("pdns", "SAVED_LD_PRELOAD=hunter2"), /sets LD_PRELOAD, which decides what is run/],
    [
      { ...real("poweradmin"), "env-file": envFile("") },
      /the file is empty\s+the variables of poweradmin.*\s+POWERADMIN_URL/,
    ],
    [real("pdns", "ACME_USE_WGET=1"), /credentials in wget's arguments.*\s+hint: remove ACME_USE_WGET/],
    [real("dynv6"), /dynv6 needs DYNV6_TOKEN, which is not set/],
    [{ service: "cf" }, /acme.sh is not on PATH, in \/usr\/share\/acme.sh or in .*\s+hint: install acme.sh/],
    [{ service: "cf", home: "/etc" }, /\/etc: does not hold acme.sh/],
    [opened("acme.sh", 0o757), /\/acme.sh: everyone can write to this script/],
    [opened("dns_own.sh", 0o646), /dns_own.sh: everyone can write to this script/],
    [opened("dnsapi/dns_nsupdate.sh", 0o646), /dns_nsupdate.sh: everyone can write to this script/],
    [opened("dnsapi", 0o757), /dnsapi: everyone can write to this directory/],
    [{ ...opened("", 0o755), "env-file": envFile("A=1", 0o606) }, /dns.env: everyone can write to this file/],
  ];
  for (const [index, [dns]] of cases.entries()) want(site, `n${index}.example.com`, dns);

  const { status, stdout, stderr } = await site.acmake("check");
  expect(status).toBe(1);
  for (const [, pattern] of cases) expect.soft(stdout + stderr).toMatch(pattern);
  expect(stdout + stderr).not.toContain("hunter2");
  expect(existsSync(marker)).toBe(false);
});

test("a unit has to allow acme.sh, the scripts, the env-file and the files that it names", () => {
  const home = install({ own: '# Not dns_other.sh\n. "$_SCRIPT_HOME/dnsapi/dns_nsupdate.sh"', other: "" });
  const dns = { provider: "acme.sh", service: "own", home, "env-file": envFile(NSUPDATE) };
  const scripts = ["acme.sh", "dns_own.sh", "dnsapi/dns_nsupdate.sh"].map((file) => `${home}/${file}`);
  expect(dnsNeeds({ dns }).files).toEqual([...scripts, dns["env-file"], bind.keyFile]);
});

test.each(["acmake alone", "its script too"])("nothing stays after a kill of %s", async (whom) => {
  const site = createSite(pebble);
  const [temporary, pause] = [scratch("tmp"), write(`${site.root}/pause`, "")];
  const home = install({
    slow: `. "$LE_WORKING_DIR/dnsapi/dns_nsupdate.sh"
    dns_slow_add() { dns_nsupdate_add "$@"; echo $$ >${site.root}/pid; while [ -e ${pause} ]; do sleep 0.05; done; }
    dns_slow_rm() { dns_nsupdate_rm "$@"; }`,
  });
  want(site, "kill.example.com", { home, service: "slow", "env-file": envFile(NSUPDATE) });
  const env = { TMPDIR: temporary };
  const running = site.start("--batch", { env });
  const shell = () => existsSync(`${site.root}/pid`) && Number(readFileSync(`${site.root}/pid`, "utf8"));
  await running.until(shell);
  expect(Object.values(fingerprint(temporary))[1]).toContain(" 40700 ");
  await running.kill("SIGKILL");
  if (whom === "its script too") process.kill(-shell(), "SIGKILL");
  rmSync(pause);
  if (whom === "acmake alone") await waitFor(() => readdirSync(temporary).length === 0);
  expect(await bind.txt("_acme-challenge.kill.example.com")).toHaveLength(1);

  rmSync(site.path("desired/kill.example.com"));
  expect(await site.acmake("--batch", { env })).toMatchObject({ status: 0 });
  expect(await bind.txt("_acme-challenge.kill.example.com")).toEqual([]);
  expect(readdirSync(temporary)).toEqual([]);
});

test("quickstart takes a service, proves it, and notes a home that cron would not find", async () => {
  const site = createSite();
  const [home, bin, file] = [install(), scratch("bin"), envFile(NSUPDATE)];
  copyFileSync(`${ACME_SH}/dnsapi/dns_cf.sh`, `${home}/dnsapi/dns_cf.sh`);
  write(`${bin}/acme.sh`, `#!/bin/sh\nexec "${home}/acme.sh" "$@"\n`, 0o755);
  const answer = (service) =>
    quickstart(
      site,
      pebble,
      {
        "choose-method": "dns",
        "acmake-quickstart-dns-provider": "acme.sh",
        "acmake-quickstart-dns-service": service,
        "acmake-quickstart-dns-env-file": file,
        "acmake-quickstart-test-name": "*.quick.example.com",
      },
      { env: { PATH: `${bin}:/usr/bin:/bin` } },
    );

  expect((await answer("Cloudflare")).stderr).toMatch(/cf \(CloudFlare\).*set acmake-quickstart-dns-service to cf/s);
  expect(await answer("dns_nsupdate")).toMatchObject({ status: 0, stdout: expect.stringContaining("got through") });
  const { dns } = parse(site.read("conf/target")).request.challenge;
  expect(dns).toEqual({ provider: "acme.sh", home, service: "nsupdate", "env-file": file });
});
