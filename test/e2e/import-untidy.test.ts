// Directories of certbot and dehydrated as years of use leave them. They are written here, since no CA issues an expired
// certificate on request; import.test.ts has what the real clients wrote.
import { X509Certificate } from "node:crypto";
import { mkdirSync, readFileSync, readlinkSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import { parse } from "yaml";
import {
  createAuthority,
  createKey,
  createSite,
  fingerprint,
  keyPem,
  scratch,
  startDns,
  startPebble,
  stateId,
  write,
} from "../lab/index.ts";

await startDns();
const pebble = await startPebble({ blocklist: ["retired.test"], profiles: { tlsserver: "90d" } });
const authority = await createAuthority();
const staging = await createAuthority("(STAGING) Pretend Pear");
const [accountKey, rsaKey] = [createKey(), createKey("rsa")];
const LETSENCRYPT = "https://acme-v02.api.letsencrypt.org/directory";
const EXPIRED = { notBefore: "-100d", notAfter: "-10d" };
const aged = (days, lifetime = 90) => ({ notBefore: `-${days}d`, notAfter: `${lifetime - days}d` });

// The other client would have registered its account.
const registrar = createSite(pebble);
await registrar.acmake(["import-pem-account", pebble.directory, registrar.write("../key", keyPem(accountKey))]);
await registrar.acmake("want first.test --batch");

/** Writes a certificate's four files, and returns its serial number. */
async function writeFiles(fileOf, names, { key = createKey(), issuer = authority, ...dates } = {}) {
  const cert = await issuer.issue({ names, key, ...dates });
  const files = { cert, chain: issuer.root, fullchain: cert + issuer.root, privkey: keyPem(key) };
  for (const [kind, text] of Object.entries(files)) write(fileOf(kind), text);
  return new X509Certificate(cert).serialNumber.toLowerCase();
}

function createCertbot() {
  const root = scratch();
  const jwk = JSON.stringify(accountKey.export({ format: "jwk" }));
  write(`${root}/accounts/localhost:${pebble.port}/dir/c0ffee/private_key.json`, jwk);
  /** The lines of a renewal file are those of certbot 5.5, whose paths lead to where the directory once was. */
  async function add(name, names, { top = "", params = "", server = pebble.directory, ...options } = {}) {
    const kinds = ["cert", "privkey", "chain", "fullchain"];
    mkdirSync(`${root}/live/${name}`, { recursive: true });
    for (const kind of kinds) symlinkSync(`../../archive/${name}/${kind}1.pem`, `${root}/live/${name}/${kind}.pem`);
    const lines = [
      `${top}\nversion = 5.5.0\narchive_dir = /old/archive/${name}`,
      ...kinds.map((kind) => `${kind} = /old/live/${name}/${kind}.pem`),
      `[renewalparams]\naccount = c0ffee\nserver = ${server}\n${params || "authenticator = standalone"}`,
      "[acme_renewal_info]\nari_retry_after = 2026-01-01T06:00:00\n",
    ];
    write(`${root}/renewal/${name}.conf`, lines.join("\n"));
    return writeFiles((kind) => `${root}/archive/${name}/${kind}1.pem`, names, options);
  }
  return { root, add };
}

const accountHome = (base, url) => `${base}/accounts/${Buffer.from(`${url}\n`).toString("base64url")}`;

/** By their first names. */
function targetsOf(site) {
  const targets = site.list("desired").map((file) => parse(site.read(`desired/${file}`)));
  return Object.fromEntries(targets.map((target) => [target.satisfy.names[0], target]));
}

/** What is listed, as "FILE: WHAT". */
const omissions = (stderr) =>
  [...stderr.matchAll(/([^/\s]+): not carried over: (.*)/g)].map(([, file, what]) => `${file}: ${what}`).sort();

test("a dead lineage takes no name from a working one, and is listed", async () => {
  const { root, add } = createCertbot();
  const serials = {
    "a.test": await add("a-0001", ["a.test"]),
    "b.test": await add("b", ["b.test"], aged(10)),
    "c.test": await add("c-0001", ["c.test"]),
    "d.test": await add("d", ["d.test"]),
    "e.test": await add("e-rsa", ["e.test"], { key: rsaKey }),
    "f.test": await add("f", ["f.test", "www.f.test"]),
    "g.test": await add("g", ["g.test", "*.g.test"], { params: "authenticator = dns-ovh" }),
    "h.test": await add("h", ["h.test"]),
  };
  await add("a", ["a.test", "retired.test"], EXPIRED);
  await add("a-rsa", ["a.test", "retired.test"], { ...EXPIRED, key: rsaKey });
  await add("b-staging", ["b.test", "www.b.test"], { server: `${pebble.directory}/staging` });
  await add("b-test-cert", ["b.test", "www.b.test"], { issuer: staging });
  // Still valid, and yet as unable to renew as the first.
  await add("c", ["old.c.test", "c.test"], aged(40));
  await add("d-early", ["d.test", "www.d.test"], { notBefore: "10d", notAfter: "100d" });
  await add("d-older", ["d.test"], aged(30));
  await add("e", ["e.test"], EXPIRED);
  await add("f-part", ["www.f.test"], aged(30));
  await add("g-www", ["www.g.test"], EXPIRED);
  await add("h-keyless", ["h.test", "retired.test"], { notAfter: "100d" });
  rmSync(`${root}/archive/h-keyless/privkey1.pem`);

  const site = createSite(pebble);
  const [untouched, orders] = [fingerprint(root), pebble.orders()];
  const first = await site.acmake(`import certbot ${root} --batch`);
  expect(first.status).toBe(1);
  expect(first.stderr).toMatch(/h-keyless\/privkey.pem: no such file/);
  expect(first.stderr).toMatch(/a.conf: not carried over: .*expired on .*a-0001.conf\n.*acmake want retired.test\n/);
  expect(first.stderr).toMatch(/old.c.test-\w+: leaves the names that they share to desired\/c.test/);
  expect(omissions(first.stderr).flatMap((line) => /^(.*).conf: this certificate/.exec(line)?.[1] ?? [])).toEqual([
    "a-rsa",
    "a",
    "b-staging",
    "b-test-cert",
    "d-early",
    "d-older",
    "e",
    "f-part",
    "g-www",
  ]);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  expect(Object.fromEntries(Object.keys(serials).map((name) => [name, site.live(name).serial]))).toEqual(serials);
  expect([site.exists("live/www.g.test"), pebble.orders()]).toEqual([false, orders]);

  const state = site.fingerprint("certs", "desired", "keys", "live");
  const second = await site.acmake(`import certbot ${root} --batch`);
  expect(second.stdout).toBe(first.stdout.replaceAll("added  ", "present"));
  expect(site.fingerprint("certs", "desired", "keys", "live")).toEqual(state);

  expect(await site.acmake("reconcile --force a.test --batch")).toMatchObject({ status: 0 });
  expect(site.live("a.test").serial).not.toBe(serials["a.test"]);
  expect(fingerprint(root)).toEqual(untouched);
});

test("what the state directory serves stays, unless it is a dead lineage that an earlier import brought", async () => {
  const { root, add } = createCertbot();
  const site = createSite(pebble);
  const ids = [
    ...(await site.seed(["a.test", "b.test", "c.test"], { notAfter: "60d" })),
    ...(await site.seed(["d.test"], { desired: false })),
  ];
  await add("a", ["a.test"], EXPIRED);
  await add("b", ["b.test", "retired.test"], EXPIRED);
  await add("c", ["www.c.test", "c.test"], aged(40));
  await add("d", ["d.test"], EXPIRED);
  await add("e", ["old.e.test", "e.test"], aged(40));
  await add("alone", ["alone.test"], EXPIRED);
  // Former releases gave every lineage a target.
  await add("f", ["f.test"]);
  site.target("f", ["f.test"]);
  site.target("f-dead", ["f.test", "gone.test"]);
  const first = await site.acmake(`import certbot ${root} --batch`);
  expect(first).toMatchObject({
    status: 0,
    stderr: expect.stringMatching(/alone.test-\w+: its certificate has expired/),
  });

  expect(first.stderr).toMatch(/desired\/f: loses names to desired\/f-dead/);
  rmSync(site.path("desired/f-dead"));

  const serial = await add("e-0001", ["e.test"]);
  expect((await site.acmake(`import certbot ${root} --batch`)).stderr).toMatch(/takes names from desired\/old.e.test/);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  expect(["a", "b", "c", "d"].map((name) => site.live(`${name}.test`).id)).toEqual(ids);
  expect(site.live("e.test").serial).toBe(serial);
  expect(await pebble.statusOf(site.live("alone.test").serial)).toMatchObject({ status: "Valid" });
});

test("what one client left dead gives way to what the next one keeps renewed", async () => {
  const [old, older, current] = [createCertbot(), scratch(), createCertbot()];
  const tried = { server: `${pebble.directory}/staging`, issuer: staging, notAfter: "100d" };
  await old.add("same", ["same.test"], tried);
  await old.add("more", ["more.test", "retired.test"], tried);
  await old.add("thrice", ["thrice.test", "gone.test", "www.gone.test"], EXPIRED);
  write(`${older}/config`, `CA=${pebble.directory}\n`);
  write(`${older}/domains.txt`, "never.test www.never.test\n");
  const site = createSite(pebble);
  await site.acmake(`import certbot ${old.root}`);
  expect((await site.acmake(`import dehydrated ${older} --batch`)).stderr).toMatch(/never.test-\w+: .*next run orders/);
  await current.add("thrice", ["thrice.test", "gone.test", "www.gone.test", "new.test"], aged(40));
  await site.acmake(`import certbot ${current.root}`);

  const serials = {};
  for (const name of ["same.test", "more.test", "never.test", "thrice.test"]) {
    serials[name] = await current.add(`${name}-0001`, [name]);
  }
  expect(omissions((await site.acmake(`import certbot ${current.root}`)).stderr)).toEqual([]);
  const state = site.fingerprint("certs", "desired");
  expect(await site.acmake(`import certbot ${current.root} --batch`)).toMatchObject({ status: 0, stderr: "" });
  expect(site.fingerprint("certs", "desired")).toEqual(state);
  const names = Object.keys(serials);
  expect(await site.acmake(["reconcile", ...names, "--batch"])).toMatchObject({ status: 0 });
  expect(Object.fromEntries(names.map((name) => [name, site.live(name).serial]))).toEqual(serials);
  // The test CA's URL leads nowhere.
  expect(await site.acmake("reconcile --force same.test --batch")).toMatchObject({ status: 0 });
});

const MANUAL = { params: "authenticator = manual\npref_challs = dns-01," };

/** Each target's names, and its priority if it has one. */
const standingsOf = (site) =>
  site
    .list("desired")
    .map((file) => parse(site.read(`desired/${file}`)))
    .map(({ satisfy, priority }) => [...satisfy.names, priority ?? []].flat().join(" "))
    .sort();

test("a name goes to the lineage that was issued last, whatever its lifetime", async () => {
  const [{ root, add }, site] = [createCertbot(), createSite()];
  await add("early", ["early.test", "retired.early.test"], aged(10));
  await add("brief", ["brief.test", "retired.brief.test"], aged(10, 6));
  await site.acmake(`import certbot ${root}`);
  const serials = [await add("early-0001", ["early.test"], aged(1, 45))];
  await add("brief-0001", ["brief.test"], aged(20));
  await add("s", ["s.test", "retired.test"], aged(10));
  serials.push(await add("s-0001", ["s.test"], aged(1, 45)));
  expect(await site.acmake(`import certbot ${root}`)).toMatchObject({ status: 0 });
  expect(standingsOf(site)).toEqual([
    "brief.test 1",
    "brief.test retired.brief.test",
    "early.test 1",
    "early.test retired.early.test",
    "s.test",
    "s.test retired.test -1",
  ]);
  expect(await site.acmake("reconcile early.test s.test retired.test --batch")).toMatchObject({ status: 0 });
  expect([site.live("early.test").serial, site.live("s.test").serial]).toEqual(serials);
  expect((await site.acmake(`import certbot ${root}`)).stdout).not.toContain("added");
});

test("a lineage whose challenge method is lost leaves its names to one that can renew", async () => {
  const [{ root, add }, site] = [createCertbot(), createSite()];
  await add("m", ["m.test"], aged(10));
  await add("m-by-hand", ["m.test", "*.m.test"], MANUAL);
  const token = write(`${root}/cloudflare.ini`, "dns_cloudflare_api_token = token\n");
  await add("api", ["api.test"], aged(10));
  await add("api-0001", ["api.test", "*.api.test"], {
    params: `authenticator = dns-cloudflare\ndns_cloudflare_credentials = ${token}`,
  });
  // These may be dead: one was not renewed in time, and the others were ordered again without a name.
  await add("due", ["due.test"], aged(80));
  await add("due-0001", ["due.test", "*.due.test"], MANUAL);
  await add("less", ["less.test", "retired.test"], aged(10));
  await add("less-0001", ["less.test"], { params: "authenticator = nginx" });
  await add("other", ["other.test", "retired.other.test"], aged(40));
  await add("other-0001", ["other.test", "www.other.test"], { params: "authenticator = nginx" });
  await add("gone", ["gone.test", "www.gone.test"], { params: "authenticator = webroot\nwebroot_path = /srv/gone," });
  await add("gone-older", ["gone.test"], aged(10));
  await add("later", ["later.test"], aged(10));
  await site.acmake(`import certbot ${root}`);
  await add("later-by-hand", ["later.test", "*.later.test"], MANUAL);
  expect((await site.acmake(`import certbot ${root}`)).stdout.match(/^added +desired/gm)).toHaveLength(1);
  expect(standingsOf(site)).toEqual([
    "api.test *.api.test",
    "due.test *.due.test",
    "gone.test",
    "gone.test www.gone.test -1",
    "later.test",
    "later.test *.later.test -1",
    "less.test",
    "less.test retired.test -1",
    "m.test",
    "m.test *.m.test -1",
    "other.test retired.other.test -1",
    "other.test www.other.test",
  ]);
});

test("a certificate whose names all go to one with another type of key is kept under a label", async () => {
  const [{ root, add }, site] = [createCertbot(), createSite()];
  const serial = await add("mail", ["mail.test"], { key: rsaKey, ...aged(10) });
  await add("web", ["web.test", "mail.test"], aged(5));
  expect((await site.acmake(`import certbot ${root}`)).stdout).toMatch(/desired\/mail.test-\w+: live\/mail.test:rsa/);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  expect([site.live("mail.test:rsa").serial, site.live("mail.test").keyType]).toEqual([serial, "ecdsa"]);
  // The other client renews it.
  await writeFiles((kind) => `${root}/archive/mail/${kind}1.pem`, ["mail.test"], { key: rsaKey });
  expect((await site.acmake(`import certbot ${root}`)).stdout).not.toMatch(/added +desired/);
});

test("a name that the certificate lacks is listed, and does not keep the others out of live/", async () => {
  const [base, site] = [scratch(), createSite(pebble)];
  write(`${base}/config`, `CA=${pebble.directory}\nWELLKNOWN=${base}\n`);
  write(`${base}/domains.txt`, "c.test new.test\n");
  const serial = await writeFiles((kind) => `${base}/certs/c.test/${kind}.pem`, ["c.test", "dropped.test"]);
  const { stdout, stderr } = await site.acmake(`import dehydrated ${base}`);
  expect(stdout).toContain("certificate: c.test, dropped.test\n");
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  expect([site.list("live"), site.live("c.test").serial]).toEqual([["c.test"], serial]);

  const [, command] = /not carried over: new.test, .*\n.*run: acmake (.*)/.exec(stderr);
  expect(await site.acmake(`${command} --batch`)).toMatchObject({ status: 0 });
  expect(site.live("c.test").names).toEqual(["c.test", "new.test"]);
  expect((await site.acmake(`import dehydrated ${base}`)).stderr).not.toContain("new.test");
});

test("conf/target overrides nothing that was carried over", async () => {
  const [{ root, add }, site] = [createCertbot(), createSite()];
  const dns = { provider: "exec", command: "/opt/other", "cleanup-command": "/opt/other-cleanup" };
  site.write("conf/target", {
    satisfy: { key: { type: "rsa" } },
    request: { profile: "tlsserver", key: { id: stateId(rsaKey) }, challenge: { hooks: ["mine"], dns } },
  });
  await add("own", ["own.test"], { params: "authenticator = standalone\npreferred_profile = shortlived" });
  await add("dns", ["*.dns.test"], { params: "authenticator = manual\nmanual_auth_hook = /bin/true" });
  await add("nginx", ["nginx.test"], { params: "authenticator = nginx" });
  const done = { status: 0, stderr: expect.stringContaining("turn off certbot's timer") };
  expect(await site.acmake(`import certbot ${root}`)).toMatchObject(done);
  const targets = targetsOf(site);
  expect(targets["own.test"]).toMatchObject({
    satisfy: { key: { type: "" } },
    request: { profile: "", key: { id: "" }, challenge: { types: ["http-01"], hooks: [] } },
  });
  expect(targets["*.dns.test"].request.challenge.dns["cleanup-command"]).toBe("/bin/true");
  expect(targets["nginx.test"].request).not.toHaveProperty("challenge");
});

test("a web root or script that is missing, or will be, is named, and so is a missing authenticator", async () => {
  const [{ root, add }, site, www] = [createCertbot(), createSite(), scratch()];
  const script = write(`${root}/auth.sh`, "", 0o755);
  await add("moved", ["moved.test"], { params: "authenticator = webroot\nwebroot_path = /srv/gone," });
  await add("blank", ["blank.test"], { params: `authenticator =\nwebroot_path = ${www},` });
  await add("dns", ["*.dns.test"], {
    params: `authenticator = manual\nmanual_auth_hook = ${script}\nmanual_cleanup_hook = /opt/gone`,
  });
  const { stderr } = await site.acmake(`import certbot ${root}`);
  expect.soft(stderr.match(/\S+(?= does not exist)/g)?.sort()).toEqual(["/opt/gone", "/srv/gone"]);
  expect.soft(stderr).toContain(`${script} is among the other client's files`);
  expect.soft(stderr).toMatch(/blank.conf: names no authenticator, .* webroot is assumed/);
  expect(targetsOf(site)["blank.test"].request.challenge).toEqual({
    "webroot-paths": [`${www}/.well-known/acme-challenge`],
  });
});

test("dehydrated's HOOK keeps its variables for dns-01, and is named as what may answer http-01", async () => {
  const [base, site] = [scratch(), createSite()];
  const hook = write(`${scratch()}/hook`, '. "$CONFIG"; . "$BASEDIR/$alias/credentials"', 0o755);
  write(`${base}/config`, `CA=${pebble.directory}\nHOOK=${hook}\nWELLKNOWN=${base}\nKEYSIZE=2048\n`);
  write(`${accountHome(base, pebble.directory)}/account_key.pem`, keyPem(accountKey));
  write(`${base}/domains.txt`, "# example.org\n");
  const { stderr: idle } = await site.acmake(`import dehydrated ${base}`);
  expect.soft(idle).toMatch(/WELLKNOWN, KEYSIZE\n.*no imported certificate uses/);
  expect.soft(idle).not.toContain("timer");

  write(`${base}/domains.txt`, "web.test\ndns.test\n");
  write(`${base}/certs/dns.test/config`, "CHALLENGETYPE=dns-01\n");
  const { stderr } = await site.acmake(`import dehydrated ${base}`);
  expect.soft(stderr).toMatch(/HOOK, which may be what answers http-01\n.*challenge-http-start/);
  expect.soft(stderr).toContain("not carried over: alias, which dehydrated sets for HOOK");
  expect(targetsOf(site)["dns.test"].request.challenge.env).toEqual({ BASEDIR: base, CONFIG: `${base}/config` });

  // With env, the target would be a secret that a monitor cannot read.
  write(hook, "nsupdate", 0o755);
  const plain = createSite();
  await plain.acmake(`import dehydrated ${base}`);
  expect(targetsOf(plain)["dns.test"].request.challenge).not.toHaveProperty("env");
});

test("the client's own directory is refused as the state directory, and one below it draws a warning", async () => {
  const [{ root, add }, etc, link] = [createCertbot(), scratch(), `${scratch()}/link`];
  await add("a", ["a.test"]);
  write(`${etc}/config`, `CA=${pebble.directory}\nBASEDIR=${root}\n`);
  write(`${root}/domains.txt`, "a.test\n");
  symlinkSync(root, link);
  const untouched = fingerprint(root);
  for (const args of [`certbot ${root} --state ${root}`, `dehydrated ${etc} --state ${link}`]) {
    const refusal = { status: 1, stderr: expect.stringContaining("--state") };
    expect(await createSite().acmake(`import ${args}`)).toMatchObject(refusal);
  }
  expect(fingerprint(root)).toEqual(untouched);
  const warned = { status: 0, stderr: expect.stringMatching(/state: is among certbot's files/) };
  expect(await createSite().acmake(`import certbot ${root} --state ${root}/state`)).toMatchObject(warned);
});

test("what no CA or key would fit is listed, and what many files have in common is said once", async () => {
  const { root, add } = createCertbot();
  const names = ["a", "b", "c", "d", "e"];
  for (const name of names) await add(name, [`${name}.test`], { params: "authenticator = nginx" });
  await add("big", ["big.test"], { params: "authenticator = standalone\nkey_type = rsa\nrsa_key_size = 8192" });
  await add("tried", ["tried.test"], { issuer: staging });
  write(`${root}/cli.ini`, "email = root\n");
  // An import asks no CA.
  await add("staple", ["staple.test"], {
    server: LETSENCRYPT,
    params: "authenticator = standalone\nmust_staple = True",
  });

  const site = createSite();
  const { status, stderr } = await site.acmake(`import certbot ${root} --batch`);
  expect(status).toBe(0);
  expect(stderr).toContain(`${root}/renewal/${names.map((name) => `${name}.conf`).join(", ")}: not carried over`);
  expect(omissions(stderr).map((line) => line.replace(/-\w{6}:/, ":"))).toEqual([
    "big.test: RSA keys of 8192 bits",
    "e.conf: the nginx authenticator",
    "staple.test: Must-Staple, which Let's Encrypt refuses",
    "tried.conf: the email address, which is not valid",
  ]);
  expect(stderr).toMatch(/tried.test-\w+: its certificate is from a test CA, so the next run orders one/);
  expect(targetsOf(site)["staple.test"].request).not.toHaveProperty("ocsp-must-staple");
});

test("an account that a dry run left does not make the test CA the default", async () => {
  const [root, site] = [scratch(), createSite()];
  const jwk = JSON.stringify(accountKey.export({ format: "jwk" }));
  write(`${root}/accounts/localhost:${pebble.port}/staging/c0ffee/private_key.json`, jwk);
  expect(await site.acmake(`import certbot ${root}`)).toMatchObject({ status: 0 });
  expect(site.exists("conf/target")).toBe(false);
});

test("certbot's certificates are found however a move or a restore has left them", async () => {
  const { root, add } = createCertbot();
  const serials = {};
  for (const name of ["copied", "unlinked", "pending", "stale", "tried", "renamed", "chainless", "orphan", "empty"]) {
    serials[name] = await add(name, [`${name}.test`], aged(20));
  }
  const version = (name, options) =>
    writeFiles((kind) => `${root}/archive/${name}/${kind}10.pem`, [`${name}.test`], options);
  rmSync(`${root}/live/copied`, { recursive: true });
  rmSync(`${root}/archive/copied`, { recursive: true });
  serials.copied = await writeFiles((kind) => `${root}/live/copied/${kind}.pem`, ["copied.test"]);
  rmSync(`${root}/live/unlinked/privkey.pem`);
  serials.pending = await version("pending", aged(1, 45));
  await version("stale", aged(10, 6));
  await version("tried", { issuer: staging });
  renameSync(`${root}/renewal/renamed.conf`, `${root}/renewal/other.conf`);
  rmSync(`${root}/archive/chainless/chain1.pem`);
  renameSync(`${root}/renewal/orphan.conf`, `${root}/renewal/orphan.conf.off`);
  write(`${root}/renewal/empty.conf`, "");
  renameSync(`${root}/accounts/localhost:${pebble.port}`, `${root}/elsewhere`);
  symlinkSync("../elsewhere", `${root}/accounts/localhost:${pebble.port}`);
  symlinkSync(".", `${root}/elsewhere/loop`);
  symlinkSync("loop", `${root}/live/loop`);

  const site = createSite();
  const { status, stdout, stderr } = await site.acmake(`import certbot ${root}`);
  expect(stderr).not.toContain("turn off certbot's timer");
  expect([status, stdout.match(/account: .*/g)]).toEqual([1, [`account: ${pebble.directory}`]]);
  expect(stderr).toMatch(/empty.conf: has no \[renewalparams\]/);
  expect(omissions(stderr)).toEqual(["orphan: this certificate, which has no file in renewal/"]);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  const { orphan, empty, ...imported } = serials;
  expect(
    Object.fromEntries(site.list("live").map((link) => [link.replace(".test", ""), site.live(link).serial])),
  ).toEqual(imported);
  expect(site.read("live/chainless.test/chain").trim()).toBe(authority.root.trim());
});

test("each of certbot's settings is carried over or listed, and no value is printed", async () => {
  const { root, add } = createCertbot();
  await add("web", ["web.test", "www.web.test", "192.0.2.1"], {
    top: "renew_before_expiry = 2 weeks 1 day # by hand",
    params: `authenticator = webroot
      key_type = ecdsa
      elliptic_curve = secp384r1
      required_profile = tlsserver
      preferred_chain = "A, B #1"
      allow_subset_of_names = True
      renew_hook = '''echo "it's hunter2"
        server = https://wrong.test/'''
      future_option = hunter2
      hunter2 hunter2
      webroot_path = /srv/unused, "/srv/a, b",
      [[webroot_map]]
      web.test = /srv/web/
      lost.test = /srv/lost
      post_hook = /usr/bin/hunter2`,
  });
  await add("dns", ["*.dns.test"], {
    top: "renew_before_expiry = 60 days",
    params: "authenticator = manual\nmanual_auth_hook = /opt/add\nreuse_key = True\npreferred_profile = shortlived",
  });
  await add("api", ["api.test"], {
    top: "renew_before_expiry = a fortnight",
    params:
      "authenticator = dns-ovh\ninstaller = nginx\ndns_ovh_credentials = /hunter2/hunter2\ndns_ovh_propagation_seconds = 60",
  });
  await add("own", ["own.test"], {
    top: "renew_before_expiry = 0 days",
    params: "authenticator = standalone\nhttp01_address = ::1\nkey_type = rsa",
  });
  await add("off", ["off.test"], { params: "authenticator = standalone\nautorenew = false" });
  for (const hook of ["deploy/reload", "pre/stop"]) write(`${root}/renewal-hooks/${hook}`, "");
  const ini = "max-log-backups = 0\n; mine\n--rsa-key-size 3072\nemail: me@a.test # me\nmust-staple = false\nstaging";
  write(`${root}/cli.ini`, `${ini}\npre-hook = hunter2\neab-hmac-key = hunter2\n`);

  const site = createSite();
  const { status, stderr } = await site.acmake(`import certbot ${root} --batch`);
  expect([status, stderr.includes("hunter2")]).toEqual([0, false]);
  expect(omissions(stderr)).toEqual([
    expect.stringMatching(/dns.test-\w+: renewal 60 days before expiry/),
    "api.conf: dns_ovh_credentials, dns_ovh_propagation_seconds",
    "api.conf: renew_before_expiry",
    "api.conf: the dns-ovh authenticator",
    "api.conf: the file that dns_ovh_credentials names, as it is missing",
    "api.conf: the nginx installer",
    "cli.ini: eab-hmac-key",
    "cli.ini: pre-hook",
    "cli.ini: staging",
    "off.conf: this certificate, which certbot does not renew",
    expect.stringMatching(/own.test-\w+: renewal only at expiry/),
    "reload: this hook",
    "stop: this hook",
    "web.conf: allow_subset_of_names",
    "web.conf: future_option",
    "web.conf: renew_hook",
    "web.conf: text that is no setting (line 20)",
    "web.conf: webroot_map.post_hook",
  ]);
  for (const hook of ["pre-hook", "pre/stop"])
    expect(stderr).toMatch(new RegExp(`${hook}.*\n.*no hook can free port 80`));
  const targets = targetsOf(site);
  expect(targets["web.test"]).toEqual({
    satisfy: { names: ["web.test", "www.web.test", "192.0.2.1"], margin: 15 },
    request: {
      provider: pebble.directory,
      account: { email: "me@a.test" },
      profile: "tlsserver",
      "preferred-chain": "A, B #1",
      key: { type: "ecdsa", "ecdsa-curve": "secp384r1" },
      challenge: { "webroot-paths": ["/srv/web", "/srv/a, b"].map((path) => `${path}/.well-known/acme-challenge`) },
    },
  });
  expect(targets["*.dns.test"].request).toMatchObject({
    "preferred-profile": "shortlived",
    key: { reuse: true },
    challenge: { types: ["dns-01"], dns: { style: "certbot", command: "/opt/add" } },
  });
  expect(targets["own.test"].request).toMatchObject({
    key: { type: "rsa", "rsa-size": 3072 },
    challenge: { "http-ports": ["[::1]:80"] },
  });
  site.configure({ provider: pebble.directory });
  expect(await site.acmake("reconcile --force own.test --batch")).toMatchObject({ status: 0, stderr: "" });
});

test("cli.ini overrides a lineage's own settings, as it does for certbot", async () => {
  const { root, add } = createCertbot();
  await add("a", ["a.test", "b.test"], { params: "authenticator = nginx\nreuse_key = True\nkey_type = ecdsa" });
  const other = `${pebble.directory}/other`;
  const lines = ["webroot", "no-reuse-key = true", "key-type = rsa", "webroot-path = [/srv/x, /srv/y]"];
  write(`${root}/cli.ini`, [...lines, 'webroot-map = {"a.test": "/srv/a"}'].join("\n"));
  const HOME = scratch();
  write(`${HOME}/.config/letsencrypt/cli.ini`, `config-dir = ${root}\nserver = ${other}\n`);

  const site = createSite();
  const { stderr } = await site.acmake(`import certbot ${root} --batch`, { env: { HOME } });
  expect(omissions(stderr)).toEqual([`a.conf: the account at ${other}, whose key was not found`]);
  expect(targetsOf(site)["a.test"].request).toEqual({
    provider: other,
    key: { type: "rsa" },
    challenge: { "webroot-paths": ["/srv/a", "/srv/y"].map((path) => `${path}/.well-known/acme-challenge`) },
  });
});

test("each of dehydrated's settings and files is carried over or listed, in Debian's layout", async () => {
  const base = "/var/lib/dehydrated";
  const account = accountHome(base, pebble.directory);
  write(`${account}/account_key.pem`, keyPem(accountKey));
  write(`${account}/config`, "CONTACT_EMAIL=me@a.test\n");
  const script = `CA=${pebble.directory}
    DOMAINS_D=/etc/dehydrated/own
    KEY_ALGO=prime256v1 # it's smaller
    HOOK_CHAIN=yes
    OCSP_FETCH=yes
    PRIVATE_KEY_ROLLOVER=no
    export API_TOKEN=hunter2
    NOTE="one
    RENEW_DAYS=1"
    cat <<'END'
    RENEW_DAYS=2
END
    later() { # never called
      RENEW_DAYS=3
    }
    ACME_PROFILE=tlsserver`;
  write("/etc/dehydrated/conf.d/local.sh", script);
  write("/etc/dehydrated/domains.txt", "a.test\nip:192.0.2.1 ip:192.0.2.2\nrevoked.test\n");
  write("/etc/dehydrated/domains.txt.d/more.txt", "b.test>Mail\n");
  write("/etc/dehydrated/own/mail", "KEY_ALGO=rsa\nKEYSIZE=3072\nRENEW_DAYS=20\nACME_PROFILE=\nCA=zerossl\n");
  const add = (alias, names) => writeFiles((kind) => `${base}/certs/${alias}/${kind}.pem`, names);
  await add("a.test", ["a.test"]);
  await add("ip:192.0.2.1", ["192.0.2.1", "192.0.2.2"]);
  await add("mail", ["b.test"]);
  await add("revoked.test", ["revoked.test"]);
  renameSync(`${base}/certs/revoked.test/cert.pem`, `${base}/certs/revoked.test/cert.pem-revoked`);

  const site = createSite();
  const untouched = fingerprint(base, "/etc/dehydrated");
  const { status, stdout, stderr } = await site.acmake(`import dehydrated ${base} --batch`);
  expect([status, stderr.includes("hunter2")]).toEqual([0, false]);
  expect(omissions(stderr)).toEqual([
    "local.sh: API_TOKEN, NOTE",
    "local.sh: OCSP_FETCH",
    "local.sh: shell code, which is never run (lines 10, 13, 14, 15)",
    "mail: CA",
  ]);
  expect(stdout.match(/(?<=certificate: ).*/g).sort()).toEqual(["192.0.2.1, 192.0.2.2", "a.test", "b.test"]);
  const usual = {
    provider: pebble.directory,
    account: { email: "me@a.test" },
    challenge: { "webroot-paths": [`${base}/acme-challenges`] },
  };
  const targets = targetsOf(site);
  expect(targets["revoked.test"]).toEqual({
    satisfy: { names: ["revoked.test"] },
    request: { ...usual, profile: "tlsserver", key: { type: "ecdsa", "ecdsa-curve": "prime256v1" } },
  });
  expect(targets["b.test"]).toEqual({
    satisfy: { names: ["b.test"], margin: 20 },
    request: { ...usual, key: { type: "rsa", "rsa-size": 3072 } },
  });
  expect(fingerprint(base, "/etc/dehydrated")).toEqual(untouched);

  const file = write(`${scratch()}/production.conf`, readFileSync("/etc/dehydrated/config"));
  const again = await site.acmake(`import dehydrated ${file} --batch`);
  expect(again.stdout).toBe(stdout.replaceAll("added  ", "present"));
});

// An import asks no CA, so these may name public ones.
test.each([
  {
    config: "CA=https://new.test/dir\nOLDCA=https://old.test",
    provider: "https://new.test/dir",
    at: "https://old.test",
  },
  { config: "CA=letsencrypt", provider: LETSENCRYPT, at: LETSENCRYPT },
  { config: "CA=buypass-test", provider: "https://api.test4.buypass.no/acme/directory" },
  { config: "CA=google-test", provider: "https://dv.acme-v02.test-api.pki.goog/directory" },
])("dehydrated's account is found as it finds it, for $provider", async ({ config, provider, at }) => {
  const [base, site] = [scratch(), createSite()];
  write(`${base}/config`, config);
  write(`${accountHome(base, "https://acme-v01.api.letsencrypt.org/directory")}/account_key.pem`, keyPem(createKey()));
  write(`${base}/private_key.pem`, keyPem(at ? createKey() : accountKey));
  if (at) write(`${accountHome(base, at)}/account_key.pem`, keyPem(accountKey));
  await writeFiles((kind) => `${base}/certs/a.test/${kind}.pem`, ["a.test"]);
  write(`${base}/certs/revoked.test/cert-1.pem-revoked`, "");
  symlinkSync("loop", `${base}/certs/loop`);

  const { status, stderr } = await site.acmake(`import dehydrated ${base}`);
  expect([status, stderr]).toEqual([1, expect.stringContaining("certs/loop: ")]);
  expect(omissions(stderr)).toEqual(["revoked.test: this certificate, which is revoked or missing"]);
  expect(targetsOf(site)["a.test"].request.provider).toBe(provider);
  expect(readlinkSync(site.path(`certs/${site.list("certs")[0]}/account`))).toContain(stateId(accountKey));
});
