import { appendFileSync, chmodSync, chownSync, cpSync, readFileSync, rmSync, statSync } from "node:fs";
import { expect, test } from "vitest";
import { parse, stringify } from "yaml";
import { parseEnvFile } from "../../src/challenge/dns/acme-sh/env-file.ts";
import { DNS_HOSTS } from "../../src/import/dns-hosts.ts";
import { nsAddress, startBind } from "../lab/bind.ts";
import { createSite, fingerprint, labTls, NOBODY, run, scratch, startPebble, write } from "../lab/index.ts";
import { LAB } from "../lab/paths.ts";
import { startPowerDns } from "../lab/powerdns.ts";

const PRIMARY = nsAddress(1);
const PACKAGE = `${LAB}/debian/acme.sh/usr/share/acme.sh`;
// The other clients do not all retry a rejected nonce, and a reused authorization would hide wrong credentials.
const env = { PEBBLE_WFE_NONCEREJECT: "0", PEBBLE_AUTHZREUSE: "0" };
const [bind, pebble, direct] = await Promise.all([
  startBind({ "example.com": ["ns1"], "example.net": ["ns1"], "example.org": ["ns2"] }, { "acme-md5": "hmac-md5" }),
  startPebble({ env }),
  // It asks the primary, as the resolver would keep certbot's records for two minutes.
  startPebble({ env, dnsServer: `${PRIMARY}:53` }),
]);
const powerDns = await startPowerDns("example.org", "ns2.lab", nsAddress(2));
const secretIn = (file) => /secret "(.*)"/.exec(readFileSync(file, "utf8"))[1];
const [tsig, md5] = [secretIn(bind.keyFile), secretIn(bind.keyFiles["acme-md5"])];

const top = scratch();
const [home, letsencrypt] = [`${top}/.acme.sh`, `${top}/letsencrypt`];
for (const part of ["acme.sh", "dnsapi"]) cpSync(`${PACKAGE}/${part}`, `${home}/${part}`, { recursive: true });
write(`${top}/bin/sleep`, "#!/bin/sh\nexec /bin/sleep 0.1\n", 0o755);
const alias = (name, to) => bind.update(`delete _acme-challenge.${name}`, `add _acme-challenge.${name} 0 CNAME ${to}`);
await alias("example.com", "_acme-challenge.alias.example.org");
await alias("www.example.net", "first.example.net");

async function peer(command, variables) {
  expect(await run(command.split(/\s+/), { env: variables })).toMatchObject({ status: 0 });
}

const ini = `dns_rfc2136_server = ${PRIMARY}\ndns_rfc2136_name = acme-md5.\ndns_rfc2136_secret = ${md5}\n`;
await Promise.all([
  peer(
    `${home}/acme.sh --issue --home ${home} --server ${pebble.directory} --ca-bundle ${labTls.rootFile} --dnssleep 1
      -d *.example.com --dns dns_pdns --challenge-alias alias.example.org
      -d www.example.net --dns dns_nsupdate --domain-alias first.example.net`,
    {
      PATH: `${top}/bin:/usr/bin:/bin`,
      PDNS_Url: powerDns.url,
      PDNS_ServerId: "localhost",
      PDNS_Token: powerDns.apiKey,
      PDNS_Ttl: "0",
      NSUPDATE_SERVER: PRIMARY,
      NSUPDATE_KEY: bind.keyFile,
    },
  ),
  peer(
    `certbot certonly -n --config-dir ${letsencrypt} --work-dir ${top}/work --logs-dir ${top}/work --agree-tos
      --server ${direct.directory} -m me@example.com -d *.cb.example.com -d cb.example.com --dns-rfc2136
      --dns-rfc2136-credentials ${write(`${letsencrypt}/rfc2136.ini`, ini, 0o600)} --dns-rfc2136-propagation-seconds 0`,
    { REQUESTS_CA_BUNDLE: labTls.rootFile },
  ),
]);

const omitted = (stderr) => [...stderr.matchAll(/not carried over: (.*)/g)].map(([, what]) => what);
const modeOf = (path) => statSync(path).mode & 0o777;
const variablesOf = (dns) => parseEnvFile("", readFileSync(dns["env-file"], "utf8"));
const assignments = (settings) =>
  Object.entries(settings)
    .map(([name, value]) => `${name}='${value}'\n`)
    .join("");

/** Each target's request.challenge, by its first name. */
function challengesOf(site) {
  const targets = site.list("desired").map((file) => parse(site.read(`desired/${file}`)));
  return Object.fromEntries(targets.map(({ satisfy, request }) => [satisfy.names[0], request.challenge]));
}

/** Runs with all output on, and sees that the secrets are neither in that nor anywhere but in conf/.secrets. */
async function discreetly(site, command, ...secrets) {
  const result = await site.acmake(`${command} --batch --xlog.severity=debug`);
  expect(result).toMatchObject({ status: 0 });
  for (const secret of secrets) expect(result.stdout + result.stderr).not.toContain(secret);
  const grep = ["grep", "-rlF", "--exclude-dir=.secrets", ...secrets.flatMap((secret) => ["-e", secret]), site.state];
  expect(await run(grep)).toMatchObject({ status: 1, stdout: "" });
  return result.stderr;
}

/** Runs `work` on a machine that has the package of acme.sh. */
async function withPackage(work) {
  cpSync(PACKAGE, "/usr/share/acme.sh", { recursive: true });
  try {
    return await work();
  } finally {
    rmSync("/usr/share/acme.sh", { recursive: true });
  }
}

test("a wildcard that acme.sh got through two services and their aliases is renewed with no edit", async () => {
  const [site, untouched] = [createSite(), fingerprint(home)];
  const stderr = await discreetly(site, `import acme.sh ${home}`, powerDns.apiKey);
  expect(omitted(stderr)).toEqual([]);
  expect(stderr).toContain(`with the acme.sh in ${home}`);
  const file = (name) => site.path(`conf/.secrets/${name}.env`);
  const dns = (service) => ({ provider: "acme.sh", service, home, "env-file": file(service) });
  expect(challengesOf(site)["*.example.com"]).toEqual({
    types: ["dns-01"],
    dns: { ...dns("pdns"), "follow-cname": true, propagation: "none", delay: "1s" },
    "by-name": { "www.example.net": { types: ["dns-01"], dns: dns("nsupdate") } },
  });
  expect(variablesOf(dns("nsupdate"))).toEqual({ NSUPDATE_SERVER: PRIMARY, NSUPDATE_KEY: bind.keyFile });

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  const before = site.live("www.example.net").serial;
  // The resolver still has acme.sh's record at the first name.
  await alias("www.example.net", "second.example.net");
  await discreetly(site, "reconcile --force www.example.net --json", powerDns.apiKey);
  expect(site.live("www.example.net").serial).not.toBe(before);
  expect(await powerDns.txt("_acme-challenge.alias.example.org")).toEqual([]);
  expect(fingerprint(home)).toEqual(untouched);

  // The machine's package is preferred, and needs no home.
  const other = createSite();
  await withPackage(() => other.acmake("import acme.sh", { env: { HOME: top } }));
  expect(challengesOf(other)["*.example.com"].dns).toMatchObject({ service: "pdns" });
  expect(challengesOf(other)["*.example.com"].dns).not.toHaveProperty("home");
});

test("certbot's rfc2136 plugin is renewed with no edit, by a key that stays private and is the user's to change", async () => {
  const [site, copy] = [createSite(), scratch()];
  cpSync(letsencrypt, copy, { recursive: true, verbatimSymlinks: true });
  rmSync(`${letsencrypt}/rfc2136.ini`);
  site.write("conf/perm", "conf 0644 0755\nkeys 0640 0750\n");
  // Nothing of another server's may reach the imported target.
  const other = { provider: "rfc2136", server: "127.0.0.99", "key-file": "/etc/other.key", zone: "example.net" };
  site.write("conf/target", { request: { challenge: { dns: other } } });
  expect(omitted(await discreetly(site, `import certbot ${copy}`, md5))).toEqual([]);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  const before = site.live("cb.example.com").serial;
  await discreetly(site, "reconcile --force cb.example.com", md5);
  expect(site.live("cb.example.com").serial).not.toBe(before);

  const key = site.path("conf/.secrets/tsig.key");
  const modes = () => [modeOf(site.path("conf/.secrets")), modeOf(key)];
  expect(await site.acmetool("reconcile")).toMatchObject({ status: 0, stderr: "" });
  expect(modes()).toEqual([0o700, 0o600]);
  // As a careless restore leaves them.
  chmodSync(site.path("conf/.secrets"), 0o755);
  chmodSync(key, 0o644);
  await site.acmake("--batch");
  expect(modes()).toEqual([0o700, 0o600]);

  appendFileSync(key, "# changed in May\n");
  const state = site.fingerprint("conf", "desired");
  expect(await site.acmake(`import certbot ${copy} --batch`)).toMatchObject({ status: 0, stderr: "" });
  expect(site.fingerprint("conf", "desired")).toEqual(state);
  rmSync(site.path(`desired/${site.list("desired")[0]}`));
  await site.acmake(`import certbot ${copy}`);
  expect(challengesOf(site)["*.cb.example.com"].dns["key-file"]).toBe(key.replace(".key", "-2.key"));
  expect(readFileSync(key, "utf8")).toContain("May");
});

/** A home of acme.sh's without the program, in which each certificate has yet to be obtained again. */
function acmeShHome(account, certificates) {
  const directory = scratch();
  cpSync(`${home}/ca`, `${directory}/ca`, { recursive: true });
  write(`${directory}/account.conf`, assignments(account));
  for (const [name, settings] of Object.entries(certificates)) {
    const usual = { Le_Domain: name, Le_API: pebble.directory, Le_CertCreateTime: 1 };
    write(`${directory}/${name}/${name}.conf`, assignments({ ...usual, ...settings }));
  }
  return directory;
}

test("each certificate of acme.sh's gets what its script would, and each name its own method", async () => {
  const odd = `hunter2 'a' "b" $c \\d\n#e`;
  const source = acmeShHome(
    {
      SAVED_CF_Token: "hunter2-account",
      SAVED_CF_Account_ID: "account",
      SAVED_GCORE_Key: `__ACME_BASE64__START_${Buffer.from(odd).toString("base64")}__ACME_BASE64__END_`,
      SAVED_dynv6_token: "hunter2",
      SAVED_LEXICON_OVH_TOKEN: "hunter2",
      SAVED_LEXICON_GANDI_TOKEN: "hunter2",
      SAVED_ACMEDNS_UPDATE_URL: "https://auth.test/update",
      SAVED_GD_Key: "hunter2",
    },
    {
      "a.test": { Le_Webroot: "dns_cf" },
      "b.test": { Le_Webroot: "dns_cf", CF_Token: "hunter2-zone", CF_Zone_ID: "zone" },
      "c.test": { Le_Webroot: "dns_cf" },
      "acmedns.test": { Le_Webroot: "dns_acmedns" },
      "dynv6.test": { Le_Webroot: "dns_dynv6" },
      "gcore.test": { Le_Webroot: "dns_gcore" },
      "hand.test": { Le_Webroot: "dns" },
      "lexicon.test": { Le_Webroot: "dns_lexicon", PROVIDER: "ovh" },
      "lost.test": { Le_Alt: "a.lost.test,b.lost.test", Le_Webroot: "dns_own,dns_cf" },
      "mixed.test": {
        Le_Alt: "*.mixed.test,w.mixed.test,a.w.mixed.test,p.test",
        Le_Webroot: `${top},dns_cf,alpn,${top},dns_persist`,
      },
      "role.test": { Le_Alt: "cf.role.test,aws.role.test", Le_Webroot: "dns_cf,dns_cf,dns_aws" },
    },
  );
  const site = createSite();
  const stderr = await withPackage(() => discreetly(site, `import acme.sh ${source}`, "hunter2"));
  expect(omitted(stderr)).toEqual([
    "DNS validation by dns_own, whose script is missing or is another user's",
    "SAVED_LEXICON_GANDI_TOKEN, SAVED_GD_Key",
  ]);
  expect(stderr).toMatch(/role.test.conf: acme.sh has saved no credentials for dns_aws\n.*AWS_ACCESS_KEY_ID/);
  expect(stderr).toMatch(/hand.test-\w+: its DNS records are published by hand/);

  const all = challengesOf(site);
  const cf = { provider: "acme.sh", service: "cf", "env-file": site.path("conf/.secrets/cf.env") };
  expect([all["a.test"].dns, all["c.test"].dns, all["hand.test"].dns]).toEqual([cf, cf, { provider: "manual" }]);
  expect(
    ["a", "b", "gcore", "dynv6", "lexicon", "acmedns"].map((name) => variablesOf(all[`${name}.test`].dns)),
  ).toEqual([
    { CF_Token: "hunter2-account", CF_Account_ID: "account" },
    { CF_Token: "hunter2-zone", CF_Account_ID: "account", CF_Zone_ID: "zone" },
    { GCORE_Key: odd },
    { DYNV6_TOKEN: "hunter2" },
    { PROVIDER: "ovh", LEXICON_OVH_TOKEN: "hunter2" },
    expect.objectContaining({ ACMEDNS_BASE_URL: "https://auth.test" }),
  ]);
  const [byCf, byHttp] = [{ types: ["dns-01"], dns: cf }, { types: ["http-01"] }];
  expect(all["lost.test"]).toEqual({ types: ["dns-01"], "by-name": { "a.lost.test": byCf, "b.lost.test": byCf } });
  expect(all["mixed.test"]).toEqual({
    "webroot-paths": [`${top}/.well-known/acme-challenge`],
    "by-name": {
      "*.mixed.test": byCf,
      "mixed.test": byHttp,
      "a.w.mixed.test": byHttp,
      "p.test": { types: ["dns-persist-01"] },
    },
  });
  expect(all["role.test"]["by-name"]["aws.role.test"].dns).toEqual({
    provider: "acme.sh",
    service: "aws",
    "env-file": "",
  });
  expect(await site.acmake("plan")).toMatchObject({ stderr: "" });
});

test("another user's acme.sh and settings do not steer root, and a later import tells what the first one lacked", async () => {
  const source = acmeShHome({ SAVED_CF_Token: "hunter2" }, { "a.test": { Le_Webroot: "dns_cf" } });
  const theirs = scratch();
  for (const part of ["acme.sh", "dnsapi/dns_cf.sh"]) cpSync(`${home}/${part}`, `${theirs}/.acme.sh/${part}`);
  chownSync(theirs, NOBODY, NOBODY);
  const site = createSite();
  const { stderr } = await site.acmake(`import acme.sh ${source}`, { env: { HOME: theirs } });
  expect(stderr).toMatch(/dns_cf, whose script is missing or is another user's\n.*as root, install/);
  expect(site.exists("conf/.secrets")).toBe(false);

  await withPackage(async () => {
    const again = await discreetly(site, `import acme.sh ${source}`, "hunter2");
    expect(again).toMatch(/its DNS set-up, as desired\/a.test-\w+ is there already\n.*delete that file/);
    // Its owner could have any script run a command, or send root's token elsewhere.
    chownSync(`${source}/a.test`, NOBODY, NOBODY);
    const other = createSite();
    expect(await discreetly(other, `import acme.sh ${source}`, "hunter2")).toContain(
      "as nobody can change its settings",
    );
    expect(challengesOf(other)["a.test"]).toEqual({ types: ["dns-01"] });
  });
});

test("manual mode waits for its record whatever --dnssleep was, and gives way to a provider in conf/target", async () => {
  const source = acmeShHome({}, { "a.test": { Le_Webroot: "dns", Le_DNSSleep: 1 } });
  const sites = [createSite(), createSite(pebble, { challenge: { dns: { provider: "listen" } } })];
  for (const site of sites) await site.acmake(`import acme.sh ${source}`);
  expect(sites.map((site) => challengesOf(site)["a.test"].dns)).toEqual([{ provider: "manual" }, undefined]);
});

/** A configuration of lego 5's with a certificate for each of the providers, each with these variables in a file. */
function legoConfig(providers, server = pebble) {
  const base = scratch();
  const entries = Object.entries(providers).map(([name, [provider, variables]], at) => {
    write(`${base}/${at}.env`, assignments(variables));
    return [`c${at}`, { dns: { provider, envFile: `${at}.env` } }, { domains: [name], challenge: `c${at}` }];
  });
  const config = {
    accounts: { me: { server: server.directory, acceptsTermsOfService: true } },
    challenges: Object.fromEntries(entries),
    certificates: Object.fromEntries(entries.map(([id, , certificate]) => [id, certificate])),
  };
  return write(`${base}/.lego.yml`, stringify(config));
}

test("lego 5's providers become acmake's own, which obtain the certificates", async () => {
  const site = createSite();
  const server = { DNSUPDATE_NAMESERVER: `${PRIMARY}:53` };
  const file = legoConfig({
    "*.one.example.net": ["dnsupdate", { ...server, DNSUPDATE_TSIG_FILE: bind.keyFile }],
    "*.two.example.net": [
      "rfc2136",
      {
        RFC2136_NAMESERVER: PRIMARY,
        RFC2136_TSIG_ALGORITHM: "hmac-sha256.",
        RFC2136_TSIG_KEY: "acme.",
        RFC2136_TSIG_SECRET: tsig,
      },
    ],
    "*.lego.example.org": [
      "pdns",
      { PDNS_API_URL: powerDns.url, PDNS_API_KEY_FILE: write(`${top}/pdns.key`, `${powerDns.apiKey}\n`), PDNS_TTL: 5 },
    ],
  });
  expect(omitted(await discreetly(site, `import lego ${file}`, tsig, powerDns.apiKey))).toEqual([]);
  await discreetly(site, "reconcile", tsig, powerDns.apiKey);
  expect(site.list("live")).toHaveLength(3);
});

test("what has an equal is carried over, and the rest is listed with the nearest way", async () => {
  const secret = "hunter2";
  const rows = DNS_HOSTS.filter(({ lego }) => lego?.includes(" ")).map(({ lego, acmeSh }) => {
    const [[provider, ...theirs], [service, ...ours]] = [lego.split(" "), acmeSh.split(" ")];
    const valuesFor = (names) => Object.fromEntries(names.map((name, at) => [name, `${secret}-${at}`]));
    return { provider, service, given: valuesFor(theirs), expected: valuesFor(ours) };
  });
  const accounts = write(`${top}/acme-dns.json`, `{"a.test": {"password": "${secret}", "subdomain": "s"}}\n`);
  const file = legoConfig({
    ...Object.fromEntries(rows.map(({ provider, given }, at) => [`${at}.test`, [provider, given]])),
    "acmedns.test": ["acmedns", { ACME_DNS_API_BASE: "https://auth.test", ACME_DNS_STORAGE_PATH: accounts }],
    "cf.test": ["cloudflare", { CF_DNS_API_TOKEN: secret, CLOUDFLARE_PROPAGATION_TIMEOUT: 900 }],
    "exec.test": ["exec", { EXEC_PATH: "/bin/true", EXEC_MODE: "RAW", MY_TOKEN: secret }],
    "httpreq.test": [
      "httpreq",
      { HTTPREQ_ENDPOINT: "https://p.test", HTTPREQ_USERNAME: "me", HTTPREQ_PASSWORD: secret },
    ],
    "two-tokens.test": ["cloudflare", { CF_DNS_API_TOKEN: secret, CF_ZONE_API_TOKEN: "other" }],
    "url.test": ["httpreq", { HTTPREQ_ENDPOINT: `https://me:${secret}@p.test` }],
    "inwx.test": ["inwx", { INWX_PASSWORD: secret }],
  });
  const site = createSite();
  const stderr = await withPackage(() => discreetly(site, `import lego ${file}`, secret));
  expect(omitted(stderr)).toEqual([
    "MY_TOKEN",
    ...["cloudflare", "httpreq", "inwx"].map((name) => `DNS validation by ${name}`),
  ]);
  expect(stderr).toMatch(/by inwx\n.*\{provider: acme.sh, service: inwx\} with INWX_User, INWX_Password/);
  const all = challengesOf(site);
  expect(rows.map((_, at) => [all[`${at}.test`].dns.service, variablesOf(all[`${at}.test`].dns)])).toEqual(
    rows.map(({ service, expected }) => [service, expected]),
  );
  const kept = (name) => site.path(`conf/.secrets/${name}`);
  expect(["acmedns", "cf", "exec", "httpreq"].map((name) => all[`${name}.test`].dns)).toEqual([
    { provider: "acme-dns", url: "https://auth.test", "credentials-file": kept("acme-dns.json") },
    { provider: "cloudflare", "token-file": kept("cloudflare.token"), "propagation-timeout": "900s" },
    { provider: "exec", style: "lego", command: "/bin/true" },
    { provider: "httpreq", url: "https://p.test", username: "me", "password-file": kept("httpreq.password") },
  ]);
  expect(all["exec.test"].env).toEqual({ EXEC_MODE: "RAW" });
});

test("without acme.sh a certbot plugin goes to lexicon, and a user's settings fetch no file of root's", async () => {
  const source = scratch();
  cpSync(letsencrypt, source, { recursive: true, verbatimSymlinks: true });
  const renewal = `${source}/renewal/cb.example.com.conf`;
  const credentials = write(
    `${top}/luadns.ini`,
    'dns_luadns_email = me@a.test\ndns_luadns_token = "hunter2, #1"\n',
    0o600,
  );
  const text = readFileSync(renewal, "utf8").replace(/(_credentials = ).*/, `$1${credentials}`);
  write(renewal, text.replaceAll("rfc2136", "luadns"));
  const site = createSite();
  expect(omitted(await discreetly(site, `import certbot ${source}`, "hunter2"))).toEqual([]);
  const [{ dns }] = Object.values(challengesOf(site));
  expect(dns).toMatchObject({ provider: "lexicon", service: "luadns", delay: "0s" });
  const file = `${dns["config-dir"]}/lexicon_luadns.yml`;
  expect(parse(readFileSync(file, "utf8"))).toEqual({ auth_username: "me@a.test", auth_token: "hunter2, #1" });
  expect([modeOf(dns["config-dir"]), modeOf(file)]).toEqual([0o700, 0o600]);

  write(credentials, "dns_luadns_email = me@a.test\n");
  expect((await createSite().acmake(`import certbot ${source}`)).stderr).toContain(
    `${credentials} has no dns_luadns_token`,
  );

  chownSync(renewal, NOBODY, NOBODY);
  const other = createSite();
  const stderr = await discreetly(other, `import certbot ${source}`, "hunter2");
  expect(stderr).toContain(`dns_luadns_credentials names, as ${credentials} belongs to another user`);
  expect(stderr).toMatch(/dns-luadns authenticator\n.*service: lua\} with LUA_Email, LUA_Key .*install acme.sh/);
  expect(other.exists("conf/.secrets")).toBe(false);
});
