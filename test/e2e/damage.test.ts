import { cpSync, mkdirSync, readlinkSync, rmSync, statfsSync, symlinkSync, truncateSync } from "node:fs";
import { expect, test } from "vitest";
import {
  cleanUp,
  createKey,
  createSite,
  flood,
  keyPem,
  killAfter,
  NOBODY,
  naming,
  problem,
  run,
  startDns,
  startPebble,
  startShim,
} from "../lab/index.ts";

await startDns();
const pebble = await startPebble();

const QUIET = { status: 0, stdout: "", stderr: "" };
const heard = (hook) => hook.calls("live-updated").flatMap(({ stdin }) => stdin.trim().split("\n"));

function replace(site, path, make) {
  rmSync(site.path(path), { recursive: true });
  make(site.path(path));
}

/** Seeds a target for each kind of damage, does the damage, and expects one run to name and mend all of it. */
async function mend(kinds) {
  const site = createSite(pebble);
  const names = Object.keys(kinds).map((kind) => `${kind}.test`);
  await site.seed([...names, "sound.test"]);
  const old = Object.fromEntries(names.map((name) => [name, site.live(name)]));
  const sound = site.fingerprint("live/sound.test", `certs/${site.live("sound.test").id}`);
  const hook = site.recordingHook();
  const paths = Object.values(kinds).map((damage, at) => {
    const { id, keyId } = old[names[at]];
    return damage({ site, cert: `certs/${id}`, key: `keys/${keyId}/privkey`, link: `live/${names[at]}` });
  });

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(0);
  for (const path of paths) expect(stderr).toContain(`${path}: `);
  expect(heard(hook).sort()).toEqual(names.toSorted());
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(heard(hook)).toHaveLength(names.length);
  expect(site.fingerprint("live/sound.test", `certs/${site.live("sound.test").id}`)).toEqual(sound);
  return { site, old, stderr, reissued: names.filter((name) => site.live(name).serial !== old[name].serial) };
}

/** Each of these does its damage and gives the path that the report must name. */
const overwrite = (where, contents) => (target) => {
  const path = where(target);
  target.site.write(path, typeof contents === "function" ? contents(target.site.read(path), target.site) : contents);
  return path;
};
const swap = (where, make) => (target) => {
  replace(target.site, where(target), (path) => make(path, target.site));
  return where(target);
};
const file =
  (name) =>
  ({ cert }) =>
    `${cert}/${name}`;
const key = (target) => target.key;
const link = (target) => target.link;
/** The first certificate still parses, and is for the same key. */
const spoilSignature = (text) =>
  text.replace(/.(?=[\w+/=\n]{19,20}-----END)/, (letter) => (letter === "A" ? "B" : "A"));
const nothing = () => {};
const pointAt = (destination) => (path) => symlinkSync(destination, path);

test("what can be made again from the files beside it is, without an order", async () => {
  const strayKey = keyPem(createKey());
  const { site, stderr, reissued } = await mend({
    "empty-cert": overwrite(file("cert"), ""),
    "zeroed-chain": overwrite(file("chain"), Buffer.alloc(900)),
    "cut-fullchain": overwrite(file("fullchain"), (text) => text.slice(0, -200)),
    "leaf-only": overwrite(file("fullchain"), (text) => text.slice(0, text.lastIndexOf("-----BEGIN"))),
    "foreign-fullchain": overwrite(file("fullchain"), (_, site) => site.read("live/sound.test/fullchain")),
    "foreign-cert": overwrite(file("cert"), (_, site) => site.read("live/sound.test/cert")),
    "spoilt-cert": overwrite(file("cert"), spoilSignature),
    "spoilt-fullchain": overwrite(file("fullchain"), spoilSignature),
    "no-fullchain": swap(file("fullchain"), nothing),
    "directory-chain": swap(file("chain"), (path) => mkdirSync(path)),
    "no-key-link": swap(file("privkey"), nothing),
    "dangling-key-link": swap(file("privkey"), pointAt("nowhere")),
    "circular-key-link": swap(file("privkey"), pointAt("privkey")),
    "stray-key": swap(file("privkey"), (path, site) => site.write(path, strayKey, 0o600)),
    "dangling-link": swap(link, pointAt(`../certs/${"a".repeat(52)}`)),
    "absolute-link": swap(link, pointAt("/nowhere")),
    "empty-link": swap(link, (path, site) => site.write(path, "")),
    "file-link": swap(link, (path, site) => site.write(path, "someone's notes")),
  });
  expect(reissued).toEqual([]);
  expect(stderr).toContain("privkey: damaged, and made anew: missing\n");
  expect(stderr).not.toContain("makes it anew");
  const setAside = (directory) =>
    site
      .list(directory)
      .filter((name) => name.startsWith("."))
      .map((name) => site.read(`${directory}/${name}`));
  expect(setAside("live/stray-key.test")).toEqual([strayKey]);
  expect(setAside("live")).toEqual(["someone's notes"]);
  expect(await site.acmetool("status")).toMatchObject({ status: 0 });
});

test("what cannot is reissued, and no key is deleted for failing to parse", async () => {
  const { site, old, reissued } = await mend({
    "empty-key": overwrite(key, ""),
    "cut-key": overwrite(key, (text) => text.slice(0, 100)),
    "wrong-key": overwrite(key, keyPem(createKey())),
    "no-key": swap(key, nothing),
    "all-empty": (target) => ["cert", "chain", "fullchain"].map((name) => overwrite(file(name), "")(target))[2],
    "file-directory": swap(
      ({ cert }) => cert,
      (path, site) => site.write(path, ""),
    ),
    "no-directory": (target) => swap(({ cert }) => cert, nothing)(target) && target.link,
  });
  expect(reissued).toEqual(Object.keys(old));
  await site.acmake("cull");
  for (const name of ["empty-key", "cut-key", "wrong-key", "all-empty"]) {
    expect(site.exists(`keys/${old[`${name}.test`].keyId}/privkey`), name).toBe(true);
  }
  expect((await site.acmake("status")).stderr).toContain(`keys/${old["cut-key.test"].keyId}/privkey: damaged`);
});

test("files that are not acmake's are left alone, even a directory in the place of a link", async () => {
  const site = createSite(pebble);
  const [id] = await site.seed(["a.test"]);
  site.write("conf/perm", "keys 0600 0700\n");
  const foreign = [
    ...["certs/README", "keys/old.pem", "accounts/notes", "tmp/upload", `certs/${id}/ocsp`, ".acmake/notes"].map(
      (path) => site.write(path, "mine", 0o600),
    ),
    site.write("live/b.test/fullchain", "mine"),
    site.write("backup/shared", "mine", 0o664),
  ];
  const untouched = site.fingerprint(...foreign);
  for (const name of ["b.test", "c.test"]) site.target(name);

  const orders = pebble.orders();
  const move = `mv ${site.path("live/b.test")} ${site.path("live/.b.test.old")} && acmake reconcile`;
  for (const _ of ["first", "second"]) {
    const { status, stderr } = await site.acmake("--batch");
    expect(status).toBe(1);
    expect(stderr).toMatch(/live\/b\.test: a directory is in the place of this link.*hint/s);
    expect(stderr).toContain(move);
  }
  await site.acmake("cull --retired");
  expect(site.live("c.test").names).toEqual(["c.test"]);
  expect(pebble.orders() - orders).toBe(2);
  expect(site.fingerprint(...foreign)).toEqual(untouched);

  replace(site, "live/a.test", (path) => cpSync(site.path(`certs/${id}`), path, { recursive: true }));
  const { stderr } = await site.acmake("plan");
  expect(stderr).toMatch(/live\/a\.test: a directory .*\n {2}hint: .*acmake reconcile links it again\n/);
  expect(stderr).toContain(move);
});

test("targets that were lost need attention until that is settled, and those that were given up do not", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test", "b.test"]);
  rmSync(site.path("desired"), { recursive: true });
  const warning = (pattern) => ({ status: 0, stderr: expect.stringMatching(pattern) });
  expect(await site.acmake("--batch")).toMatchObject(
    warning(/desired: .*renews live\/a\.test, live\/b\.test\n.*mkdir/),
  );
  expect(await site.acmake("status --check")).toMatchObject({ status: 1 });
  expect(await site.acmake("want a.test --batch")).toMatchObject(warning(/renews live\/b\.test\n/));

  for (const name of ["b.test", "conf.d", "a.test.old2", "old", "old.2025/kept", "d.test.disabled"]) {
    mkdirSync(site.path(`desired/${name}`), { recursive: true });
  }
  expect(await site.acmake("--batch")).toMatchObject(warning(/^.*desired\/b\.test: an empty directory.*\n.*hint.*\n$/));
});

test("a state directory that is a link to nowhere is named as that", async () => {
  const site = createSite(pebble);
  replace(site, ".", pointAt("/mnt/absent"));
  for (const command of ["--batch", "plan", "status --check --batch", `show a.test --state ${site.path("below")}`]) {
    const { status, stderr } = await site.acmake(command);
    expect([status, stderr], command).toEqual([
      1,
      expect.stringContaining(`${site.state}: a link to /mnt/absent, which`),
    ]);
    expect(stderr).not.toMatch(/move it away|no such directory/);
  }
});

test("an account that was lost is named when another takes its place", async () => {
  const site = createSite(pebble);
  await site.acmake("want a.test");
  const account = readlinkSync(site.path("live/a.test/account")).slice("../../".length);
  rmSync(site.path("accounts"), { recursive: true });
  const { status, stderr } = await site.acmake("--batch reconcile --force a.test");
  expect([status, stderr]).toEqual([0, expect.stringMatching(/^.*another was registered\n.*CAA.*\n$/)]);
  expect(stderr).toContain(`${account}: `);
});

test("damage to an account and to every file in .acmake/ is named and worked around", async () => {
  const site = createSite(pebble);
  const hook = site.recordingHook();
  await site.acmake("want a.test");
  const { id } = site.live("a.test");
  const account = `${readlinkSync(site.path("live/a.test/account")).slice("../../".length)}/privkey`;
  const damage = {
    [account]: "",
    ".acmake/version": "\0\0",
    ".acmake/accounts.json": "",
    ".acmake/advice.json": "[]",
    ".acmake/challenges.json": '{"x": {"route": 1}}',
    ".acmake/failures.json": '{"desired/a.test": {"count": "many"}}',
    ".acmake/imports.json": "null",
    ".acmake/notifications.json": '{"a.test": {"sin',
    ".acmake/origins.json": Buffer.alloc(500, 0xff),
    ".acmake/runs.json": '{"last": {"at": 1e300, "ok": true, "clockOffset": 0}}',
  };
  for (const [path, contents] of Object.entries(damage)) site.write(path, contents);
  replace(site, ".acmake/orders.json", (path) => mkdirSync(path));
  site.write(".acmake/cache", site.read(".acmake/cache").replaceAll("localhost", "127.0.0.9"));
  site.target("b.test");

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(0);
  for (const path of [...Object.keys(damage), ".acmake/orders.json"]) expect(stderr).toContain(`${path}: `);
  expect([site.live("a.test").id, site.live("b.test").names]).toEqual([id, ["b.test"]]);
  expect(site.exists(account)).toBe(true);
  // What was owed is unknown, so a.test is announced again.
  expect(heard(hook)).toEqual(["a.test", "a.test", "b.test"]);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
});

test("a part of the tree that is not a directory, or is on another file system, is named once with a remedy", async () => {
  const [file, lock, mounted] = [createSite(pebble), createSite(pebble), createSite(pebble)];
  file.write("live", "");
  mkdirSync(lock.path(".acmake/lock"), { recursive: true });
  mkdirSync(mounted.path("live"));
  await run(`mount -t tmpfs -o mode=755 tmpfs ${mounted.path("live")}`);
  cleanUp(() => run(`umount ${mounted.path("live")}`));

  for (const [site, message] of [
    [file, /^acmake: \S+\/live: not a directory\n {2}hint: move it away.*\n$/],
    [lock, /^acmake: \S+\/\.acmake\/lock: .*\n {2}hint: .*\n$/],
    [mounted, /^acmake: desired\/a\.test: \S+\/live: cannot be .*live is on a mount of its own\n {2}hint: .*\n$/],
  ]) {
    site.target("a.test");
    expect(await site.acmake("--batch")).toMatchObject({ status: 1, stderr: expect.stringMatching(message) });
  }
});

test("failed attempts grow nothing, whether they fail before the key is made or after", async () => {
  const shim = await startShim(pebble);
  shim.on("finalize", problem(400, "badCSR"));
  shim.on("newOrder", problem(400, "rejectedIdentifier"), { when: naming("refused.test") });
  const site = createSite(shim, { placeholder: true });
  for (const name of ["refused.test", "late.test"]) site.target(name);
  site.target("unproved.test", ["unproved.test"], { challenge: { types: ["dns-01"] } });

  const sizes = [];
  for (const _ of ["first", "second", "third"]) {
    expect(await site.acmake("reconcile")).toMatchObject({ status: 1 });
    sizes.push(Object.keys(site.fingerprint(".")).length);
  }
  expect(shim.requests("finalize")).toHaveLength(3);
  expect(new Set(sizes).size).toBe(1);
  expect(site.list("keys")).toEqual(
    site
      .list("live")
      .map((name) => site.live(name).keyId)
      .sort(),
  );
});

test("an order's record from an old backup does not take a key that is in use", async () => {
  const shim = await startShim(pebble);
  const site = createSite(shim, { key: { reuse: true } });
  shim.on(
    "finalize",
    killAfter(() => killed),
    { times: 1 },
  );
  const killed = site.start("want a.test");
  await killed.done;
  cpSync(site.path(".acmake"), `${site.root}/backup`, { recursive: true });
  await site.acmake("--batch");
  const first = site.live("a.test");
  await site.acmake("reconcile a.test --force");
  rmSync(site.path(`certs/${first.id}`), { recursive: true });

  cpSync(`${site.root}/backup`, site.path(".acmake"), { recursive: true });
  rmSync(site.path(`desired/${site.list("desired")[0]}`));
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.live("a.test").keyId).toBe(first.keyId);
});

test("a disk that is full, read-only or closed fails the run before any order, and the next run renews", async () => {
  const site = createSite();
  await run(`mount -t tmpfs -o size=1m,mode=755 tmpfs ${site.state}`);
  cleanUp(() => run(`umount ${site.state}`));
  site.configure({ provider: pebble.directory });
  await site.acmake("want other.test");
  const [id] = await site.seed(["a.test"], { provider: pebble.directory, notBefore: "-80d", notAfter: "10d" });
  const [untouched, orders] = [site.fingerprint(), pebble.orders()];
  const expectFailure = async (message, options) => {
    expect(await site.acmake("--batch", options)).toMatchObject({ status: 1, stderr: expect.stringMatching(message) });
    expect([site.fingerprint(), site.list("tmp"), pebble.orders()]).toEqual([untouched, [], orders]);
  };

  const { bavail, bsize } = statfsSync(site.state);
  const ballast = site.write("ballast", Buffer.alloc(bavail * bsize));
  await expectFailure(/desired\/a\.test: .*no space left on device.*hint: free some disk space/s);
  rmSync(ballast);
  await run(`mount -o remount,ro ${site.state}`);
  await expectFailure(/read-only file system.*hint: mount the file system read-write/s);
  expect((await site.acmake("plan")).stdout).toContain("a.test");
  await run(`mount -o remount,rw ${site.state}`);
  await expectFailure(/permission denied.*hint: run acmake as root/s, { uid: NOBODY });
  expect(await site.acmake("status", { uid: NOBODY })).toMatchObject({ status: 0, stderr: "" });

  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.live("a.test").id).not.toBe(id);
});

test("under a memory cap, each limit is refused by name and the other targets get their certificates", async () => {
  const shim = await startShim(pebble);
  shim.on("newOrder", flood, { when: naming("flooded.test") });
  const site = createSite(shim);
  const [id] = await site.seed(["seeded.test"]);
  for (const path of ["desired/huge", `certs/${id}/chain`, ".acmake/origins.json", ".acmake/cache"]) {
    truncateSync(site.write(path, ""), 2 ** 33);
  }
  symlinkSync("/dev/zero", site.path("desired/endless"));
  await run(["mkfifo", site.path("desired/pipe")]);
  site.target(
    "many",
    Array.from({ length: 1001 }, (_, n) => `n${n}.test`),
  );
  const levels = Array.from({ length: 30 }, (_, n) => `a${n + 1}: &a${n + 1} [${Array(9).fill(`*a${n}`)}]`);
  site.write("desired/bomb", ["a0: &a0 [x]", ...levels, "satisfy: {names: *a30}"].join("\n"));
  for (const name of ["flooded.test", "good.test"]) site.target(name);
  site.hook("noisy", '[ "$1" = live-updated ] || exit 42\nhead -c 400M /dev/zero; echo; echo "last words"; exit 1');

  // Node 24 reserves too much address space to start under a lower limit, so the memory in use is checked as well.
  const gauge = site.write("../gauge.cjs", 'process.on("exit", () => console.log(process.resourceUsage().maxRSS));');
  const cap = { wrapper: `prlimit --data=${2 ** 30}`, env: { NODE_OPTIONS: `--max-old-space-size=100 -r ${gauge}` } };
  const { status, stdout: kibibytes, stderr } = await site.acmake("--batch", cap);
  expect(status).toBe(1);
  expect(Number.parseInt(kibibytes, 10)).toBeLessThan(300 * 1024);
  for (const refusal of [
    /desired\/huge: .*1 MiB/,
    /desired\/endless: not a regular file/,
    /desired\/pipe: not a regular file/,
    /desired\/many.*1,?000/,
    /desired\/bomb.*10,000 values.*\n.*aliases/,
    /desired\/flooded\.test: .*4 MiB/,
    /\.acmake\/origins\.json: .*256 MiB/,
    new RegExp(`certs/${id}/chain: damaged`),
    /noisy: live-updated hook exited.*last words/s,
  ]) {
    expect(stderr).toMatch(refusal);
  }
  for (const name of ["good.test", "seeded.test"]) expect(site.live(name).names).toEqual([name]);
});
