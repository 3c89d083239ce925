import { lstatSync, readFileSync, statSync, symlinkSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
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
    expect(site.list("desired")).toHaveLength(2);
    expect(site.live("a.test").names).toHaveLength(3);
    const { targets } = JSON.parse((await site.acmake("status --json")).stdout);
    const [winner, loser] = ["ok", "shadowed"].map((state) => targets.find((target) => target.state === state));
    expect(loser.reason).toContain(winner.file);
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
