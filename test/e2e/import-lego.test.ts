import { X509Certificate } from "node:crypto";
import { cpSync, readFileSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { expect, test } from "vitest";
import { parse } from "yaml";
import {
  createSite,
  fingerprint,
  labTls,
  run,
  scratch,
  startDns,
  startNginx,
  startPebble,
  write,
} from "../lab/index.ts";

const dns = await startDns();
// lego does not always retry a rejected nonce, and a reused authorization would hide a wrong route.
const pebble = await startPebble({
  profiles: { classic: "90d", tlsserver: "45d" },
  env: { PEBBLE_WFE_NONCEREJECT: "0", PEBBLE_AUTHZREUSE: "0", PEBBLE_ALTERNATE_ROOTS: "1" },
});
const top = scratch();
const [home, www, csr] = [`${top}/.lego`, `${top}/www`, `${top}/own.csr`];
const webroot = `${www}/.well-known/acme-challenge`;
write(`${webroot}/.keep`, "");
await startNginx(`server { listen 127.0.0.1:80; root ${www}; }`);

async function lego(args) {
  const common = `lego --path ${home} -s ${pebble.directory} -m me@a.test -a --http --http.webroot ${www}`;
  expect(await run(`${common} ${args}`, { env: { LEGO_CA_CERTIFICATES: labTls.rootFile } })).toMatchObject({
    status: 0,
  });
}
await run(
  `openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ${top}/own.key -out ${csr} -subj /CN=csr.test -addext subjectAltName=DNS:csr.test`,
);
await lego("-d a.test -d www.a.test --pem --pfx run");
await Promise.all([
  lego("-d bücher.test -k ec384 run --no-bundle"),
  lego("-d named.test --filename shop run"),
  lego(`--csr ${csr} run`),
  lego("-d gone.test run").then(() => lego("-d gone.test revoke")),
]);

const ACCOUNT = `accounts/localhost_${pebble.port}/me@a.test`;
const registered = () => pebble.log().match(/There are now \d+ accounts/g).length;
const certificateIn = (file) => new X509Certificate(readFileSync(file));
const omitted = (stderr) => [...stderr.matchAll(/not carried over: (.*)/g)].map(([, what]) => what);
const targetsOf = (site) =>
  Object.fromEntries(site.list("desired").map((file) => [file.slice(0, -7), parse(site.read(`desired/${file}`))]));
const readJson = (file) => JSON.parse(readFileSync(file, "utf8"));

/** No registry has lego 5, so this puts what lego 4 obtained into the layout of lego 5.3's source. */
function lego5(certificates, { id = "me@a.test", server = pebble.directory } = {}) {
  const base = scratch();
  const account = `${base}/.lego/accounts/localhost_${pebble.port}/${id}`;
  const { email, registration } = readJson(`${home}/${ACCOUNT}/account.json`);
  const record = {
    id,
    email,
    keyType: "EC256",
    server,
    registration: { ...registration.body, accountURL: registration.uri },
  };
  write(`${account}/account.json`, JSON.stringify(record));
  cpSync(`${home}/${ACCOUNT}/keys/me@a.test.key`, `${account}/${id}.key`);
  for (const [name, { from, ...fields }] of Object.entries(certificates)) {
    const [old, stem] = [`${home}/certificates/${from}`, `${base}/.lego/certificates/${name}`];
    for (const suffix of from === "csr.test" ? [".crt"] : [".crt", ".issuer.crt", ".key"])
      cpSync(old + suffix, stem + suffix);
    const { domain, ...urls } = readJson(`${old}.json`);
    write(
      `${stem}.json`,
      JSON.stringify({ id: name, domains: [domain], keyType: "EC256", ...urls, origin: "configuration", ...fields }),
    );
  }
  return base;
}

test("what the real lego 4 wrote carries over, and renews", async () => {
  const site = createSite();
  const [untouched, orders, accounts] = [fingerprint(home), pebble.orders(), registered()];
  const first = await site.acmake("import lego --batch", { cwd: top });
  expect(first).toMatchObject({ status: 0, stdout: expect.stringContaining(`added   account: ${pebble.directory}`) });
  expect(omitted(first.stderr)).toEqual([
    "a certificate without its csr.test.key",
    expect.stringMatching(/^the challenge method, .* \(a.test.crt, shop.crt, xn--bcher-kva.test.crt\)$/),
    "the combined files (a.test.pem)",
    "the PKCS #12 files (a.test.pfx)",
    expect.stringMatching(/^what is in archives\/ \(\d+.gone.test.crt\)$/),
  ]);

  const files = { "www.a.test": "a.test", "named.test": "shop", "xn--bcher-kva.test": "xn--bcher-kva.test" };
  const names = Object.keys(files);
  const serials = Object.values(files).map((file) =>
    certificateIn(`${home}/certificates/${file}.crt`).serialNumber.toLowerCase(),
  );
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(names.map((name) => site.live(name).serial)).toEqual(serials);
  expect(site.read("live/xn--bcher-kva.test/chain")).toContain("BEGIN CERTIFICATE");
  expect(statSync(site.path("live/a.test/privkey")).mode & 0o777).toBe(0o600);

  const state = () => site.fingerprint("accounts", "certs", "conf", "desired", "keys", "live");
  const imported = state();
  const second = await site.acmake(`import lego ${home} --batch`);
  expect(second).toMatchObject({ status: 0, stdout: first.stdout.replaceAll("added  ", "present") });
  expect(state()).toEqual(imported);
  expect(await site.acmetool("reconcile")).toMatchObject({ status: 0, stderr: "" });
  expect(pebble.orders()).toBe(orders);

  // No terms are agreed to, so only the old account can order.
  site.write("conf/webroot-path", webroot);
  expect(await site.acmake(["reconcile", "--force", ...names, "--batch"])).toMatchObject({ status: 0 });
  for (const name of names) expect(serials).not.toContain(site.live(name).serial);
  expect(registered()).toBe(accounts);
  expect(fingerprint(home)).toEqual(untouched);
});

test("another storage's unfinished configuration in the current directory stops nothing", async () => {
  const cwd = scratch();
  write(`${cwd}/.lego.yml`, "certificates:\n");
  expect(await createSite().acmake(`import lego ${home}`, { cwd })).toMatchObject({ status: 0 });
});

test("lego 4's CA is asked for when its URLs do not give it away", async () => {
  const source = scratch();
  cpSync(`${home}/${ACCOUNT}/keys`, `${source}/accounts/ca.test/me@a.test/keys`, { recursive: true });
  for (const file of ["a.test.crt", "a.test.key"])
    cpSync(`${home}/certificates/${file}`, `${source}/certificates/${file}`);
  write(`${source}/accounts/ca.test/me@a.test/account.json`, '{"registration": {"uri": "https://ca.test/two/u/1"}}');
  write(`${source}/certificates/a.test.json`, '{"certUrl": "https://ca.test/two/c/1"}');

  const site = createSite();
  const refusal = { status: 1, stderr: expect.stringMatching(/--provider/) };
  expect(await site.acmake(`import lego ${source}`)).toMatchObject(refusal);
  expect(site.list(".")).toEqual([]);
  const providers = "--provider https://ca.test/one/acme --provider https://ca.test/two/acme";
  expect(await site.acmake(`import lego ${source} ${providers}`)).toMatchObject({ status: 0 });
  expect(site.list("accounts")).toEqual(["ca.test%2ftwo%2facme"]);
});

test("lego 5's configuration carries over, and renews by its own routes", async () => {
  const otherRoot = new X509Certificate(await pebble.root(1)).subject.replace("CN=", "");
  const base = lego5(
    { "_.site": { from: "a.test" }, shop: { from: "shop" }, own: { from: "csr.test" } },
    { id: "main" },
  );
  cpSync(csr, `${base}/own.csr`);
  write(`${base}/.lego.yml`, {
    servers: { lab: { url: pebble.directory, overallRequestLimit: 100 } },
    accounts: { main: { server: "lab", email: "me@a.test" } },
    challenges: {
      web: { http: { webroot: `../${top.split("/").at(-1)}/www` } },
      alone: { http: { address: "127.0.0.2:80" } },
    },
    certificates: {
      "*.site": {
        domains: ["a.test", "www.a.test"],
        challenge: "web",
        profile: "tlsserver",
        preferredChain: otherRoot,
        renew: { reuseKey: true, days: 10 },
      },
      shop: { domains: ["named.test"], challenge: "alone", keyType: "EC384" },
      own: { csr: "own.csr", challenge: "web" },
      fresh: { domains: ["fresh.test"], challenge: "tls-alpn-01" },
    },
  });
  await dns.a("named.test", "127.0.0.2");
  const site = createSite();
  const [untouched, orders, accounts] = [fingerprint(base), pebble.orders(), registered()];

  const first = await site.acmake("import lego --batch", { cwd: base });
  expect([first.status, omitted(first.stderr)]).toEqual([0, []]);
  expect(targetsOf(site)["a.test"]).toMatchObject({ satisfy: { margin: 10 }, request: { "rate-limit": "100/s" } });
  for (const path of [base, `${base}/.lego`]) {
    const again = await site.acmake(`import lego ${path} --batch`);
    expect(again).toMatchObject({ status: 0, stdout: first.stdout.replaceAll("added  ", "present") });
  }
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect([site.live("fresh.test").names, pebble.orders()]).toEqual([["fresh.test"], orders + 1]);

  const names = ["a.test", "named.test", "csr.test"];
  const live = () => names.map((name) => certificateIn(site.path(`live/${name}/cert`)));
  const before = live();
  expect(await site.acmake(["reconcile", "--force", ...names, "--batch"])).toMatchObject({ status: 0, stderr: "" });
  const after = live();
  expect(after.map((each, at) => each.serialNumber === before[at].serialNumber)).toEqual([false, false, false]);
  expect(after.map((each, at) => each.publicKey.equals(before[at].publicKey))).toEqual([true, false, true]);
  expect(after[1].publicKey.asymmetricKeyDetails.namedCurve).toBe("secp384r1");
  expect(Math.round((Date.parse(after[0].validTo) - Date.now()) / 86_400_000)).toBe(45);
  expect(certificateIn(site.path("live/a.test/chain")).issuer).toBe(`CN=${otherRoot}`);
  expect(registered()).toBe(accounts);
  expect(fingerprint(base)).toEqual(untouched);
});

test("every other key of lego 5's configuration is carried over or listed, and no value is shown", async () => {
  const secret = "hunter2";
  const base = lego5({ dropped: { from: "shop" } });
  const file = write(`${scratch()}/lego.yaml`, {
    storage: `${base}/.lego`,
    networkStack: "ipv6only",
    userAgent: "fleet",
    log: { level: "debug", format: "json" },
    hooks: { pre: { command: secret }, deploy: { command: secret, timeout: "3s" }, post: { command: secret } },
    novelty: secret,
    servers: {
      lab: { url: pebble.directory, tlsSkipVerify: true, httpTimeout: 60, certTimeout: 60 },
      spare: { url: "https://ca.test/" },
    },
    accounts: {
      lab: { server: "lab" },
      bound: {
        server: "GoogleTrust",
        keyType: "RSA3072",
        acceptsTermsOfService: "yes",
        eab: { kid: "kid", hmacKey: secret },
      },
    },
    challenges: {
      cache: {
        http: { memcachedHosts: ["cache:11211"], s3Bucket: "b", proxyHeader: "Forwarded", delay: "6s" },
        tls: { address: ":8443" },
      },
      cf: {
        dns: {
          provider: "cloudflare",
          envFile: "cf.env",
          dnsTimeout: 30,
          resolvers: ["10.0.0.1:53"],
          propagation: { wait: "1m30s" },
        },
      },
      r53: { dns: { provider: "route53", propagation: { disableAuthoritativeNameservers: true } } },
      persist: { dnsPersist: { issuerDomainName: "ca.test", persistUntil: "2030-01-01T00:00:00Z" } },
    },
    certificates: {
      a: {
        domains: ["a.test"],
        account: "lab",
        challenge: "cache",
        keyType: "RSA8192",
        mustStaple: true,
        enableCommonName: true,
        noBundle: false,
        notAfter: "2030-01-01T00:00:00Z",
        alwaysDeactivateAuthorizations: true,
        renew: { days: -1, disableRandomSleep: true, ari: { disable: true, waitToRenewDuration: "1m" } },
        pfx: { password: secret, format: "SHA256" },
      },
      b: { domains: ["*.b.test"], account: "bound", challenge: "cf" },
      c: { domains: ["c.test"], account: "lab", challenge: "r53" },
      d: { domains: ["d.test"], account: "lab", challenge: "persist" },
      twin: { domains: ["d.test"], account: "lab", challenge: "http-01", keyType: "RSA2048" },
      broken: { domains: ["e.test"], account: "lab", challenge: "missing" },
    },
  });

  const site = createSite();
  const { status, stdout, stderr } = await site.acmake(`import lego ${file}`);
  expect(status).toBe(1);
  expect(stderr).toContain("certificates.broken.challenge must name one of the file's challenges");
  expect(stdout + stderr).not.toContain(secret);
  expect(
    omitted(stderr)
      .flatMap((line) => line.split(/, (?=\S+(?:,|$))/))
      .sort(),
  ).toEqual(
    [
      ..."networkStack userAgent log.level log.format novelty servers.spare".split(" "),
      ..."pre.command deploy.command deploy.timeout post.command".split(" ").map((key) => `hooks.${key}`),
      ..."tlsSkipVerify httpTimeout certTimeout".split(" ").map((key) => `servers.lab.${key}`),
      ..."kid hmacKey".split(" ").map((key) => `accounts.bound.eab.${key}`),
      ..."memcachedHosts s3Bucket proxyHeader delay".split(" ").map((key) => `challenges.cache.http.${key}`),
      "challenges.cf.dns.dnsTimeout",
      `the file that envFile names, as ${dirname(file)}/cf.env is missing`,
      ..."issuerDomainName persistUntil".split(" ").map((key) => `challenges.persist.dnsPersist.${key}`),
      ..."keyType enableCommonName notAfter alwaysDeactivateAuthorizations"
        .split(" ")
        .map((key) => `certificates.a.${key}`),
      ..."days disableRandomSleep ari.disable ari.waitToRenewDuration"
        .split(" ")
        .map((key) => `certificates.a.renew.${key}`),
      ..."password format".split(" ").map((key) => `certificates.a.pfx.${key}`),
      ..."cloudflare route53".split(" ").map((service) => `DNS validation by ${service}`),
      "a certificate that is not in lego's configuration, and that its next run would archive",
    ].sort(),
  );
  const targets = targetsOf(site);
  expect(Object.keys(targets)).toEqual(["*.b.test", "a.test", "c.test", "d.test"]);
  expect(site.list("desired")).toHaveLength(5);
  expect(targets["a.test"].request).toMatchObject({
    "ocsp-must-staple": true,
    challenge: { types: ["tls-alpn-01", "http-01"], "tls-alpn-ports": [":8443"] },
  });
  expect(targets["*.b.test"].request).toEqual({
    provider: "https://dv.acme-v02.api.pki.goog/directory",
    account: { "agree-terms": true },
    key: { type: "rsa", "rsa-size": 3072 },
    challenge: { types: ["dns-01"], dns: { resolvers: ["10.0.0.1:53"], propagation: "none", delay: "1m30s" } },
  });
  expect(targets["c.test"].request.challenge.dns).toEqual({ propagation: "resolvers" });
  expect(
    site
      .list("desired")
      .map((name) => site.read(`desired/${name}`))
      .join(),
  ).toContain("dns-persist-01");
});

test("a directory that both lego 4 and lego 5 wrote is read, with the backup of a configuration kept elsewhere", async () => {
  const flags = { from: "a.test", origin: "command", profile: "tlsserver", preferredChain: "Root", novelty: "hunter2" };
  const source = `${lego5({ flags, shop: { from: "shop" } }, { server: "" })}/.lego`;
  for (const suffix of [".crt", ".key"])
    cpSync(`${home}/certificates/xn--bcher-kva.test${suffix}`, `${source}/certificates/old${suffix}`);
  // lego 4 leaves a new key when it is run on a migrated account.
  cpSync(`${top}/own.key`, `${source}/${ACCOUNT}/keys/me@a.test.key`);
  write(`${source}/archives/certificates/gone_1780000000.zip`, "");
  write(`${source}/.lego.bck.yaml`, {
    storage: ".lego",
    userAgent: "lego-cli/5.3.1",
    accounts: { "me@a.test": { server: pebble.directory, keyType: "EC256" } },
    challenges: { web: { http: { address: ":80", webroot: "www" } } },
    certificates: {
      shop: { domains: ["named.test"], keyType: "EC256", challenge: "web", account: "me@a.test", renew: { ari: {} } },
    },
  });

  const [site, accounts] = [createSite(), registered()];
  const { status, stderr } = await site.acmake(`import lego ${source}`);
  expect(status).toBe(0);
  expect(omitted(stderr)).toEqual([
    "novelty",
    expect.stringMatching(/^the challenge method, .* \(flags.crt, old.crt\)$/),
    "what is in archives/ (gone_1780000000.zip)",
    "challenges.web.http.webroot",
  ]);
  expect(await site.acmake(`import lego ${source}/.lego.bck.yaml`)).toMatchObject({
    status: 0,
    stderr: expect.stringContaining("old.crt"),
  });
  expect(Object.keys(targetsOf(site))).toEqual(["a.test", "named.test", "xn--bcher-kva.test"]);
  expect(targetsOf(site)["a.test"].request).toMatchObject({ profile: "tlsserver", "preferred-chain": "Root" });
  site.write("conf/webroot-path", webroot);
  expect(await site.acmake("reconcile --force xn--bcher-kva.test --batch")).toMatchObject({ status: 0 });
  expect(registered()).toBe(accounts);
});

test("a configuration that cannot be read stops the import, whose targets would lack its settings", async () => {
  const base = lego5({ shop: { from: "shop" } });
  const site = createSite();
  for (const [text, cause] of [
    ["", "lists no certificates"],
    ["accounts:\n  a:\n\teab: hunter2\n", ".lego.yaml:3: not valid YAML"],
    ["certificates:\n  shop:\n    challenge: 'FIXME: hunter2'\n", "certificates.shop.challenge is still the FIXME"],
  ]) {
    write(`${base}/.lego.yaml`, text);
    const { status, stderr } = await site.acmake(`import lego ${base}/.lego`);
    expect([status, stderr]).toEqual([1, expect.stringContaining(cause)]);
    expect(stderr).not.toContain("hunter2");
  }
  expect(site.list(".")).toEqual([]);
});
