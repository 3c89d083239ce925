// dns-account-01, dns-persist-01, and by-name, which mixes types and DNS hosts in one certificate.
import { createHash } from "node:crypto";
import { rmSync, statSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { nsAddress, startBind } from "../lab/bind.ts";
import { startAcmeDns, startCloudflare, startHttpreq } from "../lab/dns-apis.ts";
import { writeHook } from "../lab/hooks.ts";
import { createSite, problem, run, startPebble, startShim, waitFor, write } from "../lab/index.ts";
import { startPowerDns } from "../lab/powerdns.ts";

const [bind, pebble] = await Promise.all([
  startBind({ "example.com": ["ns1"], "example.net": ["ns1"], "example.org": ["ns2"] }),
  startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } }),
]);
const powerDns = await startPowerDns("example.org", "ns2.lab", nsAddress(2));

const QUIET = { status: 0, stdout: "", stderr: "" };
const rfc2136 = { provider: "rfc2136", server: nsAddress(1), "key-file": bind.keyFile };
const both = (name) => [name, `*.${name}`];
const secretFile = (site, name, contents) => write(`${site.root}/${name}`, contents, 0o600);
const powerdns = (site) => ({
  provider: "powerdns",
  url: powerDns.url,
  "api-key-file": secretFile(site, "pdns.key", powerDns.apiKey),
});
const accountUrl = async (site) => (await site.acmake("account-url")).stdout;
const validatedBy = async (site, name) => /by (.*); obtained/.exec((await site.acmake(["show", name])).stdout)?.[1];

async function expectRenewed(site, name) {
  const old = site.live(name).id;
  expect(await site.acmake(["--batch", "reconcile", "--force", name])).toMatchObject(QUIET);
  expect(site.live(name).id).not.toBe(old);
}

test("a provider's failure leads the error, even if the CA was then asked to try http-01", async () => {
  const site = createSite(pebble, { challenge: { dns: { ...rfc2136, "key-file": "/etc/absent.key" } } });
  site.target("closed.example.com");

  expect((await site.acmake("--batch")).stderr).toContain("letting the CA try http-01");
  const [{ error }] = JSON.parse((await site.acmake("status --json")).stdout).targets;
  expect(error.message).toMatch(/absent.key.*; then the CA could not validate it by http-01/);
  expect(error.hint).not.toContain("leads to this host");
});

describe("by-name", () => {
  test("one certificate takes its names from two DNS hosts, a hook and http-01, and renews so", async () => {
    await bind.update("add web.example.net 60 A 127.0.0.1");
    const site = createSite(pebble, { challenge: { dns: rfc2136 } });
    const hook = site.recordingHook(
      "dns",
      `case $1 in challenge-dns-start) ${bind.updateScript('add $ACME_DNS_RECORD 0 TXT \\"$4\\"')}; test $KEY = hunter22 ;; *) exit 42 ;; esac`,
    );
    const names = [...both("example.com"), ...both("example.org"), "a.b.example.org", "web.example.net", "example.net"];
    const byName = {
      "*.Example.ORG": { dns: powerdns(site) },
      "web.example.net": { types: ["http-01"] },
      "example.net": { types: ["dns-01"], dns: { provider: "hooks" }, env: { KEY: "hunter22" } },
    };
    const set = `request.challenge.by-name=${JSON.stringify(byName)}`;

    expect(await site.acmake(["--batch", "want", "--set", set, ...names])).toMatchObject(QUIET);
    expect(site.live("example.com").names.sort()).toEqual(names.toSorted());
    expect(hook.calls("challenge-dns-start").map(({ args }) => args[0])).toEqual(["example.net"]);
    expect(await validatedBy(site, "example.com")).toBe("dns-01 and http-01");
    await expectRenewed(site, "example.com");

    const { status, stdout } = await site.acmake("check");
    expect(stdout).toMatch(/web.example.net.*http-01 works/);
    expect(status, stdout).toBe(0);
    expect(statSync(site.path(`desired/${site.list("desired")[0]}`)).mode & 0o077).toBe(0);
    expect((await run(["grep", "-rl", "hunter22", site.path(".acmake")])).status).toBe(1);
  });

  test("the run after a crash removes a record with its own name's settings and variables", async () => {
    const site = createSite(pebble);
    const add = bind.updateScript('add $2 0 TXT \\"$3\\"');
    const remove = bind.updateScript('delete $2 TXT \\"$3\\"');
    const body = `test $KEY = hunter22 || exit 1\ncase $1 in present) ${add} ;; *) ${remove} ;; esac`;
    const dns = { provider: "exec", command: writeHook(`${site.root}/script`, body), delay: "1h" };
    const entry = { dns, env: { KEY: "hunter22" } };
    site.target("crash", ["*.crash.example.com"], { challenge: { "by-name": { "*.example.com": entry } } });
    const running = site.start("--batch");
    await waitFor(async () => (await bind.txt("_acme-challenge.crash.example.com")).length === 1);
    await running.kill("SIGKILL");
    expect(site.read(".acmake/challenges.json")).not.toContain("hunter22");

    delete dns.delay;
    site.target("crash", ["*.crash.example.com"], { challenge: { "by-name": { "*.example.com": entry } } });
    await bind.update('add _acme-challenge.crash.example.com 0 TXT "not ours"');
    expect(await site.acmake("--batch")).toMatchObject(QUIET);
    expect(await bind.txt("_acme-challenge.crash.example.com")).toEqual(["not ours"]);
  });
});

describe("dns-account-01", () => {
  const types = ["dns-account-01"];
  const labelOf = async (site) => {
    const hash = createHash("sha256")
      .update(await accountUrl(site))
      .digest("hex")
      .slice(0, 20);
    const { stdout } = await run(["sh", "-c", "basenc -d --base16 | base32"], { input: hash.toUpperCase() });
    return `_${stdout.trim().toLowerCase()}._acme-challenge`;
  };

  test("two hosts get and renew one wildcard at the same time, each with a record of its own", async () => {
    await bind.update("add _acme-challenge.two.example.com 60 CNAME elsewhere.example.org");
    const sites = [1, 2].map(() => createSite(pebble, { challenge: { types, dns: rfc2136 } }));
    const getAndRenew = async (site) => {
      expect(await site.acmake(["--batch", "want", ...both("two.example.com")])).toMatchObject(QUIET);
      await expectRenewed(site, "*.two.example.com");
      expect(await validatedBy(site, "two.example.com")).toBe("dns-account-01");
      expect(await bind.txt(`${await labelOf(site)}.two.example.com`)).toEqual([]);
    };
    await Promise.all(sites.map(getAndRenew));
  });

  test("works through every provider, and hooks get the same arguments as for dns-01", async () => {
    const site = createSite(pebble, { challenge: { types } });
    const [cloudflare, httpreq, acmeDns] = await Promise.all([
      startCloudflare(bind, "example.com", "token"),
      startHttpreq(bind, "web:secret"),
      startAcmeDns(bind, "example.net"),
    ]);
    const add = (value) => bind.updateScript(`add $ACME_DNS_RECORD 0 TXT \\"${value}\\"`);
    const hook = site.recordingHook(
      "dns",
      `[ "$1 $ACME_CHALLENGE_TYPE" = "challenge-dns-start dns-account-01" ] || exit 42\n${add("$4")}`,
    );
    const script = (name, body) => writeHook(`${site.root}/${name}`, body);
    const lexicon = `${site.root}/lexicon`;
    write(`${lexicon}/lexicon_powerdns.yml`, { auth_token: powerDns.apiKey, pdns_server: powerDns.url }, 0o600);
    const accounts = `${site.root}/acme-dns.json`;
    const providers = {
      "cloudflare.example.com": {
        provider: "cloudflare",
        url: cloudflare.url,
        "token-file": secretFile(site, "cf", "token"),
      },
      "httpreq.example.com": {
        provider: "httpreq",
        url: httpreq.url,
        username: "web",
        "password-file": secretFile(site, "password", "secret"),
      },
      "powerdns.example.org": powerdns(site),
      "lexicon.example.org": { provider: "lexicon", service: "powerdns", "config-dir": lexicon },
      "acme-sh.example.com": {
        provider: "acme.sh",
        service: "nsupdate",
        home: "/run/lab/debian/acme.sh/usr/share/acme.sh",
        "env-file": secretFile(site, "env", `NSUPDATE_SERVER=${nsAddress(1)}\nNSUPDATE_KEY=${bind.keyFile}\n`),
      },
      "hooks.example.com": { provider: "hooks" },
      "lego.example.com": {
        provider: "exec",
        command: script("lego", `[ $1 = cleanup ] || ${bind.updateScript('add $2 0 TXT \\"$3\\"')}`),
      },
      "certbot.example.com": { provider: "exec", style: "certbot", command: add("$CERTBOT_VALIDATION") },
      "dehydrated.example.com": { provider: "exec", style: "dehydrated", command: script("dehydrated", add("$4")) },
      "acme-dns.example.com": { provider: "acme-dns", url: acmeDns.url, "credentials-file": accounts },
    };
    const want = (all) => {
      for (const [name, dns] of Object.entries(all)) site.target(name, [`*.${name}`], { challenge: { dns } });
    };
    want(providers);

    const first = await site.acmake("--batch");
    const label = await labelOf(site);
    const [, alias] = /needs the record (.*)/.exec(first.stderr);
    expect(alias).toMatch(`${label}.acme-dns.example.com. CNAME `);
    expect(site.list("live"), first.stderr).toHaveLength(Object.keys(providers).length - 1);
    expect(hook.calls("challenge-dns-start").map(({ args }) => args)).toEqual([
      ["hooks.example.com", "hooks.example.com", expect.stringMatching(/^[\w-]{43}$/), "wildcard"],
    ]);

    await bind.update(`add ${alias.replace(" ", " 60 ")}`, `add ${label}.listen.example.com 60 NS ns5.lab`);
    want({
      "listen.example.com": { provider: "listen", bind: nsAddress(5) },
      "manual.example.com": { provider: "manual" },
    });
    const second = site.start();
    await second.until(() => / IN TXT ".*"/.test(second.stdout + second.stderr));
    await bind.update(`add ${/\S+ 60 IN TXT ".*"/.exec(second.stdout + second.stderr)}`);
    expect(await second.done).toMatchObject({ status: 0 });
    expect(site.list("live")).toHaveLength(Object.keys(providers).length + 2);
  });

  test("a hook that does not know the label is told of it, and dns-01 can stand in at the same alias", async () => {
    const dns = { "propagation-timeout": "1s" };
    const site = createSite(pebble, { challenge: { types: [...types, "dns-01"], dns } });
    await bind.update(
      "add _acme-challenge.old.example.com 60 CNAME old.example.net",
      "add _no-account-yet._acme-challenge.old.example.com 60 CNAME old.example.net",
    );
    const add = bind.updateScript('add old.example.net 0 TXT \\"$4\\"');
    site.hook("old", `[ "$1 $ACME_CHALLENGE_TYPE" = "challenge-dns-start dns-01" ] && ${add}; exit 0`);
    site.target("old.example.com");
    const listen = { types, dns: { provider: "listen", bind: nsAddress(5), "propagation-timeout": "0s" } };
    site.target("new.example.com", undefined, { challenge: listen });

    const { stdout } = await site.acmake("check");
    rmSync(site.path("desired/new.example.com"));
    expect(stdout).toContain("hint: the record's first label is made up, as there is no account yet");
    expect(stdout).toContain("dns-01 works");
    const { status, stderr } = await site.acmake("--batch");
    expect(stderr).toContain("for dns-account-01 it must publish at $ACME_DNS_RECORD");
    expect([status, await validatedBy(site, "old.example.com")]).toEqual([0, "dns-01"]);
  });
});

describe("dns-persist-01", () => {
  const challenge = { types: ["dns-persist-01"] };
  const linesIn = ({ stdout, stderr }) => [...new Set((stdout + stderr).match(/^\S+ IN TXT ".*"$/gm))];
  const create = (...lines) => bind.update(...lines.map((line) => `add ${line.replace(" IN ", " 60 IN ")}`));

  test("prints the records, spends no validation, goes on once they are there, and warns before they go wrong", async () => {
    const ca = await startShim(pebble);
    const site = createSite(ca, { challenge });
    const others = Array.from({ length: 12 }, (_, at) => `n${at}.other.example.com`);
    const names = [...both("persist.example.com"), ...others];
    const early = await site.acmake("check persist.example.com");
    expect([early.status, early.stdout]).toEqual([1, expect.stringContaining("none is known at this CA yet")]);

    const wanted = await site.acmake(["--batch", "want", ...names]);
    const value = `pebble.letsencrypt.org; accounturi=${await accountUrl(site)}`;
    const lines = [
      ...others.map((name) => `_validation-persist.${name}. IN TXT "${value}"`),
      `_validation-persist.persist.example.com. IN TXT "${value}; policy=wildcard"`,
    ].sort();
    expect([wanted.status, linesIn(wanted).sort()]).toEqual([1, lines]);
    // As after acmetool, which records no account's URL.
    const accounts = site.read(".acmake/accounts.json");
    rmSync(site.path(".acmake/accounts.json"));
    const checked = await site.acmake("check");
    expect([checked.status, linesIn(checked).sort()]).toEqual([1, lines]);
    site.write(".acmake/accounts.json", accounts);
    expect(await site.acmake("status --check")).toMatchObject({
      status: 1,
      stdout: expect.stringContaining("dns-persist-01 needs a TXT record"),
    });
    expect((await site.acmake("--batch")).status).toBe(1);
    // Whatever order the CA gives the names in, the first leads, and is said once.
    expect((await site.acmake("status")).stdout.match(/needs a TXT record at \S+/g)).toEqual([
      "needs a TXT record at _validation-persist.persist.example.com",
    ]);
    expect([ca.requests("challenge").length, ca.requests("newOrder").length]).toEqual([0, 1]);

    await create(...lines);
    expect((await site.acmake("check")).stdout).toContain("dns-persist-01 works, if the CA offers it");
    expect(await site.acmake("--batch")).toMatchObject(QUIET);
    expect(site.live("*.persist.example.com").names).toHaveLength(names.length);
    expect(await site.acmake("account rollover")).toMatchObject({
      status: 0,
      stderr: expect.not.stringContaining("persist"),
    });
    await expectRenewed(site, "*.persist.example.com");
    expect(await validatedBy(site, "persist.example.com")).toBe("dns-persist-01");

    const warning = /warning: desired\/persist.*: the dns-persist-01 records name the old one/;
    expect(await site.acmake("--batch account deactivate")).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(new RegExp(`${warning.source}[^]*not deactivated`)),
    });
    const moved = await site.acmake(["--batch", "want", "--provider", pebble.directory, "--no-reconcile", ...names]);
    expect(moved.stderr).toMatch(warning);
    expect(await site.acmake("status --check")).toMatchObject({
      status: 1,
      stdout: expect.stringContaining("its dns-persist-01 records were made for another account"),
    });
  });

  test("says what is wrong with a record that is there, and warns of one that will end", async () => {
    const ca = await startShim(pebble);
    const site = createSite(ca, { challenge });
    const inDays = (days) => Math.round(Date.now() / 1000) + days * 86400;
    const records = {
      "*.plain": (value) => value,
      account: (value) => `${value}0`,
      capitals: (value) => value.replace("p", "P"),
      ended: (value) => `${value}; persistUntil=${inDays(-1)}`,
      ending: (value) => `${value}; persistUntil=${inDays(30)}`,
    };
    for (const name of Object.keys(records)) site.target(name.replace("*.", ""), [`${name}.example.net`]);
    await site.acmake("--batch");
    const value = `pebble.letsencrypt.org;accounturi=${await accountUrl(site)}`;
    await create(
      ...Object.entries(records).map(
        ([name, text]) => `_validation-persist.${name.replace("*.", "")}.example.net. IN TXT "${text(value)}"`,
      ),
    );

    const { stderr } = await site.acmake("--batch");
    expect(stderr).toContain("one that is there lacks policy=wildcard");
    expect(stderr).toContain("one that is there is for another account");
    expect(stderr).toContain('one that is there does not begin with exactly "pebble.letsencrypt.org;"');
    expect(stderr).toContain("one that is there ended at");
    expect(stderr).toMatch(/warning: desired.ending: a dns-persist-01 record ends at/);
    expect((await site.acmake("status")).stdout).toContain("a dns-persist-01 record ends at");
    expect([site.list("live"), ca.requests("challenge").length]).toEqual([["ending.example.net"], 1]);
  });

  test("with by-name, all missing records come before any validation; only they start no back-off", async () => {
    const ca = await startShim(pebble);
    const dns = { provider: "exec", command: "/bin/false" };
    const site = createSite(ca, { challenge });
    const byName = {
      "b.example.com": { dns: { resolvers: "127.0.0.1" } },
      "c.example.com": { types: ["dns-01"], dns: rfc2136 },
    };
    site.target("groups", ["a.example.com", "b.example.com", "c.example.com"], { challenge: { "by-name": byName } });
    site.target("mixed", ["d.example.com"], { challenge: { types: ["dns-persist-01", "dns-01"], dns } });
    const outage = ca.on("newOrder", problem(400, "malformed"));
    await site.acmake("--batch");
    outage.remove();

    const result = await site.acmake();
    expect([linesIn(result).length, ca.requests("challenge").length]).toEqual([3, 0]);
    expect((await site.acmake("check groups")).stdout).toContain(
      "this name's settings are in request.challenge.by-name",
    );
    const { targets } = JSON.parse((await site.acmake("status --json")).stdout);
    const [groups, mixed] = targets;
    expect([groups.error.message, groups.state, mixed.state]).toEqual([
      expect.stringMatching(/needs a TXT/),
      "missing",
      "waiting",
    ]);

    await create(...linesIn(result));
    await site.acmake("--batch");
    expect(site.list("live")).toEqual(["a.example.com", "b.example.com", "c.example.com"]);
    const rehearsal = await site.acmake(`check groups --rehearse ${ca.directory}`);
    expect([rehearsal.status, rehearsal.stdout]).toEqual([0, expect.stringContaining("not rehearsed")]);
  });

  test("a CA's words go into no record unremarked", async () => {
    const ca = await startShim(pebble);
    const changes = {
      "uri.example.com": { accounturi: "https://other.example/1" },
      "issuer.example.com": { "issuer-domain-names": ["ca.example\n"] },
    };
    ca.on("authorization", async (_, forward) => {
      const reply = await forward();
      for (const offer of reply.body.challenges ?? []) Object.assign(offer, changes[reply.body.identifier.value]);
      return reply;
    });
    const site = createSite(ca, { challenge });
    for (const name of Object.keys(changes)) site.target(name);

    const { stderr } = await site.acmake("--batch");
    expect(stderr).toContain(`that is not the account's URL, ${await accountUrl(site)}`);
    expect(stderr).toMatch(/issuer.example.com: the CA asks for a dns-persist-01 record that cannot be written/);
  });

  test("names the later draft if the CA follows that, and another type that is listed takes over", async () => {
    const ca = await startShim(pebble);
    ca.on(["directory", "authorization"], async ({ kind }, forward) => {
      const reply = await forward();
      const issuerDomainNames = ["ca.example"];
      if (kind === "directory")
        Object.assign(reply.body.meta, { issuerDomainNames, accountHashPrefix: "https://ca.example/" });
      const offer = reply.body.challenges?.find(({ type }) => type === "dns-persist-01") ?? {};
      Object.assign(offer, { issuerDomainNames, "issuer-domain-names": undefined, accounturi: undefined });
      return reply;
    });
    const site = createSite(ca, { challenge });
    site.target("later.example.com");
    site.target("both.example.com", undefined, { challenge: { types: ["dns-persist-01", "dns-01"], dns: rfc2136 } });

    for (const { status, stdout, stderr } of [
      await site.acmake("--batch"),
      await site.acmake("check later.example.com"),
    ]) {
      expect(stdout + stderr).toContain("the CA has draft -02 or later: issuerDomainNames");
      expect([status, linesIn({ stdout, stderr })]).toEqual([1, []]);
    }
    expect(site.list("live")).toEqual(["both.example.com"]);
  });
});
