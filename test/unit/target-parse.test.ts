import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { stringify } from "yaml";
import { AcmakeError } from "../../src/base/error.ts";
import { DAY } from "../../src/base/time.ts";
import { generateKey, keyId } from "../../src/pki/keys.ts";
import { toName } from "../../src/pki/names.ts";
import { createCsr } from "../../src/pki/x509.ts";
import { isTargetFile } from "../../src/target/files.ts";
import { namesIn, parseDefaults, parseTarget } from "../../src/target/parse.ts";
import { DEFAULT_PROVIDER, isStaging, resolveProvider } from "../../src/target/providers.ts";
import { challengeFor, linkName } from "../../src/target/target.ts";
import { KNOWN_KEYS } from "../../src/target/validate.ts";

const yaml = (contents) => (typeof contents === "string" ? contents : stringify(contents));

async function parse(own, conf = "", file = "desired/a.test") {
  const { defaults } = await parseDefaults({ target: yaml(conf) });
  const { target, warnings } = await parseTarget(file, yaml(own), defaults);
  return { ...target, warnings };
}

async function refusal(...args) {
  const error = await parse(...args).then(
    () => undefined,
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(AcmakeError);
  expect(error.hint).toBeTruthy();
  return `${error.subject}: ${error.message} | ${error.hint}`;
}

describe("names", () => {
  test.each([
    ["satisfy:\n  names: [b.test, c.test]"],
    ["satisfy:\n  names: b.test c.test"],
    ["satisfy:\n  names: b.test, c.test,"],
    ["satisfy:\n  names:\n  - B.Test.\n  -\n  - c.test b.test"],
    ["satisfy:\n  names: |\n    b.test\n    c.test\n"],
    ["names: [b.test, c.test]"],
    ['{"satisfy": {"names": ["b.test", "c.test"]}}'],
    ["---\nsatisfy:\n  names: [b.test, c.test]\nrequest:\n...\n"],
  ])("%j", async (text) => {
    const names = ["b.test", "c.test"];
    expect(await parse(text)).toMatchObject({ names, requestNames: names, warnings: [] });
  });

  test.each([
    ["Example.COM.yaml", "example.com"],
    ["*.example.com.yml", "*.example.com"],
    ["bücher.test", "xn--bcher-kva.test"],
    ["2001:DB8:0::1", "2001:db8::1"],
  ])("an empty %s wants %s", async (file, name) => {
    expect((await parse("# nothing yet", "", `desired/${file}`)).names).toEqual([name]);
  });

  test("a file named with one word wants that host, unless its names seem to be misspelt", async () => {
    expect((await parse("", "", "desired/printer")).names).toEqual(["printer"]);
    expect(await refusal("satisfy: {name: a.test}", "", "desired/shop")).toMatch(/lists no names/);
  });

  test("request.names that could never satisfy the target are completed", async () => {
    const { requestNames, warnings } = await parse("request:\n  names: [b.test]");
    expect(requestNames).toEqual(["b.test", "a.test"]);
    expect(warnings).toMatchObject([{ subject: "desired/a.test:2", message: expect.stringMatching(/lacks a.test/) }]);
  });

  test("only a name directly under a wildcard is covered by it", async () => {
    const { requestNames } = await parse({ names: ["*.a.test", "a.test", "www.a.test", "x.y.a.test", "*.b.a.test"] });
    expect(requestNames).toEqual(["*.a.test", "a.test", "x.y.a.test", "*.b.a.test"]);
  });

  test("a broken file still shows which names it is about", () => {
    const text = 'satisfy:\n\tnames: [B.test, "*.c.test, https://d.test/ # not e.test\n';
    expect(namesIn("desired/a.test", text).sort()).toEqual(["*.c.test", "a.test", "b.test", "d.test"]);
  });

  test("no name and label make a link outside live/", async () => {
    const piece = fc.constantFrom(
      "..",
      ".",
      "/",
      "／",
      "\\",
      "\0",
      "\n",
      ":",
      "%2f",
      "*",
      "a",
      "é",
      "。",
      "a".repeat(62),
    );
    const word = fc.array(piece, { maxLength: 9 }).map((pieces) => pieces.join(""));
    const safe = fc.asyncProperty(word, word, async (name, label) => {
      const target = await parse({ names: [name], label }).catch((error) => {
        expect(error).toBeInstanceOf(AcmakeError);
      });
      for (const found of target?.names ?? []) {
        expect(linkName(found, target.label)).toMatch(/^(?!\.)[!-.0-~]{1,255}$/);
        expect(toName(found)).toBe(found);
      }
    });
    await fc.assert(safe, { seed: 1, numRuns: 1000 });
  });
});

test("values mean what their key needs, however they are written", async () => {
  const target = await parse(`
label: 1.10
priority: "-2"
satisfy: {margin: 20 days, key: {type: ECDSA}}
request:
  key: {type: rsa, rsa-size: "3072", ecdsa-curve: P-384, reuse: Yes}
  challenge:
    types: HTTP-01, dns
    http-ports: [8402, "8403", "[::1]:402"]
    http-self-test: no
    webroot-paths: /srv/my site
    env: {PIN: 007, ON: yes, EMPTY: }
install:
  - &copy {path: /a, contents: privkey fullchain, mode: 0640, group: 33}
  - {<<: *copy, path: /b, mode: "600"}
`);
  expect(target).toMatchObject({
    label: "1.10",
    priority: -2,
    margin: 20 * DAY,
    requiredKeyType: "ecdsa",
    key: { type: "ecdsa", rsaSize: 3072, curve: "nistp384", reuse: true },
    challenge: {
      types: ["http-01", "dns-01"],
      httpPorts: ["8402", "8403", "[::1]:402"],
      httpSelfTest: false,
      webrootPaths: ["/srv/my site"],
      env: { PIN: "007", ON: "yes", EMPTY: "" },
    },
    install: [
      { path: "/a", contents: ["privkey", "fullchain"], mode: 0o640, group: "33" },
      { path: "/b", contents: ["privkey", "fullchain"], mode: 0o600 },
    ],
    warnings: [],
  });
});

describe("inheritance", () => {
  const account = { email: "me@a.test", "agree-terms": true, eab: { kid: "k", "key-file": "/eab" } };
  const dns = { provider: "cloudflare", "token-file": "/token", url: "https://cf.test", delay: "2s" };
  const conf = {
    priority: 3,
    request: {
      provider: "google",
      account,
      profile: "short",
      "ca-bundle": "/roots",
      "preferred-chain": "Root",
      fallback: ["zerossl"],
      key: { type: "rsa", "rsa-size": 4096 },
      challenge: { env: { A: "1", B: "2" }, "http-ports": [1, 2], dns },
    },
  };

  test("goes key by key; lists are replaced and env is merged", async () => {
    const request = { key: { "rsa-size": 2048 }, profile: "", challenge: { env: { B: "3" }, "http-ports": [3] } };
    expect(await parse({ request }, conf)).toMatchObject({
      priority: 3,
      key: { type: "rsa", rsaSize: 2048 },
      issuers: [{ profile: undefined, eab: { kid: "k" } }, {}],
      challenge: { env: { A: "1", B: "3" }, httpPorts: ["3"], dns: { "token-file": "/token" } },
    });
  });

  test("a lone fallback replaces the default one, and gets none of its settings", async () => {
    const usual = { request: { fallback: { provider: "zerossl", profile: "private" } } };
    const [, fallback] = (await parse({ request: { fallback: { provider: "google" } } }, usual)).issuers;
    expect([fallback.provider, fallback.profile]).toEqual([resolveProvider("google"), undefined]);
  });

  test("a fallback gets the email and the consent, and nothing else", async () => {
    const [, fallback] = (await parse("", conf)).issuers;
    expect(fallback).toEqual({ provider: resolveProvider("zerossl"), email: "me@a.test", agreeTerms: true });
  });

  test.each([{ request: { provider: "letsencrypt" } }, { provider: "letsencrypt" }])(
    "another CA gets only the email: %j",
    async (own) => {
      const issuer = { provider: DEFAULT_PROVIDER, email: "me@a.test", agreeTerms: false };
      expect((await parse(own, conf)).issuers).toEqual([issuer]);
    },
  );

  test("the same CA in another spelling is the same CA", async () => {
    const { issuers } = await parse({ request: { provider: resolveProvider("google") } }, conf);
    expect(issuers).toEqual((await parse("", conf)).issuers);
  });

  test("defaults that name no CA hold for any, but for the binding", async () => {
    const { issuers } = await parse({ provider: "zerossl" }, { request: { account } });
    expect(issuers).toMatchObject([{ agreeTerms: true, eab: undefined }]);
  });

  test("another DNS provider gets no address or credentials of the first", async () => {
    const own = (dns) => ({ request: { challenge: { dns } } });
    expect((await parse(own({ provider: "Manual" }), conf)).challenge.dns).toEqual({ provider: "manual", delay: 2000 });
    expect(await refusal(own({ provider: "powerdns", "api-key-file": "/k" }), conf)).toMatch(/dns.url: needs a value/);
  });

  test("names and copies are not defaults", async () => {
    const target = "names: [b.test]\ninstall: {path: /a, contents: cert}";
    const { warnings } = await parseDefaults({ target });
    expect(warnings.map(({ subject }) => subject)).toEqual(["conf/target:1", "conf/target:2"]);
    expect(await parse("", target)).toMatchObject({ names: ["a.test"], install: [] });
  });

  test("the two old files count where conf/target is silent", async () => {
    const legacy = { webrootPath: "/a\n\n/b c \n", rsaKeySize: "8192\n" };
    const { settings } = await parseDefaults(legacy);
    expect(settings).toMatchObject({ key: { rsaSize: 4096 }, challenge: { webrootPaths: ["/a", "/b c"] } });
    const target = "request: {key: {rsa-size: 3072}, challenge: {webroot-paths: [/c]}}";
    const current = await parseDefaults({ ...legacy, target });
    expect(current.settings).toMatchObject({ key: { rsaSize: 3072 }, challenge: { webrootPaths: ["/c"] } });
    await expect(parseDefaults({ rsaKeySize: "big" })).rejects.toMatchObject({ subject: "conf/rsa-key-size:1" });
    await expect(parseDefaults({ webrootPath: "# B\ufffdro\n/caf\ufffd" })).rejects.toMatchObject({
      subject: "conf/webroot-path:2",
      message: "this line is not UTF-8",
    });
  });
});

describe("verify", () => {
  const conf = 'verify: {address: "mail.test:2525", starttls: SMTP}';
  const web = { host: "a.test", port: 443 };

  test.each([
    ["verify: [a.test:443]", [web]],
    ["verify: A.Test.:443", [web]],
    ["verify: {address: a.test:443}", [web]],
    ["verify: a.test:443, 8443", [web, { host: "localhost", port: 8443 }]],
    [
      'verify:\n- "[0::1]:443"\n- address: a.test:1110\n  starttls: pop',
      [
        { host: "::1", port: 443 },
        { ...web, port: 1110, starttls: "pop3" },
      ],
    ],
    ["verify: []", []],
    ["verify:", [{ host: "mail.test", port: 2525, starttls: "smtp" }]],
  ])("%j", async (text, servers) => {
    const { verify, warnings } = await parse(text, conf);
    expect([verify, warnings]).toEqual([servers, []]);
  });
});

describe("mistakes", () => {
  test.each([
    ["verify:\n- a.test:443\n- https://a.test/", /:3: verify.address: must be a host and a port .* a.test:443\?/],
    ["verify: false", /:1: .* write "verify: \[\]"/],
    ["verify: [::1:443]", /:1: verify.address: .* "\[::1\]:443"/],
    ["verify:\n- 127.0.0.1: 443", /:2: verify.address: must be a host and a port .* write it as 127.0.0.1:443/],
    ["verify:\n- address: a.test:25\n  starttls: true", /:3: verify.starttls: must be smtp, imap or pop3/],
    ["satisfy:\n\tnames: [a.test]", /:2: not valid YAML: a tab/],
    ["satisfy:\n  names:\n  - *.a.test", /:3: .* alias \| put quotes/],
    ["satisfy:\n\u00a0\u00a0names: [a.test]", /:2: this line has a no-break/],
    ["label:\u00a0a", /:1: this line has a no-break/],
    ["```yaml\nlabel: a\n```", /:1: a Markdown fence/],
    ["names:\n- a.test\n- https://b.test/shop", /:3: names: .* not a valid hostname \| .*: b.test$/],
    ["names: b.test:443", /:1: .* without scheme, port or path: b.test$/],
    ["names: [b\ufffdcher.test]", /:1: this line is not UTF-8/],
    ["label: a\nlabel: b", /:2: this key is given twice/],
    ["label: a\n---\nlabel: b", /:2: .* second document/],
    ["a.test\nb.test", /:1: the file holds no keys/],
    ["satisfy:\n  - a.test", /:1: satisfy: must hold keys/],
    ["label: ../x", /:1: label: can have up to 63/],
    ["priority: high", /:1: priority: must be a whole number/],
    ["satisfy: {margin: -1}", /margin: must be a number of days/],
    ["request:\n  key:\n    type: ecsda", /:3: request.key.type: must be rsa or ecdsa \| did you mean ecdsa/],
    ["request:\n  provider: letsencrpyt", /:2: .* did you mean letsencrypt\?/],
    ["request:\n  provider: http://ca.test/dir", /:2: .* https/],
    ["request:\n  challenge:\n    http-ports: [70000]", /:3: .* from 1 to 65535/],
    ["request:\n  challenge:\n    webroot-paths: [www]", /:3: .* absolute path/],
    ["request:\n  challenge:\n    dns:\n      provider: cloudfare", /:4: .* did you mean cloudflare/],
    ["request:\n  challenge:\n    dns: rfc2136", /:3: request.challenge.dns: must hold keys/],
    ["request:\n  fallback:\n    - profile: x", /:3: request.fallback.provider: needs a value/],
    ["install:\n  path: /a\n  contents: cert\n  mode: 0999", /:4: install.mode: must be an octal/],
    ["request:\n  csr: /nowhere.csr", /:2: request.csr: there is no file/],
    [`label: abc\nnames: ${`${"a".repeat(62)}.`.repeat(4)}a`, /:1: .* limit of 255/],
    ["\0\0\0", /:1: the file holds a control character/],
  ])("%j", async (text, expected) => {
    expect(await refusal(text)).toMatch(expected);
  });

  test.each([
    ["satisfy:\n  nmaes: [b.test]", 2, "did you mean names?"],
    ["satisfy:\n  name: b.test", 2, "did you mean names?"],
    ["request:\n  key.type: rsa", 2, 'write "key:", and "type:" indented on the next line'],
    ["Request: {}", 1, "did you mean request?"],
    ["request:\n  key: {}\n  email: a@b.test", 3, "did you mean request.account.email?"],
    ["request:\n  challenge:\n    webroot_paths: [/a]", 3, "did you mean webroot-paths?"],
    ["install:\n- path: /a\n  contents: cert\n  onwer: me", 4, "did you mean owner?"],
    ["request:\n  challenge:\n    dns: {server: ns.test}", 3, "remove it"],
    ["constructor: 1", 1, "remove it; docs/targets.md lists the keys"],
  ])("an unknown key warns: %j", async (text, line, hint) => {
    expect((await parse(text)).warnings).toMatchObject([{ subject: `desired/a.test:${line}`, hint }]);
  });

  test.each([
    ...["*hunter2", "!hunter2", "|hunter2", '"hunter2', '"\\hunter2"', "@hunter2", "a: hunter2", "[hunter2]"].map(
      (value) => `\n      TOKEN: ${value}`,
    ),
    ...["[TOKEN=hunter2]", "{TOKEN=hunter2}", "{TOKEN:hunter2}", "TOKEN=hunter2", "{A: b} hunter2"],
  ])("an error does not quote a secret: env: %j", async (env) => {
    expect(await refusal(`request:\n  challenge:\n    env: ${env}\n`)).not.toMatch(/unter2/);
  });

  test("limits are named", async () => {
    const names = (length) => ({ names: Array.from({ length }, (_, n) => `n${n}.test`) });
    const level = (n) => `a${n + 1}: &a${n + 1} [${Array(9).fill(`*a${n}`)}]`;
    const bomb = ["a0: &a0 [x]", ...Array.from({ length: 9 }, (_, n) => level(n))].join("\n");
    const wide = `a: &a ${"x ".repeat(200_000)}\nnames: [${Array(999).fill("*a")}]`;
    expect((await parse(names(1000))).names).toHaveLength(1000);
    expect(await refusal(names(1001))).toMatch(/limit of 1,000 names/);
    for (const text of [bomb, wide, "a: &a [*a]", "[".repeat(1_000_000), `a: ${"[".repeat(9000)}${"]".repeat(9000)}`]) {
      expect(await refusal(text)).toMatch(/limit of/);
    }
  });
});

test("webroots in one string are told apart by their slashes", async () => {
  const { challenge } = await parse("request:\n  challenge:\n    webroot-paths: /a, /b c /d");
  expect(challenge.webrootPaths).toEqual(["/a", "/b c", "/d"]);
});

test("providers have one spelling", () => {
  expect(resolveProvider("https://acme-v01.api.letsencrypt.org/directory")).toBe(DEFAULT_PROVIDER);
  expect(resolveProvider("https://acme-staging.api.letsencrypt.org/directory")).toMatch(/acme-staging-v02/);
  expect(resolveProvider(" HTTPS://CA.test/Dir ")).toBe("https://ca.test/Dir");
  expect(resolveProvider("http://[::1]:4000/dir")).toBe("http://[::1]:4000/dir");
  expect(() => resolveProvider("http://127.0.0.1.ca.test/dir")).toThrow(/https/);
  expect(isStaging("https://acme-staging-v02.api.letsencrypt.org/acme/order/1/2")).toBe(true);
  expect(isStaging(resolveProvider("google-staging"))).toBe(true);
  expect([DEFAULT_PROVIDER, "https://acme-staging-v02.api/", "nonsense"].filter(isStaging)).toEqual([]);
});

test("leftovers are not targets, and names under like-sounding domains are", () => {
  const leftovers = ".a.swp a~ #a# a.bak a.orig a.save.1 a.dpkg-old a.ucf-dist a.rpmnew a.pacsave 4913".split(" ");
  const targets = "a.new a.swiss old.test a.bak.test *.a.test a.test.yaml".split(" ");
  expect([...leftovers, ...targets].filter(isTargetFile)).toEqual(targets);
});

test("a certificate request settles the names and the key", async () => {
  const directory = mkdtempSync(`${tmpdir()}/acmake-csr-`);
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const key = await generateKey({ type: "ecdsa", curve: "nistp256" });
  const csr = `${directory}/request.der`;
  writeFileSync(csr, await createCsr(key, ["b.test", "c.test"]));

  expect(await parse({ request: { csr } }, { satisfy: { key: { type: "rsa" } } })).toMatchObject({
    names: ["b.test", "c.test"],
    csr: { path: csr, keyId: keyId(key) },
    requiredKeyType: undefined,
  });
  const narrowed = await parse({ names: ["c.test"], request: { csr } });
  expect(narrowed).toMatchObject({ names: ["c.test"], requestNames: ["b.test", "c.test"] });
  expect(await refusal({ names: ["d.test"], request: { csr } })).toMatch(/lacks d.test/);
  expect(await refusal({ request: { csr }, install: { path: "/a", contents: "privkey" } })).toMatch(/held elsewhere/);
});

test("no text makes the parser throw anything but a clear error", async () => {
  const key = fc.constantFrom(...KNOWN_KEYS.map((dotted) => dotted.split(".")), ["__proto__"], ["request", "toString"]);
  const nested = fc.tuple(key, fc.jsonValue({ maxDepth: 2 })).map(([path, value]) => {
    return JSON.stringify(path.reduceRight((inner, step) => ({ [step]: inner }), value));
  });
  const soup = fc.array(
    fc.constantFrom(..."names|label|: |\n|  |- |[|]|{|}|&a |*a|<<|?|!!map |'|,|a.test|~".split("|")),
  );
  const clear = fc.asyncProperty(
    fc.oneof(
      nested,
      soup.map((pieces) => pieces.join("")),
    ),
    async (text) => {
      await parse(text).catch((error) => {
        expect(error).toBeInstanceOf(AcmakeError);
        expect(`${error.message} ${error.hint}`).not.toMatch(/Invalid|undefined|\[object/);
      });
    },
  );
  await fc.assert(clear, { seed: 1, numRuns: 1500 });
});

describe("by-name", () => {
  const names = ["a.test", "*.a.test", "x.y.a.test", "x.z.a.test", "b.test", "192.0.2.1"];
  const file = (challenge) => ({ satisfy: { names }, request: { challenge } });
  const via = (service) => ({ dns: { provider: "lexicon", service } });
  const services = (target) => names.map((name) => challengeFor(target, name).dns.service ?? "-").join(" ");

  test.each([
    ["a wildcard stands for all below it", { "by-name": { "*.A.test.": via("w") } }, "- w w w - -"],
    [
      "the nearest wins",
      { "by-name": { "*.z.a.test": via("z"), "*.test": via("t"), "b.test": via("b") } },
      "t t t z b -",
    ],
    ["a name stands for itself alone", { "by-name": { "a.test": via("a") } }, "a - - - - -"],
    [
      "a name that DNS proves shares its wildcard's record",
      { ...via("o"), "by-name": { "*.a.test": via("w") } },
      "w w w w o o",
    ],
    [
      "an entry changes only its own keys",
      { ...via("o"), "by-name": { "b.test": { dns: { service: "b" } } } },
      "o o o o b o",
    ],
    [
      "an empty entry gives the target's own",
      { "by-name": { "*.a.test": via("w"), "x.y.a.test": null } },
      "- w - w - -",
    ],
  ])("%s", async (_, challenge, expected) => {
    const target = await parse(file(challenge));
    expect([services(target), target.warnings]).toEqual([expected, []]);
  });

  test("conf/target's entries give way to a target's own settings, and are no concern of other targets", async () => {
    const conf = { request: { challenge: { "by-name": { "b.test": via("conf"), "c.test": via("conf") } } } };
    expect(services(await parse(file({}), conf))).toBe("- - - - conf -");
    expect(services(await parse(file(via("own")), conf))).toBe("own own own own own own");
    expect(services(await parse(file({ "by-name": { "a.test": via("a") } }), conf))).toBe("a - - - - -");
    expect(await parse("", conf)).toMatchObject({ byName: undefined, warnings: [] });
  });

  test("one provider's credentials do not reach another", async () => {
    const dns = { provider: "httpreq", url: "https://a.test", "password-file": "/a", delay: "1s" };
    const other = { dns: { provider: "cloudflare", "token-file": "/b" } };
    const target = await parse(file({ dns, "by-name": { "b.test": other } }));
    expect(challengeFor(target, "b.test").dns).toEqual({ ...other.dns, delay: 1000 });
  });

  test("mistakes are named with their line", async () => {
    const text = (entry) => `request:\n  challenge:\n    by-name:\n      ${entry}\n`;
    const warning = async (entry) => Object.values((await parse(text(entry))).warnings[0]).join(" | ");
    expect(await warning("a.tset: {types: dns}")).toMatch(
      /^desired\/a.test:4 .* none of the names .* "a.test"\? if not, remove that entry$/,
    );
    expect(await warning("a.test: {tpyes: dns}")).toMatch(/:4 .* unknown key "tpyes" .* did you mean types\?$/);
    expect(await warning("a.test: {by-name: {}}")).toMatch(/:4 .* unknown key "by-name"/);
    expect(await warning("a.test: {provider: listen}")).toMatch(/did you mean dns.provider\?$/);
    expect(await refusal(text("*.a.test:\n        types: dns"))).toMatch(/:4: .* put quotes around it/);
    expect(await refusal(text("a.test: {dns: {provider: acmesh}}"))).toMatch(
      /lexicon, acme.sh, .* did you mean acme.sh/,
    );
    expect(await refusal(text("a.test: {dns: {provider: hetzner}}"))).toMatch(
      /provider: acme.sh, and its name as service/,
    );
    expect(await refusal(text("a.test b.test: {}"))).toMatch(/:4: .* must be one hostname/);
    expect(await refusal(text("a.test: {dns: {provider: cloudflare}}"))).toMatch(/:4: .*a.test.dns.token-file: needs/);
    expect(await refusal(text("a.test: dns-01"))).toMatch(/:4: .* must hold keys/);
    expect(await refusal(text("- a.test"))).toMatch(/:3: .* must hold an entry for each name/);
    expect(await refusal(text("{a.test: {}, A.TEST: {}}"))).toMatch(/has one name twice/);
  });
});
