import { randomBytes, X509Certificate } from "node:crypto";
import { appendFileSync, readFileSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { expect, test } from "vitest";
import { startNamedCas } from "../lab/boulder.ts";
import * as lab from "../lab/index.ts";
import { startProxy } from "../lab/proxy.ts";

const dns = await lab.startDns();
const pebble = await lab.startPebble({ keyAlgorithm: "rsa", env: { PEBBLE_ALTERNATE_ROOTS: "2" } });
const QUIET = { status: 0, stdout: "", stderr: "" };
const failure = (pattern) => ({ status: 1, stderr: expect.stringMatching(pattern) });
const untrusting = { SSL_CERT_FILE: undefined, NODE_OPTIONS: undefined };

test("a profile that expires sooner goes live and stays; an unknown one lists those offered", async () => {
  const shim = await lab.startShim(await lab.startPebble({ profiles: { classic: "90d", shortlived: "160h" } }));
  const site = lab.createSite(shim);
  await site.seed(["a.test"]);

  site.target("a.test", ["a.test"], { profile: "shortlived" });
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  const short = site.live("a.test");
  expect(short.notAfter < lab.moment("7d")).toBe(true);
  expect(shim.requests("newOrder")).toMatchObject([{ payload: { profile: "shortlived" } }]);
  site.target("a.test");
  expect(await site.acmake("--batch")).toMatchObject(QUIET);

  site.target("a.test", ["a.test"], { profile: "brief" });
  expect(await site.acmake("--batch")).toMatchObject(failure(/desired\/a.test: request.profile.*classic.*shortlived/s));
  expect([site.live("a.test").id, shim.requests("newOrder").length]).toEqual([short.id, 1]);
});

test("each provider name leads to its CA's directory", async () => {
  const shim = await startNamedCas(pebble);
  const directories = {
    letsencrypt: "https://acme-v02.api.letsencrypt.org/directory",
    "letsencrypt-staging": "https://acme-staging-v02.api.letsencrypt.org/directory",
    zerossl: "https://acme.zerossl.com/v2/DV90",
    google: "https://dv.acme-v02.api.pki.goog/directory",
    "google-staging": "https://dv.acme-v02.test-api.pki.goog/directory",
  };
  const site = lab.createSite(shim);
  for (const provider of Object.keys(directories)) {
    site.target(`${provider}.test`, undefined, { provider, account: { "agree-terms": true } });
  }
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(new Set(shim.requests("directory").map(({ url }) => url))).toEqual(new Set(Object.values(directories)));
  expect(site.list("live")).toHaveLength(5);
});

test("an external account binding is asked for, sent once, and never shown", async () => {
  const secret = randomBytes(32).toString("base64url");
  const shim = await lab.startShim(await lab.startPebble({ eab: { customer: secret } }));
  const site = lab.createSite(shim);
  for (const name of ["a.test", "b.test", "c.test"]) site.target(name);
  expect(await site.acmake("--batch")).toMatchObject(failure(/desired\/a.test: .*request.account.eab/));
  expect(shim.requests("newAccount")).toEqual([]);

  const keyFile = lab.write(`${site.root}/eab.key`, randomBytes(32).toString("base64url"), 0o600);
  site.configure({ account: { "agree-terms": true, eab: { kid: "customer", "key-file": keyFile } } });
  expect(await site.acmake("--batch")).toMatchObject(failure(/refused.*\n.*check request.account.eab/));

  lab.write(keyFile, `\ufeff${secret}\r\n`);
  const first = await site.acmake("--xlog.severity=debug");
  expect([first.status, first.stderr.includes(secret)]).toEqual([0, false]);
  lab.write(keyFile, "");
  for (const name of ["d.test", "e.test"]) site.target(name);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  const bound = shim.requests("newAccount").filter(({ payload }) => payload.externalAccountBinding);
  expect(bound.map(({ status }) => status < 300)).toEqual([false, true]);
  expect([site.list("live").length, site.list(`accounts/${site.list("accounts")[0]}`).length]).toEqual([5, 1]);
});

test("a private root is trusted by ca-bundle, for the targets that name it alone", async () => {
  const site = lab.createSite(pebble);
  const der = lab.write(`${site.root}/root.der`, new X509Certificate(lab.labTls.root).raw);
  site.target("pem.test", undefined, { "ca-bundle": lab.labTls.rootFile });
  site.target("der.test", undefined, { "ca-bundle": der });
  site.target("none.test");
  site.target("wrong.test", undefined, { "ca-bundle": lab.labTls.keyFile });
  const { status, stderr } = await site.acmake("--batch", { env: untrusting });
  expect([status, site.list("live")]).toEqual([1, ["der.test", "pem.test"]]);
  expect(stderr).toMatch(/desired\/none.test: cannot trust localhost.*\n.*ca-bundle/);
  expect(stderr).toMatch(/desired\/wrong.test: .*key.pem: not a readable bundle/);
});

test("so is one in SSL_CERT_FILE, SSL_CERT_DIR, NODE_EXTRA_CA_CERTS or the system's bundle", async () => {
  const site = lab.createSite(pebble);
  const want = (name, env) => site.acmake(`--batch want ${name}`, { env: { ...untrusting, ...env } });
  expect(await want("file.test", { SSL_CERT_FILE: lab.labTls.rootFile })).toMatchObject(QUIET);
  expect(await want("a.test", { SSL_CERT_DIR: `/nowhere:${dirname(lab.labTls.rootFile)}` })).toMatchObject(QUIET);
  expect(await want("b.test", { NODE_EXTRA_CA_CERTS: lab.labTls.rootFile })).toMatchObject(QUIET);

  const bundle = "/etc/ssl/certs/ca-certificates.crt";
  const original = readFileSync(bundle);
  lab.cleanUp(() => writeFileSync(bundle, original));
  appendFileSync(bundle, `-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n${lab.labTls.root}`);
  expect(await want("c.test")).toMatchObject(QUIET);
});

test("the CA is reached through the proxy, the self-test goes direct, and the password is never shown", async () => {
  const proxy = await startProxy("me:s3cret/#");
  const site = lab.createSite(pebble);
  const via = (password) => `http://me:${password}@127.0.0.1:${proxy.port}`;
  const want = (name, env) => site.acmake(`--batch --xlog.severity=debug want ${name}`, { env });

  const url = via("s3cret%2F%23");
  expect(await want("a.test", { https_proxy: url, http_proxy: url })).toMatchObject({ status: 0 });
  expect(new Set(proxy.requests)).toEqual(new Set([`CONNECT localhost:${pebble.port}`]));

  const refused = await want("b.test", { HTTPS_PROXY: via("s3cret") });
  expect(refused).toMatchObject(failure(/the proxy answered 407\n.*HTTPS_PROXY/));
  const garbled = await want("b.test", { HTTPS_PROXY: via("s3cret/#") });
  expect(garbled).toMatchObject(failure(/HTTPS_PROXY is not the URL of a proxy/));
  expect(refused.stderr + garbled.stderr).not.toContain("s3cret");
  expect(await want("b.test", { HTTPS_PROXY: via("wrong"), NO_PROXY: "localhost" })).toMatchObject({ status: 0 });
});

test("preferred-chain picks by the top issuer, and an unknown one warns and takes the default", async () => {
  const roots = await Promise.all([0, 1, 2].map(async (index) => new X509Certificate(await pebble.root(index))));
  const site = lab.createSite(pebble);
  site.target("a.test", undefined, { "preferred-chain": roots[1].subject.replace("CN=", "") });
  site.target("b.test", undefined, { "preferred-chain": "Other Root" });
  const { status, stderr } = await site.acmake("--batch");
  expect([status, stderr]).toEqual([0, expect.stringMatching(/desired\/b.test: .*preferred-chain.*Pebble Root/s)]);
  expect(site.live("a.test").chain.at(-1).verify(roots[1].publicKey)).toBe(true);
  expect(site.live("b.test").chain.at(-1).verify(roots[0].publicKey)).toBe(true);
});

test("the fallback is used when the CA is down or limiting, not when validation fails, and not for good", async () => {
  const [first, second] = [await lab.startShim(pebble), await lab.startShim(pebble)];
  const site = lab.createSite(first, { fallback: [{ provider: second.directory }] });
  const headers = { "retry-after": "3600" };
  const faults = [
    first.on("newOrder", lab.answer(503, "maintenance", headers), { when: lab.naming("down.test") }),
    first.on("newOrder", lab.problem(429, "rateLimited", { headers }), { when: lab.naming("limited.test") }),
  ];
  await dns.servfail("invalid.test");
  site.target("invalid.test", undefined, { challenge: { "http-self-test": false, types: ["http-01"] } });
  for (const name of ["down.test", "limited.test"]) site.target(name);

  expect(await site.acmake("--batch")).toMatchObject(failure(/invalid.test: the CA could not validate/));
  expect(site.list("live")).toEqual(["down.test", "limited.test"]);
  expect(second.requests("newOrder")).toHaveLength(2);

  for (const fault of faults) fault.remove();
  await site.acmake("--batch reconcile down.test limited.test", { faketime: "61d" });
  expect([first.requests("finalize").length, second.requests("finalize").length]).toEqual([2, 2]);
});

test("a CA whose directory is gone counts as down, and the fallback's wait is not put on it", async () => {
  const [first, second] = [await lab.startShim(pebble), await lab.startShim(pebble)];
  const site = lab.createSite(first, { fallback: [{ provider: second.directory }] });
  const gone = first.on("directory", lab.answer(404));
  second.on("newOrder", lab.problem(429, "rateLimited", { headers: { "retry-after": "3600" } }));
  expect(await site.acmake("--batch want a.test")).toMatchObject(failure(/limiting requests.*before that: .*404/s));
  expect(await site.acmake("--batch")).toMatchObject(
    failure(/waiting until [^,]*, as the last attempt failed: .*to try now: acmake reconcile des/s),
  );
  gone.remove();
  expect(await site.acmake("reconcile")).toMatchObject({ status: 0 });
});
