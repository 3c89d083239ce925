import { X509Certificate } from "node:crypto";
import {
  appendFileSync,
  chmodSync,
  chownSync,
  cpSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
} from "node:fs";
import { expect, test } from "vitest";
import { parse } from "yaml";
import {
  createSite,
  fingerprint,
  labTls,
  NOBODY,
  run,
  scratch,
  startDns,
  startNginx,
  startPebble,
  write,
} from "../lab/index.ts";
import { LAB } from "../lab/paths.ts";

// acme.sh gets its certificates from a stateless server at 127.0.0.3, whatever its mode, so that it need not wait.
// The renewals then have only the route that each mode stands for.
const dns = await startDns({ defaultA: "127.0.0.3" });
const pebble = await startPebble({
  profiles: { classic: "90d", tlsserver: "45d" },
  env: { PEBBLE_WFE_NONCEREJECT: "0", PEBBLE_AUTHZREUSE: "0", PEBBLE_ALTERNATE_ROOTS: "1" },
});
const top = scratch();
const [home, www, etc] = [`${top}/.acme.sh`, `${top}/www`, `${top}/etc`];
for (const directory of [www, etc]) mkdirSync(directory);
write(`${top}/bin/sleep`, "#!/bin/sh\nexec /bin/sleep 0.1\n", 0o755);

async function acmeSh(args) {
  const script = `${LAB}/debian/acme.sh/usr/share/acme.sh/acme.sh`;
  const common = ["--home", home, "--server", pebble.directory, "--ca-bundle", labTls.rootFile];
  const result = await run([script, ...args.split(/\s+/), ...common], { env: { PATH: `${top}/bin:/usr/bin:/bin` } });
  expect(result).toMatchObject({ status: 0 });
  return result.stdout;
}

const [, thumbprint] = /ACCOUNT_THUMBPRINT='(.*)'/.exec(await acmeSh("--register-account -m me@a.test"));
await startNginx(`
  server { listen 127.0.0.1:80; root ${www}; }
  server { listen 127.0.0.3:80; location ~ "/([-_A-Za-z0-9]+)$" { return 200 "$1.${thumbprint}"; } }`);
const otherRoot = new X509Certificate(await pebble.root(1)).subject.replace("CN=", "");
await run(
  `openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ${top}/own.key -out ${top}/own.csr -subj /CN=csr.test -addext subjectAltName=DNS:csr.test`,
);
await acmeSh(`--issue -d a.test -w ${www} -d stateless.test --stateless --cert-profile tlsserver --days 35
  --preferred-chain ${otherRoot.slice(-6).toUpperCase()} --reloadcmd true
  --key-file ${etc}/a.key --fullchain-file ${etc}/a.pem --cert-file ${etc}/both.pem --ca-file ${etc}/both.pem`);
await acmeSh("--issue -d alone.test --standalone --local-address 127.0.0.2 --always-force-new-domain-key -k ec-384");
await acmeSh(`--sign-csr --csr ${top}/own.csr -w ${www}`);
await Promise.all([dns.defaultA("127.0.0.1"), dns.a("alone.test", "127.0.0.2"), dns.a("stateless.test", "127.0.0.3")]);

const registered = () => pebble.log().match(/There are now \d+ accounts/g).length;
const certificateIn = (file) => new X509Certificate(readFileSync(file));
const omitted = (stderr) => [...stderr.matchAll(/not carried over: (.*)/g)].map(([, what]) => what);
const targetsOf = (site) =>
  Object.fromEntries(site.list("desired").map((file) => [file.slice(0, -7), parse(site.read(`desired/${file}`))]));
const assignments = (settings) =>
  Object.entries(settings)
    .map(([name, value]) => `${name}='${value}'\n`)
    .join("");

function copyOfHome() {
  const copy = scratch();
  cpSync(home, copy, { recursive: true });
  return copy;
}

test("what the real acme.sh wrote carries over, and renews by the same routes", async () => {
  chownSync(`${etc}/a.key`, NOBODY, NOBODY);
  chmodSync(`${etc}/a.key`, 0o640);
  const site = createSite();
  const [untouched, orders, accounts] = [fingerprint(home), pebble.orders(), registered()];

  const first = await site.acmake("import acme.sh --batch", { env: { HOME: top } });
  expect(first.status).toBe(0);
  expect(omitted(first.stderr)).toEqual(["Le_ReloadCmd", "the key that acme.sh made for the next renewal"]);
  expect(targetsOf(site)["a.test"]).toMatchObject({
    satisfy: { names: ["a.test", "stateless.test"], margin: 10 },
    request: {
      profile: "tlsserver",
      "preferred-chain": otherRoot,
      "ca-bundle": labTls.rootFile,
      account: { email: "me@a.test" },
    },
  });
  const second = await site.acmake(`import acme.sh ${home} --batch`);
  expect(second).toMatchObject({ status: 0, stdout: first.stdout.replaceAll("added  ", "present") });

  const names = ["a.test", "alone.test", "csr.test"];
  const live = () => names.map((name) => certificateIn(site.path(`live/${name}/cert`)));
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  const before = live();
  expect(before.map(String)).toEqual(names.map((name) => String(certificateIn(`${home}/${name}_ecc/${name}.cer`))));
  expect(pebble.orders()).toBe(orders);

  // No terms are agreed to, so only the old account can order.
  expect(await site.acmake(["reconcile", "--force", ...names, "--batch"])).toMatchObject({ status: 0, stderr: "" });
  const after = live();
  expect(after.map((each, at) => each.serialNumber === before[at].serialNumber)).toEqual([false, false, false]);
  expect(after.map((each, at) => each.publicKey.equals(before[at].publicKey))).toEqual([true, false, true]);
  expect(after[1].publicKey.asymmetricKeyDetails.namedCurve).toBe("secp384r1");
  expect(Math.round((Date.parse(after[0].validTo) - Date.now()) / 86_400_000)).toBe(45);
  expect(certificateIn(site.path("live/a.test/chain")).issuer).toBe(`CN=${otherRoot}`);
  for (const copy of ["a.pem", "both.pem"])
    expect(site.read(`${etc}/${copy}`)).toBe(site.read("live/a.test/fullchain"));
  expect(statSync(`${etc}/a.key`)).toMatchObject({ uid: NOBODY, gid: NOBODY, mode: 0o100640 });
  expect(registered()).toBe(accounts);
  expect(fingerprint(home)).toEqual(untouched);
});

test("every other setting is carried over or listed, and no value is shown", async () => {
  const source = copyOfHome();
  const secret = "hunter2";
  const add = (file, settings) => appendFileSync(`${source}/${file}`, assignments(settings));
  add("account.conf", {
    SAVED_CF_Token: secret,
    NOTIFY_HOOK: "slack",
    SAVED_SLACK_WEBHOOK_URL: secret,
    LOG_LEVEL: 2,
    DEFAULT_ACME_SERVER: "https://ca.test/acme",
    NOVELTY: secret,
  });
  add("ca/localhost/dir/ca.conf", { CA_EAB_KEY_ID: "kid", CA_EAB_HMAC_KEY: secret });
  cpSync(`${source}/ca/localhost/dir`, `${source}/ca/unused.test/dir`, { recursive: true });

  const bystander = write(`${etc}/passwd`, "root:x:0:0\n");
  cpSync(`${source}/a.test_ecc/a.test.key`, `${etc}/real.key`);
  symlinkSync("real.key", `${etc}/link.key`);
  add("a.test_ecc/a.test.conf", {
    Le_Webroot: "dns_cf,alpn",
    Le_DNSSleep: 90,
    Le_ChallengeAlias: "alias.test,",
    Le_TLSPort: 8443,
    Le_LocalAddress: "::1,",
    Le_Preferred_Chain: "gone",
    Le_RenewalDays: 5,
    Le_Valid_To: "+10d",
    Le_PFXPassword: secret,
    Le_DeployHook: "ssh,",
    SAVED_DEPLOY_SSH_USER: secret,
    Le_PreHook: secret,
    Le_RealCertPath: bystander,
    Le_RealCACertPath: `${source}/a.test_ecc/ca.cer`,
    Le_RealKeyPath: `${etc}/link.key`,
    Le_RealFullChainPath: "/nowhere/a.pem",
  });
  add("alone.test_ecc/alone.test.conf", {
    Le_Alt: "b.test,c.test,d.test",
    Le_Webroot: "no,nginx:/etc/nginx/b.conf,apache,htdocs",
    Le_LocalAddress: "",
    Le_HTTPPort: 8080,
    Le_RenewalDays: -7,
    Le_Keylength: 3072,
    Le_OCSP_Staple: 1,
  });
  renameSync(`${source}/csr.test_ecc/csr.test.conf`, `${source}/csr.test_ecc/csr.test.conf.removed`);
  cpSync(`${source}/a.test_ecc`, `${source}/a.test.bak`, { recursive: true });
  write(`${source}/typo.test/typo.test.conf`, assignments({ Le_Domain: "typo.test", Le_API: pebble.directory }));

  const site = createSite();
  const { status, stdout, stderr } = await site.acmake(`import acme.sh ${source}`);
  expect(status).toBe(0);
  expect(stdout + stderr).not.toContain(secret);
  expect(omitted(stderr)).toEqual([
    "a certificate without its a.test.bak.conf",
    "Le_Preferred_Chain, which matches no chain that it has now",
    "DNS validation by dns_cf, whose script is missing or is another user's",
    `the copy at ${bystander} (Le_RealCertPath), which is not as acme.sh wrote it`,
    `the copy at ${source}/a.test_ecc/ca.cer (Le_RealCACertPath), which is among acme.sh's own files`,
    "the copy at /nowhere/a.pem (Le_RealFullChainPath), which was not found",
    "Le_PreHook",
    "Le_ReloadCmd, Le_DeployHook, SAVED_DEPLOY_SSH_USER",
    "Le_Valid_To",
    "Le_PFXPassword",
    "the nginx mode",
    "the apache mode",
    "the web root htdocs",
    "the key that acme.sh made for the next renewal",
    "a certificate that was removed from acme.sh",
    "a certificate that acme.sh never obtained",
    "the account at https://ca.test/acme, whose key was not found",
    "an account that no certificate uses",
    "CA_EAB_KEY_ID, CA_EAB_HMAC_KEY",
    "SAVED_CF_Token",
    "NOTIFY_HOOK, SAVED_SLACK_WEBHOOK_URL",
    "LOG_LEVEL",
    "DEFAULT_ACME_SERVER",
    "NOVELTY",
    "b.test, c.test, d.test, which its certificate lacks",
    "renewal 40 days before expiry",
  ]);
  expect(stderr).toMatch(/dns_cf, .*\n.*install an acme.sh that has it/);
  const targets = targetsOf(site);
  expect(Object.keys(targets)).toEqual(["a.test", "alone.test"]);
  expect(targets["a.test"].install).toMatchObject([{ path: `${etc}/real.key`, contents: ["privkey"] }]);
  expect(targets["a.test"].request.challenge).toEqual({
    types: ["dns-01"],
    "by-name": { "stateless.test": { types: ["tls-alpn-01"] } },
    "tls-alpn-ports": ["[::1]:8443"],
    dns: { "follow-cname": true, propagation: "none", delay: "90s" },
  });
  expect(targets["alone.test"]).toMatchObject({
    satisfy: { margin: 7 },
    request: {
      key: { type: "rsa", "rsa-size": 3072 },
      "ocsp-must-staple": true,
      challenge: { "http-ports": [":8080"] },
    },
  });
});

test("a copy is left alone if acme.sh could not have written it, or if it would part from its key", async () => {
  const [source, certificates, outside] = [copyOfHome(), scratch(), scratch()];
  appendFileSync(`${source}/account.conf`, assignments({ CERT_HOME: certificates }));
  /** A copy of alone.test under another name, with the files that it has installed. */
  function add(name, copies, settings = {}) {
    const stem = `${certificates}/${name}/${name}`;
    const files = { Le_RealKeyPath: "key", Le_RealCertPath: "cer" };
    for (const kind of ["conf", "key", "cer"]) cpSync(`${home}/alone.test_ecc/alone.test.${kind}`, `${stem}.${kind}`);
    for (const [setting, path] of Object.entries(copies)) cpSync(`${stem}.${files[setting]}`, path);
    appendFileSync(`${stem}.conf`, assignments({ Le_Domain: name, ...copies, ...settings }));
    return stem;
  }
  add("open.test", { Le_RealKeyPath: `${outside}/open.key` });
  chmodSync(`${outside}/open.key`, 0o644);
  add("inside.test", { Le_RealCertPath: `${certificates}/open.test/inside.pem` });
  chownSync(`${add("users.test", { Le_RealCertPath: `${outside}/roots.pem` })}.conf`, NOBODY, NOBODY);
  const pair = (name) => ({ Le_RealKeyPath: `${outside}/${name}.key`, Le_RealCertPath: `${outside}/${name}.pem` });
  add("edited.test", pair("edited"));
  appendFileSync(`${outside}/edited.pem`, "DH parameters\n");
  // This is what --revoke does.
  rmSync(`${add("revoked.test", pair("revoked"), { Le_ForceNewDomainKey: "" })}.cer`);

  const site = createSite();
  const { status, stderr } = await site.acmake(`import acme.sh ${source} --batch`);
  const installing = Object.entries(targetsOf(site)).flatMap(([name, { install }]) => (install ? name : []));
  expect([status, installing]).toEqual([0, ["open.test"]]);
  expect(omitted(stderr).map((what) => what.replace(/.*\/(\S+) \(\w+\),/, "$1"))).toEqual([
    "edited.pem which is not as acme.sh wrote it",
    "edited.key which must change together with the others",
    "inside.pem which is among acme.sh's own files",
    "revoked.pem which is not as acme.sh wrote it",
    "revoked.key which must change together with the others",
    "roots.pem which is not owned by acme.sh's user",
  ]);
  expect(stderr).toMatch(/open.key: its mode lets every user read this key/);
});

test("the files are found where an installation has moved them, and a damaged certificate stops no other", async () => {
  const [config, install, certificates] = [copyOfHome(), scratch(), scratch()];
  write(`${install}/acme.sh.env`, `export LE_CONFIG_HOME="${config}"\nalias acme.sh="${install}/acme.sh"\n`);
  const moved = write(
    `${install}/moved.conf`,
    assignments({ CERT_HOME: certificates, DEFAULT_ACME_SERVER: pebble.directory }),
  );
  appendFileSync(`${config}/account.conf`, `ACCOUNT_CONF_PATH="${moved}"\n`);
  // Older versions have no directory for the URL's path, and an RSA certificate's has no suffix.
  for (const file of ["account.key", "ca.conf"])
    renameSync(`${config}/ca/localhost/dir/${file}`, `${config}/ca/localhost/${file}`);
  appendFileSync(`${config}/ca/localhost/ca.conf`, assignments({ DEFAULT_PREFERRED_CHAIN: "pebble root" }));
  cpSync(`${config}/alone.test_ecc`, `${certificates}/alone.test`, { recursive: true });
  rmSync(`${certificates}/alone.test/alone.test.key.next`);
  cpSync(`${config}/csr.test_ecc`, `${certificates}/csr.test_ecc`, { recursive: true });
  write(`${certificates}/csr.test_ecc/csr.test.cer`, '{"type": "urn:ietf:params:acme:error:malformed"}');
  cpSync(`${config}/a.test_ecc`, `${certificates}/a.test_ecc`, { recursive: true });
  write(`${certificates}/a.test_ecc/a.test.conf`, "");

  const site = createSite();
  const { status, stdout, stderr } = await site.acmake(`import acme.sh ${install}`);
  expect([status, omitted(stderr)]).toEqual([1, ["DEFAULT_PREFERRED_CHAIN, which matches no chain that it has now"]]);
  expect(stderr).toContain("csr.test.cer: holds no certificate");
  expect(stderr).toContain("a.test.conf: has no Le_Domain");
  expect(stdout).toContain(`account: ${pebble.directory}`);
  expect(stdout).toContain("certificate: alone.test");
  expect(targetsOf(site)["alone.test"].request["preferred-chain"]).toMatch(/^Pebble Root CA \w+$/);
});
