import { createPrivateKey } from "node:crypto";
import {
  chmodSync,
  chownSync,
  lstatSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  rmSync,
  statSync,
  symlinkSync,
  utimesSync,
} from "node:fs";
import { dirname, relative } from "node:path";
import { expect, test } from "vitest";
import {
  before,
  createSite,
  NOBODY,
  run,
  start,
  startDns,
  startPebble,
  startShim,
  stateId,
  waitFor,
} from "../lab/index.ts";

await startDns();
const pebble = await startPebble();

const QUIET = { status: 0, stdout: "", stderr: "" };
const withUmask = (umask) => ({ wrapper: ["sh", "-c", `umask ${umask} && exec "$@"`, "sh"] });

function access(site, path) {
  const { mode, uid, gid } = statSync(site.path(path));
  return `${(mode & 0o7777).toString(8)} ${uid}:${gid}`;
}

/** Every path in the state directory. Unlike a recursive readdir, it follows no link. */
const tree = (site) => Object.keys(site.fingerprint(".")).map((path) => relative(site.state, path) || ".");

/** Runs until a run finds the cache complete, which it cannot be for files that have only just changed. */
async function fillCache(site) {
  await waitFor(async () => {
    const cache = site.fingerprint(".acmake/cache");
    await site.acmake("--batch");
    return JSON.stringify(site.fingerprint(".acmake/cache")) === JSON.stringify(cache);
  });
}

test.for(["000", "077"])("under umask %s, a new directory has acmetool's IDs, links and modes", async (umask) => {
  const site = createSite();
  rmSync(site.state, { recursive: true });
  const want = `want a.test --batch --agree-terms --provider ${pebble.directory}`;
  expect(await site.acmake(want, withUmask(umask))).toEqual({ ...QUIET, signal: null });

  const { id, keyId } = site.live("a.test");
  expect(id).toBe(stateId(site.read(`certs/${id}/url`)));
  expect(readlinkSync(site.path("live/a.test"))).toBe(`../certs/${id}`);
  expect(readlinkSync(site.path(`certs/${id}/privkey`))).toBe(`../../keys/${keyId}/privkey`);
  const accountId = stateId(createPrivateKey(site.read(`certs/${id}/account/privkey`)));
  expect(readlinkSync(site.path(`certs/${id}/account`))).toBe(
    `../../accounts/localhost%3a${pebble.port}%2fdir/${accountId}`,
  );
  for (const path of tree(site)) {
    const stats = lstatSync(site.path(path));
    if (stats.isSymbolicLink()) continue;
    const secret = /^(accounts|keys|tmp|\.acmake\/(lock|cache|challenges|history))/.test(path);
    const mode = stats.isDirectory() ? (secret ? "700" : "755") : secret ? "600" : "644";
    expect(access(site, path), path).toBe(`${mode} 0:0`);
  }
});

test("a file is private at first, then synced, then renamed from tmp/, and then its directory is synced", async () => {
  const site = createSite(pebble);
  const log = `${site.root}/strace`;
  const wrapper = `strace -fqqyz --seccomp-bpf -o ${log} -e trace=openat,fsync,/^rename`;
  expect(await site.acmake("want a.test", { wrapper })).toMatchObject({ status: 0 });

  const mainThread = Number.parseInt(site.read(log), 10);
  const unsynced = new Set();
  const renamed = [];
  for (const line of readFileSync(log, "utf8").split("\n")) {
    if (!line.includes(site.state) || line.includes(".acmake/lock")) continue;
    // The crash tests rely on this: they inject their faults into the thread pool.
    if (/O_WRONLY|fsync\(|rename/.test(line)) expect(Number.parseInt(line, 10), line).not.toBe(mainThread);
    const [from, to] = [...line.matchAll(/"(.*?)"/g)].map(([, path]) => path);
    if (/openat.*O_(WRONLY|RDWR)/.test(line)) {
      expect(line).toMatch(/\/state\/tmp\/.*O_EXCL.*, 0600\)/);
      unsynced.add(from);
      if (dirname(from) !== site.path("tmp")) unsynced.add(dirname(from));
    } else if (line.includes("fsync(")) unsynced.delete(/<(.*?)>/.exec(line)[1]);
    // The history is written beside whatever else is, as nothing depends on it.
    else if (to?.endsWith("history.jsonl"))
      expect([dirname(from), unsynced.has(from)]).toEqual([site.path("tmp"), false]);
    else if (line.includes("rename")) {
      expect(dirname(from)).toBe(site.path("tmp"));
      expect(
        [...unsynced].filter((path) => !path.includes("/tmp/") || path.startsWith(from)),
        line,
      ).toEqual([]);
      unsynced.add(dirname(to));
      renamed.push(relative(site.state, to).split("/")[0]);
    }
  }
  expect([...unsynced]).toEqual([]);
  expect(renamed.filter((top) => top !== ".acmake")).toEqual(["desired", "accounts", "keys", "certs", "live"]);
});

test("a run with nothing due touches nothing, runs no hook and prints nothing; nor is .acmake/ needed", async () => {
  const site = createSite(pebble);
  const hook = site.recordingHook();
  site.target("a.test", ["a.test", "www.a.test"]);
  await site.acmake("--batch");
  const state = () => [site.fingerprint("accounts", "certs", "conf", "desired", "keys", "live"), hook.calls()];
  const [first, orders] = [state(), pebble.orders()];

  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  rmSync(site.path(".acmake"), { recursive: true });
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(state()).toEqual(first);
  expect(pebble.orders()).toBe(orders);

  const account = readlinkSync(site.path("live/a.test/account"));
  expect(await site.acmake("reconcile a.test --force --batch")).toMatchObject(QUIET);
  expect(readlinkSync(site.path("live/a.test/account"))).toBe(account);
});

test("a target with more names than the process may open files gets all its links", async () => {
  const site = createSite(pebble);
  await site.seed([Array.from({ length: 300 }, (_, n) => `n${n}.test`)], { live: false });
  expect(await site.acmake("--batch", { wrapper: "prlimit --nofile=100" })).toMatchObject(QUIET);
  expect(site.list("live")).toHaveLength(300);
});

test("a newer format is refused, and nothing is written", async () => {
  const site = createSite(pebble);
  site.target("a.test");
  site.write(".acmake/version", "2\n");
  const untouched = site.fingerprint(".");
  for (const command of ["reconcile", "status", "cull"]) {
    const { status, stderr } = await site.acmake(command);
    expect(status).toBe(1);
    expect(stderr).toMatch(/\.acmake\/version: .*format 2, from a newer acmake.*hint: upgrade/s);
  }
  expect(site.fingerprint(".")).toEqual(untouched);
});

test("the cache hides no edit and no damage, even with the size and time kept", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test", "b.test", "c.test", "d.test", "e.test"]);
  await fillCache(site);
  const overwrite = (path, change) => {
    const { atime, mtime } = statSync(site.path(path));
    site.write(path, change(site.read(path)));
    utimesSync(site.path(path), atime, mtime);
  };
  const blank = (text) => " ".repeat(text.length);
  overwrite("desired/a.test", (text) => text.replace("a.test", "z.test"));
  overwrite("live/b.test/privkey", blank);
  overwrite("live/c.test/chain", blank);
  site.write("live/d.test/revoke", "");

  const { stdout, stderr } = await site.acmake("plan --json");
  const states = Object.fromEntries(JSON.parse(stdout).targets.map(({ names, state }) => [names[0], state]));
  expect(states).toEqual({
    "z.test": "missing",
    "b.test": "missing",
    "c.test": "ok",
    "d.test": "needs-renewing",
    "e.test": "ok",
  });
  expect(stderr).toMatch(/certs\/\w+\/chain: damaged/);

  symlinkSync("nowhere", site.path("conf/rsa-key-size"));
  expect((await site.acmake("--batch")).stderr).toContain("conf/rsa-key-size: a link that leads nowhere");
});

test("conf/perm gives a new key its group before it goes live, and the same to what a hook adds", async () => {
  const site = createSite(pebble);
  site.write(
    "conf/perm",
    `\ufeff# for the proxy\r\nkeys 0640 0750 root ${NOBODY}\r\ncerts/*/haproxy 0640 0750 root nogroup\r\n. 0640 0751\r\n`,
  );
  const onUpdate = '[ "$1" = live-updated ] || exit 42\ncd "$ACME_STATE_DIR"\n';
  site.hook("combine", `${onUpdate}umask 077; cat live/a.test/privkey >live/a.test/haproxy`);
  site.hook("reload", `${onUpdate}stat -Lc '%a %u:%g' live/a.test/privkey live/a.test/haproxy >../seen`);
  const hidden = site.write("conf/.secrets/token", "secret", 0o600);

  expect(await site.acmake("want a.test --batch")).toMatchObject(QUIET);
  expect(site.read("../seen")).toBe(`640 0:${NOBODY}\n640 0:${NOBODY}\n`);
  expect([".", "keys", "accounts", hidden].map((path) => access(site, path))).toEqual([
    "751 0:0",
    `750 0:${NOBODY}`,
    "700 0:0",
    "600 0:0",
  ]);
  expect(await run(["cat", site.path("live/a.test/privkey")], { uid: NOBODY })).toMatchObject({ status: 0 });
});

test("one target's key can be a group's and the other's not, across renewals", async () => {
  const site = createSite(pebble);
  const [a] = await site.seed(["a.test", "b.test"], { notBefore: "-80d", notAfter: "10d" });
  const { keyId } = site.live("a.test");
  site.target("a.test", ["a.test"], { key: { reuse: true } });
  site.write("conf/perm", `keys 0600 0711\nkeys/${keyId}/privkey 0640 0700 root ${NOBODY}\n`);

  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.live("a.test").id).not.toBe(a);
  const read = async (name) => (await run(["cat", site.path(`live/${name}/privkey`)], { uid: NOBODY })).status;
  expect([await read("a.test"), await read("b.test")]).toEqual([0, 1]);
});

test("modes are narrowed and never widened, and a secret in conf/target is repeated nowhere", async () => {
  const site = createSite(pebble, { challenge: { env: { TOKEN: "dummy-secret-value" } } });
  await site.seed(["a.test"]);
  await fillCache(site);
  chmodSync(site.path("conf/target"), 0o640);
  chmodSync(site.path("live/a.test/privkey"), 0o644);
  chmodSync(site.path("live/a.test/cert"), 0o666);
  site.write("conf/script", "", 0o755);

  const { status, stderr } = await site.acmake("want b.test --xlog.severity=debug");
  expect(status).toBe(0);
  const modes = ["conf/target", "live/a.test/privkey", "live/a.test/cert", "conf/script"].map((path) =>
    access(site, path),
  );
  expect(modes).toEqual(["640 0:0", "600 0:0", "644 0:0", "755 0:0"]);
  const written = readdirSync(site.path(".acmake")).map((name) => site.read(`.acmake/${name}`));
  expect(stderr + written.join()).not.toContain("dummy-secret-value");
});

test("a bad line in conf/perm is named, changes no mode and stops no renewal", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  chmodSync(site.path("live/a.test/privkey"), 0o640);
  site.write("conf/perm", "certs 0644 0755\nkeys 0640 0750 root no-such-group\n");
  site.target("b.test");

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr).toMatch(/conf\/perm:2: there is no group "no-such-group".*hint/s);
  expect([access(site, "live/a.test/privkey"), access(site, "live/b.test/privkey")]).toEqual(["640 0:0", "600 0:0"]);
});

test("root, in another user's directory, leaves it that user's", async () => {
  const site = createSite(pebble);
  for (const path of tree(site)) chownSync(site.path(path), NOBODY, NOBODY);
  expect(await site.acmake("want a.test --batch")).toMatchObject(QUIET);
  expect(tree(site).filter((path) => statSync(site.path(path)).uid !== NOBODY)).toEqual([]);
  expect(await site.acmake("--batch", { uid: NOBODY })).toMatchObject(QUIET);

  // A volume is root's, and open to the user's group.
  chownSync(site.state, 0, NOBODY);
  chmodSync(site.state, 0o2775);
  const copy = `${site.root}/copy.pem`;
  site.write(`desired/${site.list("desired")[0]}`, {
    satisfy: { names: ["a.test"] },
    install: [{ path: copy, contents: ["privkey"] }],
  });
  expect(await site.acmake("reconcile --force a.test --batch")).toMatchObject(QUIET);
  expect(tree(site).filter((path) => statSync(site.path(path)).uid !== NOBODY)).toEqual(["."]);
  expect([statSync(site.state).mode & 0o7777, statSync(copy).uid]).toEqual([0o2775, NOBODY]);

  rmSync(site.path(".acmake/lock"));
  const user = { uid: NOBODY, wrapper: ["sh", "-c", 'umask 277; exec "$@"', "sh"] };
  for (const _ of ["first", "second"]) expect(await site.acmake("--batch", user)).toMatchObject(QUIET);
});

test("two runs at once make one order, and the second says that it waits", async () => {
  const shim = await startShim(pebble);
  const site = createSite(shim);
  const hook = site.recordingHook();
  site.target("a.test");
  const runs = [site.start("--batch"), site.start("--batch")];
  const isWaiting = ({ stderr }) => stderr.includes("waiting for another run");
  shim.on(
    "newOrder",
    before(() => waitFor(() => runs.some(isWaiting))),
  );

  expect(await Promise.all(runs.map(({ done }) => done))).toMatchObject([{ status: 0 }, { status: 0 }]);
  expect(shim.requests("newOrder")).toHaveLength(1);
  expect(hook.calls("live-updated")).toHaveLength(1);
});

test("a script can take the lock; it is waited for, never displaced, and gone when killed", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"], { live: false });
  const lock = site.write(".acmake/lock", Buffer.alloc(4096), 0o644);
  const script = start(["flock", lock, "sh", "-c", "echo held; sleep 600"]);
  await script.until(() => script.stdout);

  const impatient = await site.acmake("--batch --lock-timeout 100ms");
  expect(impatient.status).toBe(1);
  expect(impatient.stderr).toMatch(/\.acmake\/lock: still locked after .*--lock-timeout/s);
  expect(access(site, lock)).toBe("600 0:0");
  expect((await site.acmake("status")).stdout).toContain("a.test");

  const [patient, cancelled] = [site.start("--batch"), site.start("--batch")];
  await patient.until(() => patient.stderr.includes("waiting") && cancelled.stderr.includes("waiting"));
  expect(await cancelled.kill("SIGINT")).toMatchObject({ status: 1, stderr: expect.stringContaining("interrupted") });
  expect(site.list("live")).toEqual([]);
  await script.stop();
  expect(await patient.done).toMatchObject({ status: 0 });
  expect(site.list("live")).toEqual(["a.test"]);
});

test("a run keeps scripts out, and its lock dies with it although its hook lives on", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"], { live: false });
  const hook = site.recordingHook("slow", '[ "$1" = live-updated ] || exit 42; sleep 600');
  const tryLock = async () => (await run(["flock", "-n", site.path(".acmake/lock"), "true"])).status;
  const running = site.start("--batch");
  await running.until(() => hook.calls().length > 0);
  expect(await tryLock()).toBe(1);
  await running.kill("SIGKILL");
  expect(await tryLock()).toBe(0);
});
