import { rmSync } from "node:fs";
import { createServer } from "node:tls";
import { expect, test } from "vitest";
import * as lab from "../lab/index.ts";
import { documentOf } from "../lab/json.ts";

await lab.startDns();
const pebble = await lab.startPebble({ ari: true });

async function show(site, word, options = {}) {
  const result = await site.acmake(["show", "--json", word], options);
  expect(result.status, word).toBe(0);
  return documentOf("show", result);
}

test("it tells all about a certificate, to anyone, with no request, lock or write", async () => {
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim, { challenge: { types: ["http-01"] } });
  const copy = `${site.root}/both.pem`;
  const install = [{ path: copy, contents: ["privkey", "fullchain"] }];
  site.write("desired/shop", { satisfy: { names: ["a.test", "www.a.test"] }, install });
  site.hook("reload", `[ "$1" = live-updated ] || exit 42\necho "nginx is down" >&2; exit 1`);
  expect(await site.acmake("--batch")).toMatchObject({ status: 1 });
  expect((await show(site, "a.test")).attention).toMatchObject([{ kind: "hooks", severity: "error" }]);

  site.hook("reload", '[ "$1" = live-updated ] || exit 42');
  await lab.listen(createServer({ key: site.read(copy), cert: site.read(copy) }), 8443);
  rmSync(site.path(".acmake/looks.json"), { force: true });
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  shim.on("newOrder", lab.problem(400, "rejectedIdentifier", { detail: "not today" }));
  expect(await site.acmake("reconcile --force shop")).toMatchObject({ status: 1 });

  const holder = lab.start(["flock", site.path(".acmake/lock"), "sh", "-c", "echo held; sleep 600"]);
  await holder.until(() => holder.stdout);
  const before = [site.fingerprint("."), shim.requests().length];
  const [text, json, visitor] = await Promise.all([
    site.acmake("show www.a.test"),
    show(site, "shop"),
    show(site, "a.test", { uid: lab.NOBODY }),
  ]);
  expect([site.fingerprint("."), shim.requests().length]).toEqual(before);

  const { id, serial, keyId } = site.live("a.test");
  const like = (pattern) => expect.stringMatching(pattern);
  const paths = ["fullchain", "privkey", "cert", "chain"];
  expect(text).toMatchObject({ status: 0, stderr: "" });
  const [facts, events] = text.stdout.replace(/\d{4}-\d\d-\d\d( \d\d:\d\d UTC)?/g, "TIME").split("\n\nLast events:\n");
  expect(facts.split("\n")).toEqual([
    "live/www.a.test",
    "  state        ok: due on TIME, by the CA's window",
    "  target       desired/shop",
    "  names        a.test, www.a.test",
    like(/^ {2}issuer {7}Pebble Intermediate CA \w+$/),
    `               ${shim.directory}`,
    like(/^ {2}chain {8}Pebble Intermediate CA \w+, signed by Pebble Root CA \w+, until TIME$/),
    "  valid from   TIME",
    "  valid until  TIME (90 days left)",
    "  ARI window   TIME to TIME",
    "               as of TIME",
    "  validated    by http-01; obtained TIME",
    `  serial       ${serial}`,
    "  key          ECDSA, P-256",
    `  key SHA-256  ${json.certificate.keySha256}`,
    `  stored in    certs/${id}`,
    `               keys/${keyId}`,
    "  servers      served at 127.0.0.1:8443 (looked TIME)",
    "",
    "Paths:",
    ...paths.map((name) => `  ${name.padEnd(13)}${site.state}/live/www.a.test/${name}`),
    "",
    "Copies:",
    `  ${copy} (privkey, fullchain)`,
  ]);
  expect(events).toMatch(/^ {2}TIME {2}desired\/shop: obtained a certificate for a.test, www.a.test/);
  expect(events).toMatch(/error: \S+reload: .*nginx is down.*hook succeeded.*not today.*renewal was forced/s);

  const [status, log] = await Promise.all([site.acmake("status --json"), site.acmake("log --json shop")]);
  expect([json.target]).toEqual(documentOf("status", status).targets);
  expect(json.entries).toEqual(documentOf("log", log).entries);
  expect(json).toMatchObject({
    link: "a.test",
    certificate: { ...json.target.certificate, ecdsaCurve: "nistp256", challenge: "http-01", renewalWindow: {} },
    paths: { privkey: site.path("live/a.test/privkey") },
    copies: install,
    attention: [],
  });
  expect(visitor).toEqual({ ...json, entries: null });
});

test("it finds the link for whatever names it, and says what is unusual about it", async () => {
  const site = lab.createSite({ directory: "https://127.0.0.1:1/dir" });
  const [pair, wild, , revoked, broken] = await site.seed([
    "pair.test",
    "*.wild.test",
    "xn--bcher-kva.test",
    "revoked.test",
    "broken.test",
    "2001:db8::1",
  ]);
  const [rsa] = await site.seed(["pair.test"], { key: lab.createKey("rsa"), desired: false, live: false });
  site.write("desired/second", { satisfy: { names: ["pair.test"], key: { type: "rsa" } }, label: "rsa" });
  site.write("desired/only", { satisfy: { names: ["only.test"] }, label: "x" });
  site.write("desired/shadowed", { satisfy: { names: ["pair.test"] }, priority: -1 });
  site.write("desired/early.test", { request: { placeholder: true } });
  await site.seed(["gone.test"], { desired: false, notBefore: "-90d", notAfter: "-3d" });

  const [key, csr] = [lab.createKey(), `${site.root}/hsm.csr`];
  const keyFile = lab.write(`${site.root}/hsm.key`, lab.keyPem(key));
  await lab.run(`openssl req -new -key ${keyFile} -subj /CN=hsm.test -addext subjectAltName=DNS:hsm.test -out ${csr}`);
  const [hsm] = await site.seed(["hsm.test"], { key });
  for (const path of [`certs/${hsm}/privkey`, `keys/${lab.stateId(key)}`]) rmSync(site.path(path), { recursive: true });
  site.write("desired/hsm.test", { request: { csr } });
  await site.acmake("--batch second early.test --order-timeout 1s");

  site.write(`certs/${revoked}/revoked`, "");
  site.write("desired/broken.test", "satisfy: [");
  site.write("desired/never", "satisfy: [never.test");

  const cases = {
    "PAIR.test.": [
      `certs/${pair}`,
      /^live\/pair.test\n/,
      "also for this name: live/pair.test:rsa",
      "validated    not on",
    ],
    "Pair.test:rsa": [`certs/${rsa}`, "RSA, 2048 bits", "also for this name: live/pair.test\n"],
    "desired/second": [/^live\/pair.test:rsa\n/, "updated live/pair.test:rsa"],
    [site.path("live/pair.test/")]: ["target       desired/pair.test", "Last events:\n  none"],
    shadowed: ["state        shadowed by desired/pair.test", `certs/${pair}`],
    "only.test": [/^live\/only.test:x\n.*missing: no certificate yet/, "Paths, once it is linked:", "Needs attention:"],
    "www.wild.test": [/^live\/\*.wild.test\n/, `certs/${wild}`, "www.wild.test has no link of its own"],
    "Bücher.test": ["names        xn--bcher-kva.test (bücher.test)"],
    "[2001:DB8:0::1]": [/^live\/2001:db8::1\n/],
    "early.test": ["a self-signed placeholder", /Needs attention:\n {2}desired\/early.test/],
    "hsm.test": ["state        ok", `held elsewhere, and it is ordered with ${csr}`, /fullchain\n {2}cert /],
    "gone.test": ["retired: no target wants this link", "(expired 3 days ago)"],
    "revoked.test": ["but it is revoked", /Needs attention:\n.*the certificate is revoked/],
    "broken.test": ["state        invalid", `certs/${broken}`, /Needs attention:\n {2}desired\/broken.test:1/],
    "never.test": [/^desired\/never\n {2}state {8}invalid.*\n {2}target {7}desired\/never\n\nLast events/],
  };
  await Promise.all(
    Object.entries(cases).map(async ([word, expected]) => {
      const { status, stdout } = await site.acmake(["show", word]);
      expect(status, word).toBe(0);
      for (const each of expected) expect(stdout, word).toMatch(each);
    }),
  );

  const [gone, never, held] = await Promise.all(["gone.test", "never", "hsm.test"].map((word) => show(site, word)));
  expect(gone).toMatchObject({ link: "gone.test", target: null, certificate: { provider: null }, attention: [] });
  expect(never).toMatchObject({ link: null, target: { state: "invalid" }, certificate: null, paths: null });
  expect(held.paths.privkey).toBeNull();

  const mistakes = {
    "show pair.test:rsb": "did you mean pair.test:rsa?",
    "show secnod": "did you mean second?",
    "show a.b.wild.test": "no target has this file name or hostname",
    "show a.test --state absent": "absent: no such directory",
  };
  await Promise.all(
    Object.entries(mistakes).map(async ([args, said]) =>
      expect(await site.acmake(args)).toMatchObject({ status: 1, stdout: "", stderr: expect.stringContaining(said) }),
    ),
  );
});
