// State and hooks directories on file systems, mounts and volumes that are not a plain disk of acmake's own.
import { chmodSync, mkdirSync, readFileSync, statSync, symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import {
  cleanUp,
  createKey,
  createSite,
  keyPem,
  NOBODY,
  run,
  type Site,
  startDns,
  startNginx,
  startPebble,
} from "../lab/index.ts";

await startDns();
const pebble = await startPebble();

const QUIET = { status: 0, stdout: "", stderr: "" };
const failure = (pattern: RegExp): object => ({ status: 1, stderr: expect.stringMatching(pattern) });

async function sh(site: Site, script: string): Promise<void> {
  expect(await run(["sh", "-ec", script], { cwd: site.state })).toMatchObject({ status: 0 });
}

async function mountOver(path: string, options: string, source = path): Promise<void> {
  expect(await run(["mount", "--bind", "-o", options, source, path])).toMatchObject({ status: 0 });
  cleanUp(() => run(["umount", path]));
}

/** Has strace answer these calls in the file system's place. */
const injecting = (calls: string, effect: string): { wrapper: string } => ({
  wrapper: `strace -f --seccomp-bpf -o /dev/null -e trace=${calls} -e inject=${calls}:${effect}`,
});

/** Kubernetes keeps the files in a directory with a date, and links them through ..data. */
async function mountConfigMap(site: Site, directory: string): Promise<void> {
  await sh(
    site,
    `cd ${directory}; names=$(ls); mkdir ..2026_01_01; mv $names ..2026_01_01; ln -s ..2026_01_01 ..data
    for name in $names; do ln -s ..data/$name .; done; chmod -R 777 .`,
  );
  await mountOver(site.path(directory), "ro");
}

function access(path: string): string {
  const { mode, uid, gid } = statSync(path);
  return `${(mode & 0o7777).toString(8)} ${uid}:${gid}`;
}

test("root with CAP_CHOWN alone gives files away, and a key is never open to the wrong group", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  const [copy, trace] = [`${site.root}/copy.pem`, `${site.root}/trace`];
  const install = [{ path: copy, contents: ["privkey"], owner: `${NOBODY}`, group: "0", mode: "0640" }];
  site.write("desired/a.test", { satisfy: { names: ["a.test"] }, install });
  const wrapper = `strace -fyo ${trace} -e trace=/ch(mod|own) setpriv --bounding-set=-all,+chown --no-new-privs`;
  const calls = (): string[] =>
    [...readFileSync(trace, "utf8").matchAll(/(\w+)\(\d+<[^>]*privkey>, ([^) ]*(?: [^) ]*)?)/g)].map(
      ([, call, args]) => `${call} ${args}`,
    );

  site.write("conf/perm", `keys 0640 0750 root ${NOBODY}\ncerts/*/cert 0664 0755 ${NOBODY} ${NOBODY}\n`);
  expect(await site.acmake("--batch", { wrapper })).toMatchObject({ status: 0 });
  expect(calls()).toEqual([`fchown -1, ${NOBODY}`, "fchmod 0640"]);
  expect(access(copy)).toBe(`640 ${NOBODY}:0`);
  expect(access(site.path("live/a.test/cert"))).toBe(`664 ${NOBODY}:${NOBODY}`);

  site.write("conf/perm", `keys 0600 0700 root root\ncerts/*/cert 0644 0755 ${NOBODY} ${NOBODY}\n`);
  expect(await site.acmake("--batch", { wrapper })).toMatchObject({ status: 0 });
  expect(calls()).toEqual(["fchmod 0600", "fchown -1, 0"]);
  expect(access(site.path("live/a.test/cert"))).toBe(`644 ${NOBODY}:${NOBODY}`);
});

test("a user with no name works in root's volume, also after fsGroup has opened it to the group", async () => {
  await startNginx(
    "server { listen 80; location / { proxy_pass http://127.0.0.1:4402; proxy_set_header Host $host; } }",
  );
  const site = createSite(pebble);
  const user = { uid: 1000680000, gid: 2000, env: { HOME: undefined } };
  const fsGroup = "chgrp -hR 2000 .; chmod -R g+rwX .; find . -type d -exec chmod g+s {} +";
  await sh(
    site,
    `mkdir desired keys; ${fsGroup}; mkdir -m 700 lost+found keys/lost+found; install -m 640 -g 0 /dev/null conf/closed`,
  );
  expect(await site.acmake("want a.test --batch", user)).toMatchObject(QUIET);

  await sh(site, `${fsGroup}; chmod 777 .`);
  expect(await site.acmake("--batch", user)).toMatchObject(QUIET);
  expect(access(site.path("live/a.test/privkey"))).toBe("600 1000680000:2000");

  await sh(site, "chown 0 live/a.test/privkey; chmod 660 live/a.test/privkey");
  const shared = /privkey: acmake's own group can read .*it belongs to another user/;
  expect(await site.acmake("--batch", user)).toMatchObject({ status: 0, stderr: expect.stringMatching(shared) });
  await sh(site, "chmod 664 live/a.test/privkey");
  for (const _ of ["first", "second"]) {
    expect(await site.acmake("--batch", user)).toMatchObject(failure(/privkey: other users can read .*chown/s));
  }

  const orders = pebble.orders();
  await sh(site, "chown 0 live; chmod 755 live");
  expect(await site.acmake("want b.test", user)).toMatchObject(failure(/live: permission denied: it belongs to root/));
  expect(pebble.orders()).toBe(orders);
});

test("a file system that lacks symlinks, modes or locks is named before any order", async () => {
  const site = createSite(pebble);
  const orders = pebble.orders();
  const noLinks = injecting("/^symlink", "error=EOPNOTSUPP");
  const noLocks = injecting("flock", "error=ENOLCK");
  expect(await site.acmake("want a.test", noLinks)).toMatchObject(failure(/has no symlinks\n.*hint: keep the state/));
  expect(await site.acmake("--batch", injecting("fsync", "error=EINVAL"))).toMatchObject(failure(/cannot sync a file/));
  expect(await site.acmake("--batch", injecting("fchmod", "error=EPERM"))).toMatchObject(
    failure(/the file system refuses to set modes/),
  );
  const unlocked = await site.acmake("daemon", noLocks);
  expect(unlocked).toMatchObject(failure(/^acmake: \S+lock: cannot be locked: .*No locks available\n.*NFS/m));
  expect(unlocked.stderr).not.toContain("waiting");
  expect(await site.acmake("check", noLinks)).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/has no symlinks/),
  });
  expect(await site.acmake("check", noLocks)).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/No locks available/),
  });
  expect([pebble.orders(), site.list("keys"), site.list("tmp")]).toEqual([orders, [], []]);
});

test("a file system that shows every file to everyone gets no first key, but stops no renewal", async () => {
  const site = createSite(pebble);
  // As a share that is mounted with file_mode=0755.
  const standIn = `const fs = require("node:fs"), { fchmodSync } = fs; fs.fchmodSync = (fd) => fchmodSync(fd, 0o755);`;
  const env = { NODE_OPTIONS: `${process.env.LAB_NODE_OPTIONS} --require ${site.write("../share.cjs", standIn)}` };
  expect(await site.acmake("want a.test", { env })).toMatchObject(failure(/keeps no modes/));
  expect(site.list("keys")).toEqual([]);

  const [id] = await site.seed(["a.test"]);
  await sh(site, "chmod -R 755 .");
  const renewal = await site.acmake("reconcile --force a.test", { env });
  expect(renewal).toMatchObject(failure(/other users can read .*keeps no modes/));
  expect(site.live("a.test").id).not.toBe(id);

  chmodSync(site.root, 0o700);
  expect(await site.acmake("--batch", { env })).toMatchObject(QUIET);
});

test("a flock that is missing, or that fails as BusyBox's does, is named", async () => {
  const site = createSite(pebble);
  const standIn = site.write("../flock", "#!/bin/sh\necho 'flock: Function not implemented' >&2; exit 1\n", 0o755);
  await mountOver("/usr/bin/flock", "ro", standIn);
  expect(await site.acmake("want a.test")).toMatchObject(failure(/^acmake: \S+ cannot be locked: flock: Function not/));
  site.write(standIn, "#!/nowhere\n");
  expect(await site.acmake("want a.test")).toMatchObject(failure(/flock command was not found\n.*install util-linux/));
  expect(site.list("desired")).toEqual([]);
});

test("desired/, conf/ and the hooks may be read-only ConfigMaps; other read-only parts are named", async () => {
  const site = createSite(pebble);
  site.target("a.test");
  site.hook("reload", '[ "$1" = live-updated ] || exit 42; cat >"$ACME_STATE_DIR/../heard"');
  for (const directory of ["desired", "conf", site.hooks]) await mountConfigMap(site, directory);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.read("../heard")).toBe("a.test\n");
  expect(await site.acmake("want b.test")).toMatchObject(failure(/desired\/b\.test\S+ cannot be written: read-only/));

  const orders = pebble.orders();
  await mountOver(site.path("certs"), "ro");
  expect(await site.acmake("reconcile --force a.test")).toMatchObject(failure(/certs: cannot be written: read-only/));
  expect(pebble.orders()).toBe(orders);

  site.write("old.pem", keyPem(createKey()), 0o644);
  await mountOver(site.state, "ro");
  expect(await site.acmake("--batch")).toMatchObject(failure(/old\.pem: other users can read .*read-only/));
  expect((await site.acmake("check")).stdout).toMatch(/cannot be written: read-only/);
  expect((await site.acmake("show a.test")).stdout).toContain("live/a.test");
});

test("desired/ and conf/ may be writable mounts of their own; other such parts are named", async () => {
  const site = createSite();
  for (const directory of ["desired", "conf"]) {
    mkdirSync(site.path(directory));
    await mountOver(site.path(directory), "rw");
  }
  const want = `want a.test --batch --provider ${pebble.directory} --agree-terms`;
  expect(await site.acmake(want)).toMatchObject(QUIET);
  expect([site.list("conf"), site.list("desired").length]).toEqual([["target"], 1]);

  // What a kill leaves just before the rename.
  site.target(".acmake-1-a.tmp", ["left.test"]);
  const { stdout } = await site.acmetool("status");
  expect([stdout.includes("a.test"), stdout.includes("left.test")]).toEqual([true, false]);
  expect(await site.acmake("unwant a.test")).toMatchObject({ status: 0 });
  expect([site.list("desired"), site.list("tmp")]).toEqual([[], []]);

  for (const directory of ["live", "tmp", "accounts"]) {
    const fresh = createSite(pebble);
    mkdirSync(fresh.path(directory));
    await mountOver(fresh.path(directory), "rw");
    const stdout = expect.stringContaining(`${fresh.path(directory)} is on a mount of its own`);
    expect(await fresh.acmake("check")).toMatchObject({ status: 1, stdout });
  }
});

test("check names each copy that could not be installed, before there is a certificate", async () => {
  const site = createSite(pebble);
  const at = (path: string): string => `${site.root}/${path}`;
  await sh(site, "cd ..; mkdir fixed directory.pem; touch mounted.pem; ln -s directory.pem link");
  await mountOver(at("fixed"), "ro");
  await mountOver(at("mounted.pem"), "rw");
  const paths = ["fixed/new/a.pem", "mounted.pem", "directory.pem", "link/a.pem", "state/a.pem", "sound/a.pem"];
  const install = paths.map((path) => ({ path: at(path), contents: ["privkey"] }));
  site.write("desired/a.test", { install: [...install, { ...install[0], path: at("a.pem"), owner: "no-one" }] });
  const { status, stdout } = await site.acmake("check");
  expect([status, stdout.match(/(?<=failed .*install ).*/g)]).toEqual([
    1,
    [/read-only/, /mount point/, /not a regular file/, /symlink/, /inside the state/, /no-one/].map((cause) =>
      expect.stringMatching(cause),
    ),
  ]);
  expect(site.exists("../sound")).toBe(false);
});

test("a certificate that is closed to acmake's user is named with its owner, and not as damaged", async () => {
  const site = createSite(pebble);
  const [id] = await site.seed(["a.test"]);
  await sh(site, `chown -hR ${NOBODY} .; chown 0 certs/${id}; chmod 700 certs/${id}`);
  const { stderr } = await site.acmake("status", { uid: NOBODY });
  expect(stderr).toMatch(new RegExp(`certs/${id}: permission denied: it belongs to root\n.*chown -R`));
});

test("a hook that everyone can write to is refused, if only its link or only acmake's view is read-only", async () => {
  const site = createSite(pebble);
  symlinkSync(site.write("../open", "#!/bin/sh\n", 0o777), `${site.hooks}/linked`);
  await mountOver(site.hooks, "ro");
  mkdirSync("/etc/open-hooks");
  chmodSync("/etc/open-hooks", 0o777);
  // What ProtectSystem=full does.
  const wrapper = ["unshare", "-m", "sh", "-c", 'mount --bind -o ro /etc /etc && exec "$@"', "sh"];
  const { stderr } = await site.acmake(`--batch --hooks ${site.hooks} --hooks /etc/open-hooks`, { wrapper });
  expect(stderr).toContain("linked: everyone can write to this hook");
  expect(stderr).toContain("open-hooks: everyone can write to this directory");
});
