import { chmodSync, existsSync, mkdirSync, readFileSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { createSite, startDns, startPebble, waitFor } from "../lab/index.ts";

await startDns();
const pebble = await startPebble();

const QUIET = { status: 0, stdout: "", stderr: "" };
const ON_UPDATE = '[ "$1" = live-updated ] || exit 42\n';
const heard = (hook) => hook.calls("live-updated").map(({ stdin }) => stdin);

/** Its next run has live/a.test to make, and needs no order for that. */
async function siteWithNews() {
  const site = createSite(pebble);
  await site.seed(["a.test"], { live: false, provider: "https://elsewhere.test/" });
  return site;
}

/** A hook that runs `trouble` until it is mended. */
function troubledHook(site, trouble) {
  const hook = site.recordingHook("troubled", `${ON_UPDATE}[ ! -e ${site.root}/mended ] || exit 0\n${trouble}`);
  return { ...hook, mend: () => site.write("../mended", "") };
}

test("a failing hook fails the run, and it alone hears the names again; once it succeeds, so do the later ones", async () => {
  const site = createSite(pebble);
  const [earlier, later] = [site.recordingHook("a-first"), site.recordingHook("z-last")];
  const hook = troubledHook(site, "echo 'syntax error in mail.conf' >&2; exit 3");
  site.target("a.test", ["a.test", "www.a.test"]);
  const orders = pebble.orders();

  for (const _ of ["first", "second"]) {
    const { status, stderr } = await site.acmake("--batch");
    expect(status).toBe(1);
    expect(stderr).toMatch(/troubled: live-updated hook exited with status 3.*syntax error in mail\.conf.*hint/s);
  }
  expect(await site.acmake("status --check")).toMatchObject({ status: 1 });
  await site.seed(["b.test"], { live: false });
  hook.mend();
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);

  const names = "a.test\nwww.a.test\n";
  expect(heard(hook)).toEqual([names, names, "a.test\nb.test\nwww.a.test\n"]);
  expect(heard(earlier)).toEqual([names, "b.test\n"]);
  expect(heard(later)).toEqual([names, "a.test\nb.test\nwww.a.test\n"]);
  expect(pebble.orders() - orders).toBe(1);
});

/** A hook that copies the certificate after `first`, one that serves the copy, and one that only listens. */
function chain(site, first) {
  site.hook("10-copy", `${ON_UPDATE}cd ${site.root}\n${first}\ncp state/live/a.test/cert copy`);
  site.hook("20-reload", `${ON_UPDATE}cd ${site.root}\n[ ! -e copy ] || cp copy served`);
  return site.recordingHook("30-last");
}
const FAILS_ONCE = "[ -e tried ] || { touch tried; exit 1; }";

test.for([
  ["failed under the last release", FAILS_ONCE, (site) => site.release("--batch")],
  [
    "was refused for its mode, while one that it hides ran,",
    "",
    async (site) => {
      chmodSync(`${site.hooks}/10-copy`, 0o777);
      site.hook("../shipped/10-copy", "exit 0");
      for (const _ of ["first", "second"]) await site.acmake(`--batch --hooks ${site.hooks} --hooks shipped`);
      chmodSync(`${site.hooks}/10-copy`, 0o755);
    },
  ],
  [
    "succeeded in a run that was killed at once",
    `${FAILS_ONCE}\n[ -e killed ] || { touch killed; kill -KILL $PPID; exit; }`,
    async (site) => {
      await site.acmake("--batch");
      expect(await site.acmake("--batch")).toMatchObject({ signal: "SIGKILL" });
    },
  ],
  [
    "succeeded in a run that was killed in the next hook",
    FAILS_ONCE,
    async (site) => {
      await site.acmake("--batch");
      const killer = site.hook("15-kills", "kill -KILL $PPID");
      expect(await site.acmake("--batch")).toMatchObject({ signal: "SIGKILL" });
      rmSync(killer);
    },
  ],
])("the hooks after one that %s run again, once", async ([, first, before]) => {
  const site = await siteWithNews();
  const last = chain(site, first);
  await before(site);
  expect([site.exists("../served"), heard(last).length]).toEqual([false, 1]);

  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.read("../served")).toBe(site.read("live/a.test/cert"));
  expect(heard(last)).toEqual(["a.test\n", "a.test\n"]);
  expect(JSON.parse(site.read(".acmake/notifications.json"))).toEqual({});
});

test("a hook that fails and then succeeds within one run is followed by the later ones, for the same names", async () => {
  const site = await siteWithNews();
  const last = chain(site, FAILS_ONCE);
  // Hooks hear of a placeholder before the order is placed, and of the certificate after it.
  site.target("b.test", ["b.test"], { placeholder: true });

  expect(await site.acmake("--batch")).toMatchObject({ status: 1 });
  expect(site.read("../served")).toBe(site.read("live/a.test/cert"));
  expect(heard(last)).toEqual(["a.test\nb.test\n", "a.test\nb.test\n"]);
  expect(JSON.parse(site.read(".acmake/notifications.json"))).toEqual({});
});

test("a hook that hangs is ended with all that it started, and is still owed", async () => {
  const site = await siteWithNews();
  const hook = troubledHook(site, `sleep 600 & echo $! >${site.root}/pid; echo 'waiting for the database'; wait`);
  const later = site.recordingHook("z-last");

  const { status, stderr } = await site.acmake("--batch --hook-timeout 2s");
  expect(status).toBe(1);
  expect(stderr).toMatch(/troubled: live-updated hook did not finish.*waiting for the database.*--hook-timeout/s);
  await waitFor(() => !existsSync(`/proc/${site.read("../pid").trim()}`));
  hook.mend();
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect([heard(hook).length, heard(later).length]).toEqual([2, 2]);
});

test.for([
  ["is killed", "KILL $$", "was killed by SIGKILL"],
  ["is cut off when the run is stopped", "TERM $PPID", "was cut off"],
])("a hook that %s is named with its last words, and is still owed", async ([, victim, ending]) => {
  const site = await siteWithNews();
  const hook = troubledHook(site, `echo 'half-way'; kill -${victim}; exec sleep 600`);

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr).toMatch(new RegExp(`troubled: live-updated hook ${ending}.*half-way`, "s"));
  hook.mend();
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(heard(hook)).toEqual(["a.test\n", "a.test\n"]);
});

test("a hook that is refused, or is in a directory that a run skips, is still owed", async () => {
  const site = await siteWithNews();
  const hook = troubledHook(site, "exit 1");
  await site.acmake("--batch");
  hook.mend();

  mkdirSync(`${site.root}/other`);
  const elsewhere = await site.acmake(`--batch --hooks ${site.root}/other`);
  expect(elsewhere.stderr.match(/warning: .*/g)).toEqual([expect.stringContaining("has not succeeded for a.test")]);
  expect(elsewhere.stderr).toMatch(/troubled is still owed it.*hint: run acmake with --hooks/s);
  chmodSync(hook.path, 0o777);
  expect(await site.acmake("--batch")).toMatchObject({ status: 1 });
  expect(heard(hook)).toHaveLength(1);
  chmodSync(hook.path, 0o755);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(heard(hook)).toHaveLength(2);
});

test("removing a failing hook ends what it is owed", async () => {
  const site = await siteWithNews();
  const hook = troubledHook(site, "exit 1");
  await site.acmake("--batch");
  rmSync(hook.path);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(JSON.parse(site.read(".acmake/notifications.json"))).toEqual({});
});

test("a copy that cannot be installed fails every run, but reloads no server until it can", async () => {
  const site = await siteWithNews();
  const hook = site.recordingHook();
  const path = `${site.root}/copy.pem`;
  mkdirSync(path);
  site.write("desired/a.test", { satisfy: { names: ["a.test"] }, install: [{ path, contents: ["cert"] }] });

  for (const _ of ["first", "second"]) expect(await site.acmake("--batch")).toMatchObject({ status: 1 });
  expect(heard(hook)).toHaveLength(1);
  rmSync(path, { recursive: true });
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(readFileSync(path, "utf8")).toBe(site.read("live/a.test/cert"));
  expect(heard(hook)).toHaveLength(2);
});

test("hooks are told of a failed renewal, and one that does not know the event changes nothing", async () => {
  const site = createSite(pebble, { key: { id: "a".repeat(52) } });
  const hook = site.recordingHook();
  site.target("a.test");
  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr).not.toContain(hook.path);
  expect(hook.calls()).toEqual([
    { event: "renewal-failed", args: [], stdin: expect.stringMatching(/^desired\/a\.test\t.+\n$/) },
  ]);
});

test("a link that has been removed is owed to no hook", async () => {
  const site = await siteWithNews();
  const hook = troubledHook(site, "exit 1");
  await site.acmake("--batch");
  for (const path of ["desired/a.test", "live/a.test"]) rmSync(site.path(path));
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(heard(hook)).toHaveLength(1);
});

test("a slip in --hooks does not let a change pass in silence", async () => {
  const site = await siteWithNews();
  const args = `--batch --hooks ${site.root}/hoks`;
  expect((await site.acmake(args)).stderr).toMatch(/warning: \S+\/hoks: no such directory.*test-notify/s);
  expect(await site.acmake(args)).toMatchObject(QUIET);
});
