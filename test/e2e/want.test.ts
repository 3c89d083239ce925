import { existsSync, lstatSync, mkdirSync, readFileSync, statSync, symlinkSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { generateKey } from "../../src/pki/keys.ts";
import { createCsr } from "../../src/pki/x509.ts";
import { createSite, startDns, startPebble, write } from "../lab/index.ts";

await startDns();
const pebble = await startPebble();
const OTHER_CA = "https://localhost:1/dir";

const desired = (site) => site.list("desired").map((file) => parse(site.read(`desired/${file}`)));
const namesWanted = (site) => desired(site).map(({ satisfy }) => satisfy.names);

describe("want", () => {
  test("one command sets up an empty directory, and the next needs no flags", async () => {
    const site = createSite();
    const flags = `--provider ${pebble.directory} --email me@a.test --agree-terms --key-type rsa`;
    expect(await site.acmake(`want a.test www.a.test ${flags} --batch`)).toMatchObject({ status: 0, stderr: "" });
    expect(site.live("www.a.test").id).toBe(site.live("a.test").id);
    expect(site.read("live/a.test/privkey")).toContain("RSA PRIVATE KEY");
    expect(site.list("desired")).toEqual([expect.stringMatching(/^a\.test-\w+$/)]);
    const request = { provider: pebble.directory, account: { email: "me@a.test" } };
    expect(parse(site.read("conf/target"))).toEqual({ request });

    const { status, stdout } = await site.acmake("want b.test --batch --json");
    expect(status).toBe(0);
    expect(JSON.parse(stdout)).toMatchObject({ changed: ["b.test"], targets: [{ names: ["b.test"], state: "ok" }] });
    expect(desired(site)[1]).toEqual({ satisfy: { names: ["b.test"] } });
    expect(site.read("live/b.test/privkey")).toContain("EC PRIVATE KEY");
  });

  test("repeated and overlapping wishes order no more than they must", async () => {
    const site = createSite(pebble);
    const before = pebble.issued();
    for (const names of ["a.test b.test", "a.test b.test c.test", "C.test. b.test,a.test", "b.test"]) {
      expect(await site.acmake(`want ${names}`)).toMatchObject({ status: 0 });
    }
    expect(pebble.issued() - before).toBe(2);
    expect(namesWanted(site)).toEqual([["a.test", "b.test", "c.test"]]);
    expect(site.live("a.test").names).toHaveLength(3);
  });

  test("flags change the target that has the names, keeping its comments and its mode", async () => {
    const site = createSite(pebble);
    const file = site.write("desired/shop", "# the shop\nnames: [a.test, b.test] # both\n", 0o600);
    const flags = "--key-type ECDSA --profile short --challenge dns-01,http-01 --no-reconcile";
    expect(await site.acmake(`want b.test ${flags}`)).toMatchObject({ status: 0 });
    expect(site.read(file)).toMatch(/^# the shop\nnames: \[a.test, b.test\] # both\n/);
    expect(desired(site)).toEqual([
      {
        names: ["a.test", "b.test"],
        satisfy: { key: { type: "ecdsa" } },
        request: { key: { type: "ecdsa" }, profile: "short", challenge: { types: ["dns-01", "http-01"] } },
      },
    ]);
    expect(statSync(file).mode & 0o777).toBe(0o600);
    expect(site.list("live")).toEqual([]);

    const before = site.fingerprint("desired");
    await site.acmake(`want b.test ${flags}`);
    expect(site.fingerprint("desired")).toEqual(before);
  });

  test("consent stays with the CA that it was given for", async () => {
    const site = createSite();
    site.write("conf/target", { request: { provider: OTHER_CA } });
    await site.acmake("want a.test --agree-terms --no-reconcile");
    expect(desired(site)[0].request).toEqual({ provider: OTHER_CA, account: { "agree-terms": true } });

    const moved = await site.acmake(`want a.test --provider ${pebble.directory}`);
    expect(moved.stderr).toContain(`conf/target: the default CA is still ${OTHER_CA}`);
    expect(moved).toMatchObject({ status: 1, stderr: expect.stringMatching(/terms/) });
    expect(site.read(`desired/${site.list("desired")[0]}`)).not.toContain("agree-terms");
    expect(site.list("live")).toEqual([]);
  });

  test("a provider's name is written as its URL, which acmetool can read, and staging does not go unsaid", async () => {
    const site = createSite();
    await site.acmake("want a.test --provider letsencrypt-staging --no-reconcile");
    expect(desired(site)[0].request.provider).toBe("https://acme-staging-v02.api.letsencrypt.org/directory");
    const { stderr } = await site.acmake("want b.test --no-reconcile");
    expect(stderr).toMatch(/desired\/b.test-\w+: wants b.test\n.*its CA is a staging one/);
  });

  test("--from makes a certificate of each good line, and names the bad ones", async () => {
    const site = createSite(pebble);
    const text =
      '\ufeffDomains\r\n# shops\r\na.test www.a.test > shop\r\n\r\n"b.test","c.test", # new\r\nhttps://d.test/\r\nb.test';
    write(`${site.root}/domains.txt`, Buffer.from(text, "utf16le"));
    const { status, stderr } = await site.acmake("want --from domains.txt --batch");
    expect(status).toBe(1);
    expect(stderr).toMatch(/domains.txt:1: .*domains/);
    expect(stderr).toMatch(/domains.txt:6: .*not a valid hostname\n.*: d.test/);
    expect(namesWanted(site)).toEqual([
      ["a.test", "www.a.test"],
      ["b.test", "c.test"],
    ]);
    expect(site.list("live")).toEqual(["a.test", "b.test", "c.test", "www.a.test"]);
  });

  test("--from reads a pipe", async () => {
    const site = createSite(pebble);
    const wrapper = ["sh", "-c", 'echo a.test b.test | "$@"', "sh"];
    expect(await site.acmake("want --from /dev/stdin --no-reconcile", { wrapper })).toMatchObject({ status: 0 });
    expect(namesWanted(site)).toEqual([["a.test", "b.test"]]);
  });

  test("--from with no good line reconciles nothing", async () => {
    const site = createSite(pebble);
    site.target("missing.test");
    const file = write(`${site.root}/domains.txt`, "# none yet\n");
    expect(await site.acmake(`want --from ${file}`)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/no names/),
    });
    expect(site.list("live")).toEqual([]);
  });

  test.each([
    ["want", 2, /needs .*NAME/],
    ["want a.test --from x", 2, /not both/],
    ["want a.test --provider letsencrpyt", 2, /did you mean letsencrypt\?/],
    ["want a.test --label ../../x", 2, /--label: can have/],
    ["want a.test --email nobody", 2, /--email: must be one email address/],
    ["want a.test --challenge smtp", 2, /--challenge: must be http-01/],
    ["want a.test ../b.test", 1, /"..\/b.test" is not a valid hostname/],
    ["want https://a.test:443/shop", 1, /without scheme, port or path: a.test/],
    ["want --add-to a.test", 2, /--add-to needs the names/],
    ["want a.test --webroot absent", 2, /--webroot: ".*\/absent" is not a directory/],
    ["want a.test --webroot state/conf/target/.well-known/acme-challenge", 2, /is not a directory/],
    ["want --from /dev/zero", 1, /limit of 4 MiB/],
    ["want --from absent.txt", 1, /absent.txt: no such file/],
  ])("%s is refused, and writes nothing", async (command, status, message) => {
    const site = createSite(pebble);
    expect(await site.acmake(command)).toMatchObject({ status, stderr: expect.stringMatching(message) });
    expect(site.list(".")).toEqual(["conf"]);
  });

  test("a broken file that has the names is not doubled, and a broken conf/target stops it", async () => {
    const site = createSite(pebble);
    site.write("desired/shop", "names: [a.test]\npriority: high\n");
    expect(await site.acmake("want a.test")).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/desired\/shop:2/),
    });
    site.write("conf/target", "request: [");
    expect(await site.acmake("want b.test")).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/conf\/target:1/),
    });
    expect(site.list("desired")).toEqual(["shop"]);
  });

  test("two at once make one target, and reconcile no other", async () => {
    const site = createSite(pebble);
    site.target("missing.test");
    site.write("desired/broken.test", "satisfy: [");
    const before = pebble.issued();
    const results = await Promise.all([site.acmake("want a.test"), site.acmake("want a.test --reconcile")]);
    expect(results).toMatchObject([{ status: 0 }, { status: 0 }]);
    expect([site.list("desired").length, pebble.issued() - before]).toEqual([3, 1]);
    expect(site.list("live")).toEqual(["a.test"]);
  });
});

/** Runs the command that a hint offers. */
const follow = (site, text, start) => site.acmake(new RegExp(`acmake (${start}.*)`).exec(text)[1]);

describe("everyday changes", () => {
  test("a mail server keeps its key, its CA and its copy while names come and go", async () => {
    const site = createSite();
    site.write("conf/target", { request: { provider: OTHER_CA } });
    const copy = `${site.root}/tls.pem`;
    const text = `# for DANE
request:
  provider: ${pebble.directory}
  account: {agree-terms: true}
  key: {reuse: true} # never change
install: {path: ${copy}, contents: [privkey, fullchain]}
`;
    site.write("desired/mail.test", text);
    await site.seed(["mail.test"], { desired: false });
    // It has both names and lasts longer, but its key is another.
    await site.seed([["mail.test", "smtp.test"]], { desired: false, live: false });
    const { keyId } = site.live("mail.test");
    const expectNames = (...names) => {
      expect(site.live("mail.test").keyId).toBe(keyId);
      expect(site.live("mail.test").names.toSorted()).toEqual(names);
      expect(site.read(copy)).toBe(site.read("live/mail.test/privkey") + site.read("live/mail.test/fullchain"));
    };

    expect(await site.acmake("want smtp.test mail.test --batch")).toMatchObject({ status: 0, stderr: "" });
    expect(site.list("desired")).toEqual(["mail.test"]);
    expect(site.read("desired/mail.test")).toBe(`${text}satisfy:\n  names:\n    - mail.test\n    - smtp.test\n`);
    expectNames("mail.test", "smtp.test");

    const dropped = await site.acmake("unwant smtp.test");
    expect(dropped.stderr).toContain("its certificate keeps smtp.test until the next renewal");
    expect(dropped.stderr).toContain("live/smtp.test will stay, and not be renewed");
    expect((await site.acmake("plan")).stdout).toMatch(/keeps smtp.test until.*Nothing would change before the next/s);
    expect(await follow(site, dropped.stderr, "reconcile")).toMatchObject({ status: 0 });
    expectNames("mail.test");

    expect((await site.acmake("unwant mail.test")).stderr).toContain(`the copies at ${copy} will stay`);
    expectNames("mail.test");
  });

  test("half an overlap is told even under --batch, and the command offered mends it", async () => {
    const site = createSite(pebble);
    await site.seed([["shop.test", "a.test", "b.test"]]);
    const { status, stderr } = await site.acmake("want shop.test img.test --batch");
    expect(status).toBe(0);
    expect(stderr).toContain("live/shop.test leads to the certificate of desired/shop.test, which lacks img.test");
    expect(await follow(site, stderr, "want --add-to")).toMatchObject({ status: 0 });
    expect(site.live("shop.test").names).toHaveLength(4);
    expect(site.live("img.test").id).toBe(site.live("shop.test").id);
  });

  test("a target that takes a link from one that keeps its key says so, and the key can be had back", async () => {
    const site = createSite(pebble);
    await site.seed([["mail.test", "smtp.test"]]);
    site.target("mail.test", ["mail.test", "smtp.test"], { key: { reuse: true } });
    const { keyId } = site.live("mail.test");
    const { stderr } = await site.acmake("want mail.test x.test y.test --batch");
    expect(stderr).toMatch(/warning: .*takes over live\/mail.test from desired\/mail.test\n.*\n.*no longer kept/);
    expect(site.live("mail.test").keyId).not.toBe(keyId);
    await follow(site, stderr, "want --add-to");
    expect(["mail.test", "smtp.test", "x.test"].map((name) => site.live(name).keyId)).toEqual([keyId, keyId, keyId]);
  });

  test("each line of --from extends the target that it can, and leaves alone what is in doubt", async () => {
    const site = createSite(pebble);
    const files = {
      one: "names: one.test",
      two: "names: two.test",
      broken: "names: [broken.test]\npriority: high",
      left: "names: [big.test]",
      big: "names: [big.test, www.big.test]",
      pair: "names: [pair.test]",
      "pair-rsa": "names: [pair.test]\nlabel: rsa",
    };
    for (const [file, text] of Object.entries(files)) site.write(`desired/${file}`, text);
    symlinkSync(write(`${site.root}/outside`, "names: out.test"), site.path("desired/outside"));
    const lines = ["one.test two.test", "broken.test", "out.test", "big.test www.big.test", "pair.test"];
    write(`${site.root}/list`, lines.map((line, at) => `${line} new${at}.test`).join("\n"));

    const { status, stderr } = await site.acmake("want --from list --no-reconcile --batch");
    expect(status).toBe(1);
    expect(stderr).toMatch(/more than one target.*acmake want --add-to desired\/one two.test new0.test\n/s);
    expect(stderr).toContain("desired/broken:2: priority");
    expect(stderr).toContain(`make the change in ${site.root}/outside`);
    expect(stderr).toMatch(/label rsa, still lacks new4.test\n.*--add-to desired\/pair-rsa new4.test/);
    expect(Object.fromEntries(site.list("desired").map((file) => [file, site.read(`desired/${file}`)]))).toEqual({
      ...files,
      outside: "names: out.test",
      big: "names: [big.test, www.big.test, new3.test]\n",
      pair: "names: [pair.test, new4.test]\n",
    });

    await site.acmake("want --add-to pair.test --label rsa new4.test --no-reconcile");
    expect(site.read("desired/pair-rsa")).toContain("new4.test");
    expect(await site.acmake("want --add-to piar x.test")).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("did you mean pair?"),
    });
  });

  test("a name that cannot be had leaves the certificate alone, and the way back is told", async () => {
    const site = createSite({ directory: OTHER_CA });
    const [id] = await site.seed(["a.test"]);
    site.configure({ challenge: { types: ["http-01"] } });
    const { status, stderr } = await site.acmake("want a.test *.a.test --batch");
    expect([status, site.live("a.test").id]).toEqual([1, id]);
    expect(stderr).toContain("to go back: acmake unwant '*.a.test'");
  });

  test("a file that is another name's target too is not edited for one of them", async () => {
    const site = createSite(pebble);
    site.write("desired/a.test", "priority: 1\n");
    symlinkSync("a.test", site.path("desired/b.test"));
    for (const words of ["a.test www.a.test", "b.test --key-type rsa"]) {
      expect(await site.acmake(`want ${words} --no-reconcile --batch`)).toMatchObject({
        status: 1,
        stderr: expect.stringMatching(/desired\/[ab].test is the same file/),
      });
    }
    expect(site.read("desired/a.test")).toBe("priority: 1\n");
  });

  test("a certificate request takes no name that it lacks", async () => {
    const site = createSite(pebble);
    const csr = write(
      `${site.root}/csr`,
      await createCsr(await generateKey({ type: "ecdsa", curve: "nistp256" }), ["a.test"], { mustStaple: false }),
    );
    site.write("desired/hsm", { request: { csr } });
    const before = site.fingerprint("desired");
    expect(await site.acmake("want a.test b.test")).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/desired\/hsm: request.csr: .* lacks b.test/),
    });
    expect(site.fingerprint("desired")).toEqual(before);
  });
});

describe("--set and --webroot", () => {
  const set = (...assignments) => assignments.flatMap((assignment) => ["--set", assignment]);

  test("the common settings need no editor, and a secret stays one", async () => {
    const site = createSite(pebble, { challenge: { "webroot-paths": ["/run/lab/other"] } });
    mkdirSync(`${site.root}/www`);
    const copy = `${site.root}/tls.pem`;
    const keys = set(
      `install={path: ${copy}, contents: [privkey, fullchain], mode: 0640}`,
      "request.key.reuse=yes",
      `request.fallback=${OTHER_CA}`,
      "verify=[]",
      "request.challenge.env.TOKEN=hunter2 #x",
    );
    const command = ["want", "a.test", "--webroot", "www/", "--webroot", "./.well-known/acme-challenge", ...keys];
    const { status, stderr } = await site.acmake([...command, "--xlog.severity=debug"]);
    expect(status).toBe(0);
    expect(stderr).not.toContain("hunter2");
    const paths = [`${site.root}/www`, site.root].map((root) => `${root}/.well-known/acme-challenge`);
    const challenge = { "webroot-paths": ["/run/lab/other", ...paths], env: { TOKEN: "hunter2 #x" } };
    expect(desired(site)[0].request).toEqual({ challenge, key: { reuse: true }, fallback: OTHER_CA });
    expect(statSync(site.path(`desired/${site.list("desired")[0]}`)).mode & 0o777).toBe(0o600);
    expect(statSync(copy).mode & 0o777).toBe(0o640);

    const before = site.fingerprint("desired", "live");
    expect(await site.acmake([...command, "--batch"])).toMatchObject({ status: 0, stderr: "" });
    expect(site.fingerprint("desired", "live")).toEqual(before);
  });

  test("a move to another CA or DNS service leaves behind what was for the old one, and can be had at once", async () => {
    const site = createSite(pebble);
    await site.seed([["a.test", "b.test"]]);
    const account = { "agree-terms": true, eab: { kid: "1", "key-file": "/run/lab/eab" } };
    const dns = { provider: "httpreq", url: "https://localhost:1/", delay: "1s" };
    site.target("a.test", ["a.test", "b.test"], { provider: OTHER_CA, account, challenge: { dns } });
    const keys = set("request.provider=", "request.challenge.dns.provider=listen");
    const { status, stderr } = await site.acmake(["want", "a.test", ...keys, "--batch"]);
    expect(status).toBe(0);
    expect(stderr).toContain(
      `at the next renewal\n  the CA changes from ${OTHER_CA} to ${pebble.directory}\n  the target also lists b.test`,
    );
    expect(desired(site)[0].request).toEqual({
      account: {},
      challenge: { dns: { provider: "listen", delay: "1s" } },
    });

    await site.acmake("want a.test --set request.challenge= --no-reconcile");
    const before = pebble.issued();
    expect(await follow(site, stderr, "reconcile")).toMatchObject({ status: 0 });
    expect(pebble.issued() - before).toBe(1);

    site.target("c.test", ["c.test"], { provider: OTHER_CA, profile: "theirs" });
    const moved = await site.acmake("want c.test --set request.provider= --no-reconcile --batch");
    expect(moved.stderr).toContain("it keeps the profile theirs");
  });

  test("the settings that go along with one that is set are named", async () => {
    const site = createSite(pebble);
    const dns = { provider: "exec", command: "/bin/true" };
    site.target("a.test", ["a.test"], { key: { reuse: true }, profile: "short", challenge: { dns } });
    const sets = ["request.key={type: rsa}", "request.profile=", "request.challenge.dns.provider=manual"];
    const { stderr } = await site.acmake(["want", "a.test", "--no-reconcile", ...sets.map((set) => `--set=${set}`)]);
    expect(stderr).toMatch(
      /warning: desired\/a.test: request.key is set as a whole, which removes request.key.reuse\n/,
    );
    expect(stderr).toContain("what was for the old CA or DNS service is removed: request.challenge.dns.command\n");
  });

  test("no secret goes into a file that conf/perm opens to all", async () => {
    const site = createSite(pebble);
    site.write("conf/perm", "desired 0644 0755\n");
    const { status, stderr } = await site.acmake("want a.test --set request.challenge.env.TOKEN=hunter2");
    expect([status, site.list("desired")]).toEqual([1, []]);
    expect(stderr).toContain("conf/perm lets every user read it");
  });

  test.each([
    ["placeholder=true", "did you mean request.placeholder?"],
    ["request.key.type=ecsda", "did you mean ecdsa?"],
    ["request.challenge.dns.provider=cloudflare", "token-file: needs a value"],
    ["install={path: /run/lab/x, contents: cert, onwer: root}", "did you mean owner?"],
    ["request={provider: zerossl}", "request and --provider both set request.provider"],
  ])("--set %s is refused before there is a state directory", async (assignment, message) => {
    const site = createSite();
    const result = await site.acmake(["want", "a.test", "--state", "new", "--provider", OTHER_CA, ...set(assignment)]);
    expect(result).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
    expect(existsSync(`${site.root}/new`)).toBe(false);
  });
});

describe("unwant", () => {
  test("takes a name out of every target, deletes those left empty, and leaves the links", async () => {
    const site = createSite(pebble);
    await site.seed([["a.test", "b.test"]], { desired: false });
    const shop = "# Büro\r\nsatisfy:\r\n  names:\r\n  - a.test # main\r\n  - B.Test.\r\n";
    site.write("desired/shop", Buffer.from(`\ufeff${shop}`, "utf16le"));
    site.write("desired/b.test.yaml", "label: rsa\n");
    const before = site.fingerprint();

    expect(await site.acmake("unwant b.test --batch")).toMatchObject({ status: 0, stdout: "", stderr: "" });
    expect(site.list("desired")).toEqual(["shop"]);
    expect(readFileSync(site.path("desired/shop"), "utf16le")).toBe(`\ufeff${shop.replace("  - B.Test.\r\n", "")}`);
    expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
    expect(site.fingerprint()).toEqual(before);
  });

  test("says so when a name is in no target, or in one that it cannot edit", async () => {
    const site = createSite(pebble);
    expect(await site.acmake("unwant a.test")).toMatchObject({
      status: 0,
      stderr: expect.stringMatching(/no target lists/),
    });
    site.write("desired/shop", "names: [a.test");
    site.target("a.test");
    expect(await site.acmake("unwant a.test")).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/desired\/shop:1/),
    });
    expect(site.list("desired")).toEqual(["shop"]);
  });

  test("edits the file behind a link, but never one outside the state directory", async () => {
    const site = createSite(pebble);
    const text = "names: [a.test, b.test]\n";
    site.write("conf/shop", text);
    site.write("desired/.keep", "");
    symlinkSync("../conf/shop", site.path("desired/inside"));
    symlinkSync(write(`${site.root}/shop`, text), site.path("desired/outside"));

    const { status, stderr } = await site.acmake("unwant a.test");
    expect([status, stderr]).toEqual([1, expect.stringContaining(`make the change in ${site.root}/shop`)]);
    expect(lstatSync(site.path("desired/inside")).isSymbolicLink()).toBe(true);
    expect([site.read("conf/shop"), site.read("desired/outside")]).toEqual(["names: [b.test]\n", text]);
  });
});
