import { readFileSync, statSync } from "node:fs";
import { TRUNCATED_RESPONSE } from "dns-packet";
import { describe, expect, test } from "vitest";
import { nsAddress, startBind } from "../lab/bind.ts";
import { startAcmeDns, startApi, startCloudflare, startHttpreq } from "../lab/dns-apis.ts";
import { emptyReply, startTcpRelay, startUdpRelay } from "../lab/dns-relay.ts";
import { writeHook } from "../lab/hooks.ts";
import { createSite, labTls, request, run, scratch, startPebble, waitFor, write } from "../lab/index.ts";
import { startPowerDns } from "../lab/powerdns.ts";
import { words } from "../lab/process.ts";

const PRIMARY = nsAddress(1);
const [bind, pebble, steady] = await Promise.all([
  startBind(
    { "example.com": ["ns1"], "example.net": ["ns1"], "example.org": ["ns2"] },
    { "acme-md5": "hmac-md5", "acme-sha512": "hmac-sha512", reader: "hmac-sha256" },
  ),
  startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } }),
  // For lego and certbot: it rejects no nonce, and asks the primary, which has no cache.
  startPebble({ env: { PEBBLE_WFE_NONCEREJECT: "0" }, dnsServer: `${PRIMARY}:53` }),
]);
const powerDns = await startPowerDns("example.org", "ns2.lab", nsAddress(2));

/** Adds a target for each name and its wildcard, with the DNS settings given for that name. */
function want(site, settingsByName, challenge = {}) {
  for (const [name, dns] of Object.entries(settingsByName)) {
    site.target(name, [name, `*.${name}`], { challenge: { types: ["dns-01"], dns, ...challenge } });
  }
}

async function expectIssued(site, ...names) {
  expect(await site.acmake("--batch")).toEqual({ status: 0, signal: null, stdout: "", stderr: "" });
  for (const name of names) expect(site.live(name).names.sort()).toEqual([`*.${name}`, name]);
}

/** Runs with every kind of output on, and gives it once it is known to hold none of the secrets. */
async function failure(site, ...secrets) {
  const { status, stdout, stderr } = await site.acmake("reconcile --json --xlog.severity=debug");
  expect(status).toBe(1);
  for (const secret of secrets) {
    expect(stdout + stderr).not.toContain(secret);
    expect(await run(["grep", "-rlF", "-e", secret, site.state])).toMatchObject({ status: 1, stdout: "" });
  }
  return stderr;
}

const secretFile = (site, name, contents) => write(`${site.root}/${name}`, contents, 0o600);

describe("rfc2136", () => {
  const settings = (more = {}) => ({ provider: "rfc2136", server: PRIMARY, "key-file": bind.keyFile, ...more });
  const secret = /secret "(.*)"/.exec(readFileSync(bind.keyFile, "utf8"))[1];

  test("updates BIND over UDP and TCP, with keys in either form, and removes only its own values", async () => {
    await bind.update('add _acme-challenge.udp.example.com 0 TXT "not ours"');
    await Promise.all([startTcpRelay(nsAddress(3)), startTcpRelay(nsAddress(4))]);
    await startUdpRelay(nsAddress(4), (query) => emptyReply(query, TRUNCATED_RESPONSE));
    const site = createSite(pebble);
    const knot = `\ufeffkey:\r\n  - id: acme\r\n    algorithm: hmac-sha256\r\n    secret: ${secret}`;
    const targets = {
      "example.com": settings({ server: "ns1.lab:53", zone: "Example.COM." }),
      "udp.example.com": settings({ "key-file": secretFile(site, "knot.key", knot) }),
      "tcp.example.com": settings({ server: nsAddress(3), "key-file": bind.keyFiles["acme-sha512"] }),
      "truncated.example.com": settings({ server: nsAddress(4), "key-file": bind.keyFiles["acme-md5"] }),
    };
    want(site, targets);

    await expectIssued(site, ...Object.keys(targets));
    expect(await bind.txt("_acme-challenge.udp.example.com")).toEqual(["not ours"]);
    expect(await bind.txt("_acme-challenge.tcp.example.com")).toEqual([]);
  });

  test("says why an update failed, and believes no reply that is not signed", async () => {
    await startUdpRelay(nsAddress(3), (query, reply) =>
      query.opcode === "UPDATE" ? emptyReply(query, 5 << 11) : reply,
    );
    await startUdpRelay(nsAddress(4), (_, reply) => reply.fill(0, reply.length - 14, reply.length - 6));
    const site = createSite(pebble);
    const wrong = Buffer.alloc(32, "wrong").toString("base64");
    want(site, {
      "secret.example.com": settings({ "key-file": write(`${site.root}/open.key`, `acme:${wrong}`, 0o644) }),
      "name.example.com": settings({ "key-file": secretFile(site, "other.key", `other:${secret}`) }),
      "policy.example.com": settings({ "key-file": bind.keyFiles.reader }),
      "elsewhere.example.org": settings(),
      "zone.example.com": settings({ zone: "example.net" }),
      "absent.example.com": settings({ "key-file": `${site.root}/absent.key` }),
      "closed.example.com": settings({ server: nsAddress(9) }),
      "unsigned.example.com": settings({ server: nsAddress(3) }),
      "forged.example.com": settings({ server: nsAddress(4) }),
    });

    const said = await failure(site, secret, wrong);
    expect(said).toMatch(/secret\.example\.com: .*has another secret for the key acme \(BADSIG\)/);
    expect(said).toMatch(/name\.example\.com: .*does not know the key other/);
    expect(said).toMatch(/refused to update _acme-challenge\.policy\.example\.com \(REFUSED\)/);
    expect(said).toMatch(/elsewhere\.example\.org: .*does not have the zone example\.org/);
    expect(said).toContain("_acme-challenge.zone.example.com is not in the zone example.net");
    expect(said).toContain("absent.key: no such file");
    expect(said).toMatch(/closed\.example\.com: .*cannot reach 127\.0\.0\.19/);
    expect(said).toMatch(/unsigned\.example\.com: .*not signed with the key acme/);
    expect(said).toMatch(/forged\.example\.com: .*not signed with the key acme/);
    expect(said.match(/open\.key: other users can read this secret/g)).toHaveLength(1);
    expect(site.list("live")).toEqual([]);
  });

  test("names a wrong clock", async () => {
    const site = createSite(pebble);
    want(site, { "clock.example.com": settings() });
    const { status, stderr } = await site.acmake("--batch", { faketime: "+10m" });
    expect(status).toBe(1);
    expect(stderr).toContain("has a clock that is over 5 minutes from this host's (BADTIME)");
  });
});

describe("listen", () => {
  test("answers for names delegated by NS and through a CNAME, however many values they share", async () => {
    await run(`ip address add ${nsAddress(5)}/8 dev lo`);
    // Too many for acmake's reply over UDP, and few enough for Pebble, which does not turn to TCP.
    const many = Array.from({ length: 6 }, (_, index) => `n${index}.example.com`);
    await bind.update(
      "add _acme-challenge.own.example.com 60 NS ns5.lab",
      "add acme.example.com 60 NS ns5.lab",
      ...many.map((name) => `add _acme-challenge.${name} 60 CNAME all-of-the-names.acme.example.com`),
    );
    const site = createSite(pebble);
    // The default is every address, of which BIND holds some.
    want(site, { "own.example.com": { provider: "listen" } });
    site.target("many", many, { challenge: { dns: { provider: "listen", bind: nsAddress(5) } } });

    await expectIssued(site, "own.example.com");
    expect(site.live("n0.example.com").names).toHaveLength(6);
  });

  test("names a missing delegation at once, and a port that is taken", async () => {
    const site = createSite(pebble);
    want(site, {
      "undelegated.example.com": { provider: "listen", bind: nsAddress(6) },
      "busy.example.com": { provider: "listen", bind: `${PRIMARY}:53` },
    });
    const said = await failure(site);
    expect(said).toContain("_acme-challenge.undelegated.example.com. NS ");
    expect(said).toContain(`cannot listen on ${PRIMARY}:53: the port is in use`);
  });
});

describe("powerdns and lexicon", () => {
  const settings = (site, key = powerDns.apiKey) => ({
    provider: "powerdns",
    url: powerDns.url,
    "api-key-file": secretFile(site, `pdns-${key.length}.key`, `${key}\n`),
  });
  function lexicon(site, key = powerDns.apiKey) {
    secretFile(site, "lexicon/lexicon_powerdns.yml", { auth_token: key, pdns_server: powerDns.url, ttl: 0 });
    return { provider: "lexicon", service: "powerdns", "config-dir": `${site.root}/lexicon` };
  }

  test("powerdns keeps a name's other values, makes one change at a time, and notifies", async () => {
    await powerDns.setTxt("_acme-challenge.example.org", "not ours");
    // On SQLite, a change that meets another gets a 500. The first one here meets a stranger's.
    const changes = { underWay: 0, most: 0, all: 0 };
    const front = await startApi(async ({ method, path, query, headers, body }) => {
      const change = method === "PATCH";
      if (change && changes.all++ === 0) return [500, "Internal Server Error"];
      if (change) changes.most = Math.max(changes.most, ++changes.underWay);
      const options = {
        method,
        headers: { "x-api-key": headers["x-api-key"] },
        body: change ? JSON.stringify(body) : "",
      };
      const reply = await request(`${powerDns.url}${path}?${query}`, options);
      if (change) changes.underWay--;
      return [reply.status, reply.body];
    });
    const site = createSite(pebble);
    want(site, {
      "example.org": { ...settings(site), url: front.url },
      "a.b.example.org": { ...settings(site), url: `${front.url}/api/v1/` },
    });
    const many = Array.from({ length: 6 }, (_, index) => `n${index}.example.org`);
    site.target("many", many, { challenge: { types: ["dns-01"], dns: { ...settings(site), url: front.url } } });

    await expectIssued(site, "example.org", "a.b.example.org");
    expect(changes.most).toBe(1);
    expect(await powerDns.txt("_acme-challenge.example.org")).toEqual(["not ours"]);
    expect(await powerDns.txt("_acme-challenge.a.b.example.org")).toEqual([]);
    expect(powerDns.log()).toMatch(/PUT \S+\/notify HTTP\S+ 200/);
  });

  test("lexicon publishes through the same server", async () => {
    const site = createSite(pebble);
    site.target("lexicon", ["*.lexicon.example.org"], { challenge: { dns: lexicon(site) } });

    expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
    expect(site.live("*.lexicon.example.org").names).toEqual(["*.lexicon.example.org"]);
    expect(await powerDns.txt("_acme-challenge.lexicon.example.org")).toEqual([]);
  });

  test("a refused key and a missing zone are told apart", async () => {
    const site = createSite(pebble);
    want(site, { "key.example.org": settings(site, "not-the-key"), "zone.example.com": settings(site) });
    site.target("lexicon", ["*.key2.example.org"], { challenge: { dns: lexicon(site, "not-the-key") } });

    const said = await failure(site, "not-the-key", powerDns.apiKey);
    expect(said).toContain("PowerDNS refused the credentials (401)");
    expect(said).toContain("PowerDNS has no zone for _acme-challenge.zone.example.com");
    expect(said).toMatch(/lexicon could not create the TXT record .*\n.*401 Client Error/);
  });
});

describe("acme-dns", () => {
  test("registers once, names the CNAME to create, and validates four values in turns of two", async () => {
    const api = await startAcmeDns(bind, "auth.example.net");
    const site = createSite(pebble);
    const file = `${site.root}/new/acme-dns.json`;
    const dns = { provider: "acme-dns", url: api.url, "credentials-file": file };
    const hosts = ["ad.example.com", "ad2.example.com"];
    site.target(
      "ad",
      hosts.flatMap((host) => [host, `*.${host}`]),
      { challenge: { types: ["dns-01"], dns } },
    );

    const first = await site.acmake("--batch");
    const accounts = JSON.parse(readFileSync(file, "utf8"));
    const cnames = hosts.map((host) => `_acme-challenge.${host}. CNAME ${accounts[host].fulldomain}.`);
    expect(first.status).toBe(1);
    expect(statSync(file).mode & 0o777).toBe(0o600);
    const { fulldomain, password } = accounts["ad.example.com"];
    const second = await failure(site, password);
    for (const said of [first.stderr, second]) {
      for (const cname of cnames) expect(said).toContain(cname);
    }
    expect(second).toContain(`the account is in ${file}, but no CNAME was found at _acme-challenge.ad`);

    await bind.update(...hosts.map((host) => `add _acme-challenge.${host} 60 CNAME ${fulldomain}`));
    expect(await site.acmake("--batch ad")).toMatchObject({ status: 0, stderr: "" });
    expect(site.live("ad2.example.com").names).toHaveLength(4);
    expect(api.requests.map(({ path }) => path)).toEqual(["/register", "/register", ...Array(4).fill("/update")]);
  });

  test("serves dns01cf; a refused account and a damaged file are named, and the file is left alone", async () => {
    // dns01cf's account is a token and the record's own name.
    const dns01cf = await startApi(async ({ headers, body: { subdomain, txt } }) => {
      if (headers["x-api-key"] !== "a.b.c") return [403, { result: "error", message: "Invalid token" }];
      await bind.update(`add ${subdomain} 0 TXT "${txt}"`);
      return [200, { result: "ok" }];
    });
    const api = await startAcmeDns(bind, "auth.example.net");
    const site = createSite(pebble);
    const using = ({ url }, file, text) => ({
      provider: "acme-dns",
      url,
      "credentials-file": secretFile(site, file, text),
    });
    const token = { "*.CF.example.com": { password: "a.b.c", subdomain: "_acme-challenge.cf.example.com" } };
    const stale = JSON.stringify({ "gone.example.com": { username: "u", password: "stale-password", subdomain: "s" } });
    const damaged = stale.replace('"stale', "stale");
    want(site, {
      "cf.example.com": using(dns01cf, "token.json", JSON.stringify(token)),
      "gone.example.com": using(api, "old.json", stale),
      "damaged.example.com": using(api, "damaged.json", damaged),
    });

    const said = await failure(site, "stale-pass");
    expect(site.list("live")).toEqual(["*.cf.example.com", "cf.example.com"]);
    expect(said).toContain("acme-dns refused the credentials (401)");
    expect(said).toContain("damaged.json: not valid JSON");
    expect(site.read("../damaged.json")).toBe(damaged);
  });
});

describe("httpreq and cloudflare", () => {
  const httpreq = (site, { url }, more = {}) => ({
    provider: "httpreq",
    url,
    username: "me",
    "password-file": secretFile(site, "password", "pass word\r\n"),
    ...more,
  });
  const cloudflare = (site, { url }, token = "cf-token-1") => ({
    provider: "cloudflare",
    url,
    "token-file": secretFile(site, `token-${token.length}`, token),
  });

  test("httpreq sends the record's name or Norbert's domain; cloudflare rides out a busy API and reads every page", async () => {
    const api = await startCloudflare(bind, "example.com", "cf-token-1");
    const name = "_acme-challenge.flare.example.com";
    const others = ["a", "b"].map((id) => ({ id, name, content: `not ours ${id}` }));
    api.records.push(...others);
    api.faults.push([429, "", { "retry-after": "0" }], [503, "<html>"]);
    // The reply for the first record is lost, so that one has to be searched for.
    api.loseReply();
    const plain = await startHttpreq(bind, "me:pass word");
    const norbert = await startHttpreq(bind, "me:pass word", ".me.example.net");
    await bind.update("add _acme-challenge.nb.example.com 60 CNAME nb.example.com.me.example.net");
    const site = createSite(pebble);
    want(site, {
      "hr.example.com": httpreq(site, plain),
      "nb.example.com": httpreq(site, norbert, { name: "domain" }),
      "flare.example.com": cloudflare(site, api),
    });

    await expectIssued(site, "hr.example.com", "nb.example.com", "flare.example.com");
    expect(api.records).toEqual(others);
    const searches = api.requests.filter(({ query }) => query.has("type")).map(({ query }) => query.get("page"));
    expect(searches.slice(0, 3)).toEqual(["1", "2", "3"]);
    expect(searches.lastIndexOf("1")).toBe(0);
    expect(plain.requests.map(({ path, body }) => `${path} ${body.fqdn}`)).toEqual(
      ["/present", "/present", "/cleanup", "/cleanup"].map((path) => `${path} _acme-challenge.hr.example.com.`),
    );
    expect(await bind.txt("nb.example.com.me.example.net")).toEqual([]);
  });

  test("refused credentials, a missing zone and replies of another kind each have their message", async () => {
    const [api, proxy] = [
      await startCloudflare(bind, "example.com", "cf-token-1"),
      await startHttpreq(bind, "me:other"),
    ];
    const site = createSite(pebble);
    want(site, {
      "password.example.com": httpreq(site, proxy),
      "token.example.com": cloudflare(site, api, "cf-token-wrong"),
      "ini.example.com": cloudflare(site, api, "dns_cloudflare_api_token = cf-token-1"),
      "zone.example.net": cloudflare(site, api),
      "empty.example.com": cloudflare(site, await startApi(() => [200, ""])),
      "page.example.com": cloudflare(site, await startApi(() => [200, "<html>Sign in</html>"])),
    });

    const said = await failure(site, "cf-token", "pass word", btoa("me:pass word"));
    expect(said).toContain("the httpreq service refused the credentials (401)");
    expect(said).toMatch(/Cloudflare refused the credentials \(400\)\n.*Invalid request headers/);
    expect(said).toContain("holds more than a token");
    expect(said).toContain("Cloudflare has no zone for _acme-challenge.zone.example.net");
    expect(said).toContain("Cloudflare sent an empty reply");
    expect(said).toContain("Cloudflare sent a reply that is not of its API");
  });
});

describe("exec", () => {
  const nsupdate = (verb, name, value) => bind.updateScript(`${verb} ${name} 0 TXT \\"${value}\\"`);

  /** A script for each client. Each notes how it was called, without the parts that differ from run to run. */
  function writeScripts(directory) {
    const note = (style, words) => `echo "${words}" | sed -E 's/[A-Za-z0-9_-]{43}/X/g' >>${directory}/${style}.log`;
    const certbotWords = "$# $CERTBOT_DOMAIN $CERTBOT_VALIDATION $CERTBOT_ALL_DOMAINS $CERTBOT_REMAINING_CHALLENGES";
    return {
      lego: writeHook(
        `${directory}/lego.sh`,
        `${note("lego", "$*")}\n[ "$1" = present ] && verb=add || verb=delete\n${nsupdate("$verb", "$2", "$3")}`,
      ),
      dehydrated: writeHook(
        `${directory}/dehydrated.sh`,
        `case $1 in deploy_challenge) verb=add ;; clean_challenge) verb=delete ;; *) exit 0 ;; esac
        ${note("dehydrated", "$*")}\n${nsupdate("$verb", "_acme-challenge.$2", "$4")}`,
      ),
      certbot: writeHook(
        `${directory}/certbot.sh`,
        `${note("certbot", `$1 ${certbotWords} [$CERTBOT_AUTH_OUTPUT]`)}
        echo "$CERTBOT_IDENTIFIER $CERTBOT_ALL_IDENTIFIERS" >${directory}/newer.log
        ${nsupdate("$1", "_acme-challenge.$CERTBOT_DOMAIN", "$CERTBOT_VALIDATION")}
        echo "id-$CERTBOT_REMAINING_CHALLENGES"
        [ "$1" = delete ] || [ "$CERTBOT_REMAINING_CHALLENGES" = 0 ]`,
      ),
    };
  }

  // The real clients mostly sleep, so they start now and run beside the earlier tests.
  const work = scratch("clients");
  const theirs = writeScripts(`${work}/theirs`);
  const env = { LEGO_CA_CERTIFICATES: labTls.rootFile, REQUESTS_CA_BUNDLE: labTls.rootFile };
  const names = (tool) => `-d ${tool}.example.com -d *.${tool}.example.com`;
  const realClients = Promise.all([
    run(
      `lego -a -m a@example.com -s ${steady.directory} --path ${work}/lego --dns exec --dns.disable-cp --dns.resolvers ${PRIMARY} ${names("lego")} run`,
      { env: { ...env, EXEC_PATH: theirs.lego, EXEC_SEQUENCE_INTERVAL: "0", EXEC_POLLING_INTERVAL: "0" } },
    ),
    run(
      [
        ...words(`certbot certonly -n --agree-tos --register-unsafely-without-email --server ${steady.directory}`),
        ...words(`--config-dir ${work}/c --work-dir ${work}/w --logs-dir ${work}/l --manual ${names("certbot")}`),
        "--preferred-challenges=dns",
        `--manual-auth-hook=${theirs.certbot} add`,
        `--manual-cleanup-hook=${theirs.certbot} delete`,
      ],
      { env },
    ),
  ]);

  test("calls scripts as the real lego and certbot do, and as dehydrated documents", async () => {
    expect((await realClients).map(({ status }) => status)).toEqual([0, 0]);
    const site = createSite(pebble);
    const ours = writeScripts(`${work}/ours`);
    want(site, {
      "lego.example.com": { provider: "exec", command: ours.lego },
      "dehydrated.example.com": { provider: "exec", style: "dehydrated", command: ours.dehydrated },
      "certbot.example.com": {
        provider: "exec",
        style: "certbot",
        command: `${ours.certbot} add`,
        "cleanup-command": `${ours.certbot} delete`,
      },
    });
    await expectIssued(site, "lego.example.com", "dehydrated.example.com", "certbot.example.com");
    expect(await bind.txt("_acme-challenge.certbot.example.com")).toEqual([]);

    const calls = (log) => readFileSync(`${work}/${log}.log`, "utf8").trim().split("\n").sort();
    expect(calls("ours/lego")).toEqual(calls("theirs/lego"));
    expect(calls("ours/certbot")).toEqual(calls("theirs/certbot"));
    expect(calls("ours/newer")).toEqual(["certbot.example.com certbot.example.com,certbot.example.com"]);
    // The real dehydrated takes too long over an order to be run here.
    expect(calls("ours/dehydrated")).toEqual(
      ["clean", "clean", "deploy", "deploy"].map((verb) => `${verb}_challenge dehydrated.example.com X X`),
    );
  });

  test("shows what a failing script printed, without the secrets of its environment; manual needs a wait", async () => {
    const site = createSite(pebble);
    const command = writeHook(`${site.root}/fails.sh`, 'echo "called with $1 $2 $3; $API_KEY was refused" >&2; exit 3');
    const targets = {
      "fails.example.com": { provider: "exec", command },
      "absent.example.com": { provider: "exec", command: "/no/script" },
      "hasty.example.com": { provider: "manual", propagation: "none" },
    };
    want(site, targets, { env: { API_KEY: "env-secret", EXEC_MODE: "RAW" } });

    const { status, stderr } = await site.acmake("--batch");
    expect(status).toBe(1);
    expect(stderr).toContain(`${command} exited with status 3`);
    expect(stderr).toContain("called with present -- fails.example.com; [redacted] was refused");
    expect(stderr).toContain("/no/script: cannot be run");
    expect(stderr).toContain("set request.challenge.dns.delay in desired/hasty.example.com");
  });
});

test("manual prints the records, and waits until someone has created them", async () => {
  const site = createSite(pebble);
  want(site, { "hand.example.com": { provider: "manual" } });
  const acmake = site.start("--batch");
  const printed = () => acmake.stderr.match(/_acme-challenge\.hand\.example\.com\. 60 IN TXT "[\w-]{43}"/g) ?? [];
  await waitFor(() => printed().length === 2);

  await bind.update(...printed().map((record) => `add ${record}`));
  expect(await acmake.done).toMatchObject({ status: 0, stderr: expect.stringContaining("no longer needed") });
  expect(site.live("hand.example.com").names).toHaveLength(2);
});

test("targets that wait for Cloudflare hold up no other, and what a block keeps in the zone is removed later", async () => {
  const api = await startCloudflare(bind, "example.com", "token");
  const block = (seconds) => [429, {}, { "retry-after": seconds }];
  const site = createSite(pebble);
  const dns = { provider: "cloudflare", url: api.url, "token-file": secretFile(site, "token", "token") };
  want(site, { "a.blocked.example.com": dns, "b.blocked.example.com": dns });
  want(site, { "free.example.com": { provider: "rfc2136", server: PRIMARY, "key-file": bind.keyFile } });
  api.faults.push(block("300"));
  const blocked = site.start("--batch --jobs 2");
  await blocked.until(() => blocked.stderr.includes("as Cloudflare is refusing calls (429)"));
  await blocked.until(() => site.exists("live/free.example.com"));
  await blocked.kill("SIGKILL");

  api.faults.push(block("3600"));
  expect((await site.acmake("--batch")).stderr).toContain("a TXT record may be left");
  expect(site.read(".acmake/challenges.json")).toContain("blocked.example.com");
  await site.acmake("--batch");
  expect(site.read(".acmake/challenges.json")).not.toContain("blocked.example.com");
});
