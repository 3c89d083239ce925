import { expect, test } from "vitest";
import { createSite, PEBBLE_TERMS, run, startDns, startPebble } from "../lab/index.ts";

await startDns();
const pebble = await startPebble();

const keyOf = (site, link) => /BEGIN (\w+) PRIVATE KEY/.exec(site.read(`live/${link}/privkey`))[1];
const states = async (site) => {
  const { targets } = JSON.parse((await site.acmake("status --json")).stdout);
  return Object.fromEntries(targets.map(({ file, state }) => [file.replace("desired/", ""), state]));
};

/** Reconciles twice, and returns how many certificates that took. */
async function settle(site) {
  const before = pebble.issued();
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  const settled = site.fingerprint();
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(site.fingerprint()).toEqual(settled);
  return pebble.issued() - before;
}

test("targets inherit key by key, and labels give one name two certificates", async () => {
  const site = createSite(pebble, { key: { type: "rsa" }, challenge: { env: { A: "conf", B: "conf" } } });
  site.hook("env", `[ "$1" = challenge-http-start ] && echo "$2 $A $B" >>${site.root}/env; exit 42`);
  site.write("desired/inherit.test", "request: {challenge: {env: {B: own}}}");
  site.write("desired/twin", "label: ec\nsatisfy: {names: [twin.test], key: {type: ecdsa}}");
  site.write("desired/twin.test", "satisfy: {key: {type: rsa}}");

  expect(await settle(site)).toBe(3);
  expect(["inherit.test", "twin.test", "twin.test:ec"].map((link) => keyOf(site, link))).toEqual(["RSA", "RSA", "EC"]);
  expect(site.read(`${site.root}/env`)).toContain("inherit.test conf own\n");
});

test("a shared name goes to the higher priority, then to the longer list, however it is spelled", async () => {
  const site = createSite(pebble);
  site.write("desired/many", { names: ["a.test", "Bücher.Test.", "xn--bcher-kva.test", "c.test"] });
  site.write("desired/few", { names: ["A.test.", "bücher.test"] });
  site.write("desired/urgent", { names: ["C.Test", "d.test"], priority: 1 });

  expect(await settle(site)).toBe(2);
  expect(site.list("live")).toEqual(["a.test", "c.test", "d.test", "xn--bcher-kva.test"]);
  expect(site.live("a.test").names.sort()).toEqual(["a.test", "c.test", "xn--bcher-kva.test"]);
  expect(site.live("c.test").id).toBe(site.live("d.test").id);

  expect(await site.acmake("want BÜCHER.test c.test.")).toMatchObject({ status: 0 });
  expect(await states(site)).toEqual({ many: "ok", few: "shadowed", urgent: "ok" });
});

const SAVED = {
  bom: (text) => `\ufeff${text}`,
  crlf: (text) => text.replaceAll("\n", "\r\n"),
  unended: (text) => text.trimEnd(),
  utf16le: (text) => Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, "utf16le"),
  utf16be: (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
  latin1: (text) => Buffer.from(`# Büro\n${text}`, "latin1"),
};

test("target files read the same however they were saved, and leftovers are ignored", async () => {
  const site = createSite(pebble);
  for (const [form, save] of Object.entries(SAVED)) {
    site.write(`desired/${form}`, save(`satisfy:\n  names:\n    - ${form}.test\n`));
  }
  site.write("desired/empty.test.yaml", "");
  site.write("desired/comments.test", "# to do\n");
  site.write("desired/loose", 'names: x.test, y.test z.test\npriority: "1"\nrequest: {key: {type: ECDSA, reuse: yes}}');
  for (const leftover of ["old.test~", ".old.test.swp", "#old.test#", "old.test.dpkg-old", "old.test.bak"]) {
    site.write(`desired/${leftover}`, "names: [old.test]");
  }

  expect(await settle(site)).toBe(9);
  const stems = [...Object.keys(SAVED), "empty", "comments", "x", "y", "z"];
  expect(site.list("live")).toEqual(stems.map((stem) => `${stem}.test`).sort());
});

test("conf/target, the response file and conf/perm read the same however they were saved", async () => {
  const setUp = async ([form, save]) => {
    const site = createSite();
    site.write("conf/target", save(`request:\n  provider: ${pebble.directory}\n`));
    const answers = `"acme-agreement:${PEBBLE_TERMS}": Yes\nacmetool-quickstart-install-cronjob: "no"\n`;
    site.write("conf/responses", save(answers));
    site.write("conf/perm", save("accounts 0640 0750\n"));
    expect(await site.acmake("quickstart --batch"), form).toMatchObject({ status: 0, stderr: "" });
    expect((await run(`find ${site.path("accounts")} -name privkey -printf %m`)).stdout, form).toBe("640");
  };
  await Promise.all(Object.entries(SAVED).map(setUp));
});

test("a pattern in conf/perm that is not UTF-8 is refused, as it would match nothing", async () => {
  const site = createSite(pebble);
  site.write("conf/perm", Buffer.from("desired/büro 0600 0700\n", "latin1"));
  expect(await site.acmake("--batch")).toMatchObject({ status: 1, stderr: expect.stringMatching(/perm:1: .*UTF-8/) });
});

test("a broken target is named with its line and a next step, keeps its link, and holds up no other", async () => {
  const site = createSite(pebble);
  const [id] = await site.seed(["kept.test"]);
  site.write("desired/kept.test", "satisfy:\n\tnames: [kept.test]\n");
  site.write("desired/url", "satisfy:\n  names:\n    - ok.test\n    - https://shop.test/\n");
  site.write("desired/escape", "names: [a.test]\nlabel: /../../escaped\n");
  site.write("desired/secret.test", "request:\n  challenge:\n    env:\n      TOKEN: *hunter2\n");
  site.write("desired/huge.test", `# ${"x".repeat(1024 * 1024)}`);
  site.write("desired/good.test", "satisfy:\n  margni: 20\n");

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr).toMatch(/desired\/kept.test:2: .*tab.*\n.*indent with spaces/);
  expect(stderr).toMatch(/desired\/url:4: .*not a valid hostname\n.*: shop.test/);
  expect(stderr).toMatch(/desired\/escape:2: label/);
  expect(stderr).toMatch(/desired\/secret.test:4: /);
  expect(stderr).toMatch(/desired\/huge.test: .*limit of 1 MiB/);
  expect(stderr).toMatch(/desired\/good.test:2: unknown key "margni".*\n.*did you mean margin\?/);
  expect(stderr).not.toContain("hunter2");
  expect(site.list("live")).toEqual(["good.test", "kept.test"]);
  expect(site.live("kept.test").id).toBe(id);
});

test("a broken conf/target orders nothing", async () => {
  const site = createSite(pebble, { key: { type: "dsa" } });
  site.target("a.test", ["a.test"], { provider: pebble.directory, account: { "agree-terms": true } });
  const before = pebble.orders();
  expect(await site.acmake("--batch")).toMatchObject({ status: 1, stderr: expect.stringMatching(/conf\/target:6: /) });
  expect(pebble.orders()).toBe(before);
});

test("a request that could not satisfy its own target is named, and ordered once", async () => {
  const site = createSite(pebble);
  site.target("a.test", ["a.test"], { names: ["b.test"] });
  const before = pebble.issued();
  for (let runs = 0; runs < 3; runs++) {
    const warning = expect.stringMatching(/desired\/a.test:\d+: request.names lacks a.test/);
    expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: warning });
  }
  expect(pebble.issued() - before).toBe(1);
  expect(site.list("live")).toEqual(["a.test"]);
});

test("files that would swell are refused within a small heap", async () => {
  const site = createSite(pebble);
  const level = (n) => `a${n + 1}: &a${n + 1} [${Array(9).fill(`*a${n}`)}]`;
  site.write("desired/aliases", ["a0: &a0 [x]", ...Array.from({ length: 12 }, (_, n) => level(n))].join("\n"));
  site.write("desired/brackets", "[".repeat(1_000_000));
  site.write("desired/items", `names:\n${"- a\n".repeat(250_000)}`);
  site.write("desired/words", `names: ${"a ".repeat(500_000)}`);
  site.write("desired/blank", `${"\n".repeat(1_000_000)}priority: high`);

  const { status, stderr } = await site.acmake("--batch", { env: { NODE_OPTIONS: "--max-old-space-size=64" } });
  expect(status).toBe(1);
  for (const file of site.list("desired")) expect(stderr).toMatch(new RegExp(`desired/${file}\\b.*limit of`));
});
