import { readdirSync, readlinkSync } from "node:fs";
import { expect, test } from "vitest";
import { before, createSite, type Site, startDns, startPebble, startShim, write } from "../lab/index.ts";
import { openShell } from "../lab/shell.ts";

await startDns();
const pebble = await startPebble({ blocklist: ["blocked.test"] });

const shellAt = (site: Site, command?: string, env = {}) =>
  openShell(command, { cwd: site.root, env: { ACME_STATE_DIR: site.state, ACME_HOOKS_DIR: site.hooks, ...env } });

test("progress shows what open orders are doing, and leaves only results and a summary behind", async () => {
  const shim = await startShim(pebble);
  let release = (): void => {};
  const held = new Promise<void>((resolve) => (release = resolve));
  shim.on(
    "finalize",
    before(() => held),
  );
  const site = createSite(shim);
  const names = Array.from({ length: 12 }, (_, number) => `a-rather-long-name-for-site-number-${number}.test`);
  for (const name of [...names, "blocked.test", "www.blocked.test"]) site.target(name);

  const shell = await shellAt(site);
  // At the top of the screen, where erasing it the wrong way would fill tmux's history.
  await shell.type('clear; acmake; echo "exit $?"\n');
  const during = await shell.shows(/2 of 14 done, 12 under way, 2 failed(\n {2}\S+… {2}\S.*){8}$/);
  expect(during.match(/under way/g)).toHaveLength(1);
  release();

  const after = await shell.shows(/^exit 1$/m);
  expect(after).not.toMatch(/under way|…/);
  // Errors break between words, and advice is not repeated.
  expect(after.replace(/\n {4}/g, " ")).toMatch(/^acmake: desired\/blocked.test: .* forbidden by policy: .*\)$/m);
  expect(after.match(/hint: /g)).toHaveLength(1);
  expect(after.match(/^issued .*, valid until/gm)).toHaveLength(12);
  expect(after).toContain("\n12 of 14 targets up to date, 12 links changed, 2 errors\n");
});

test("check shows what it is waiting for", async () => {
  const site = createSite(pebble);
  site.target("wild", ["*.a.test"]);
  site.target("b.test");
  site.hook("idle", "exit 0");
  const shell = await shellAt(site);
  await shell.type('acmake check; echo "exit $?"\n');
  await shell.shows(/1 of 2 done, 1 under way\n {2}desired\/wild {2}waiting for .*$/);
  await shell.press("C-c");
  expect(await shell.shows(/^acmake: interrupted\nexit 1$/m)).not.toContain("under way");
});

test("a prompt asks once for parallel orders, and Ctrl-C at it agrees to nothing", async () => {
  const site = createSite(pebble, { account: {} });
  for (const name of ["a.test", "b.test"]) site.target(name);
  const shell = await shellAt(site);
  await shell.type('acmake; echo "exit $?"\n');
  await shell.shows("Yes");
  await shell.press("C-c");
  await shell.shows("acmake: interrupted\nexit 1");
  expect(site.list("accounts")).toEqual([]);

  await shell.type('clear; acmake; echo "second exit $?"\n');
  await shell.shows(/Yes.*No\n.*$/);
  await shell.type("y");
  await shell.shows(/mail/i);
  await shell.type("me@example.test\r");
  expect(await shell.shows(/^second exit \d/m)).toMatch(/2 targets up to date.*\nsecond exit 0/);
});

test("status fits 80 columns, with colour only on a terminal without NO_COLOR", async () => {
  const site = createSite(pebble);
  await site.seed([[`${"long-".repeat(11)}name.example.test`, "b.test", "c.test"]], {
    notBefore: "-80d",
    notAfter: "9d",
  });
  await site.seed([["shop.test", "www.shop.test", "static.shop.test", "checkout.shop.test"]]);
  const shell = await shellAt(site);
  await shell.type('NO_COLOR=1 acmake status; acmake status | cat; echo "exit $?"\n');
  const screen = await shell.shows(/^exit 0/m);
  expect(screen).toMatch(/^long-\S+… \+2 +needs-renewing +9 days +\S+ +Seed Root\nshop.test www.shop.test \+2 +ok /m);
  expect(await shell.read(true)).not.toContain("\x1b[");

  await shell.type('acmake status; echo "second exit $?"\n');
  await shell.shows(/^second exit 0/m);
  expect(await shell.read(true)).toContain("\x1b[33mneeds-renewing");
});

test("a redirector that has gone into the background keeps nothing of the terminal open", async () => {
  const site = createSite();
  const shell = await shellAt(site);
  const flags = "--bind 127.0.0.1:8080 --path tokens --service.pidfile pid --service.fork";
  await shell.type(`acmake redirector ${flags}; echo "exit $?"\n`);
  await shell.shows(/^exit 0/m);
  const pid = Number(site.read("../pid"));
  const open = readdirSync(`/proc/${pid}/fd`).map((fd) => readlinkSync(`/proc/${pid}/fd/${fd}`));
  process.kill(pid);
  expect(open).toContain("/dev/null");
  expect(open.filter((path) => path.startsWith("/dev/pts/"))).toEqual([]);
});

test.each([
  ["acmake", "bash", "bash --norc", "source ./_acmake", 0],
  ["acmake", "zsh", "zsh -f", "autoload compinit; compinit -uD; source ./_acmake", 0],
  // The same functions, loaded the other way, so two cases will do.
  ["acmake", "zsh", "zsh -f", "fpath=($PWD $fpath); autoload compinit; compinit -uD", -2],
  // A script that was installed before an upgrade.
  ["release", "bash", "bash --norc", "source ./_acmake", -2],
  ["release", "zsh", "zsh -f", "autoload compinit; compinit -uD; source ./_acmake", -2],
])(
  "%s's script for %s (%s; %s) completes commands, flags, values and names",
  async (from, name, command, setUp, firstCase) => {
    const site = createSite();
    await site.seed(["shop.test"]);
    site.target("odd $(touch ran)", ["odd.test"]);
    write(`${site.root}/other/desired/elsewhere.test`, "");
    write(`${site.root}/_acmake`, (await site[from](["completion", name])).stdout);
    const shell = await shellAt(site, command);
    await shell.type(`${setUp}; echo ready $?\n`);
    await shell.shows("ready 0");

    for (const [typed, completed] of [
      ["reco", "reconcile"],
      ["--batch --jobs 4 sta", "--batch --jobs 4 status"],
      ["status --prom", "status --prometheus"],
      ["status --xlog.fac", "status --xlog.facility"],
      ["want --no-re", "want --no-reconcile"],
      ["want --key-type ec", "want --key-type ecdsa"],
      ["want --key-type=r", "want --key-type=rsa"],
      ["import deh", "import dehydrated"],
      ["import certbot oth", "import certbot other/"],
      ["import-key _acm", "import-key _acmake"],
      ["help quick", "help quickstart"],
      ["--state=oth", "--state=other/"],
      ["--state=other check else", "--state=other check elsewhere.test"],
      ["--state oth", "--state other/"],
      ["--state other plan else", "--state other plan elsewhere.test"],
      ["plan shop.test od", "plan shop.test odd\\ \\$\\(touch\\ ran\\)"],
      ["unwant sh", "unwant shop.test"],
    ].slice(firstCase)) {
      await shell.type(`\x15acmake ${typed}\t`);
      await shell.shows(`acmake ${completed}`);
    }
    expect(site.exists("../ran")).toBe(false);
  },
);
