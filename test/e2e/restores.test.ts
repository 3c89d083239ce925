// State directories that come back from a backup without their links, modes or owners.
import {
  chmodSync,
  linkSync,
  mkdirSync,
  readlinkSync,
  renameSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { expect, test } from "vitest";
import {
  CHECKOUT,
  createKey,
  createSite,
  keyPem,
  NOBODY,
  run,
  type Site,
  startDns,
  startPebble,
} from "../lab/index.ts";
import { quickstart } from "../lab/quickstart.ts";

await startDns();
const pebble = await startPebble();

const QUIET = { status: 0, stdout: "", stderr: "" };
const modeOf = (site: Site, path: string): string => (statSync(site.path(path)).mode & 0o7777).toString(8);

async function sh(site: Site, script: string): Promise<string> {
  const result = await run(["sh", "-ec", script], { cwd: site.state });
  expect(result).toMatchObject({ status: 0 });
  return result.stdout;
}

const openKeys = (site: Site): Promise<string> =>
  sh(site, "find . -type f -perm /044 \\( -name '*.p12' -o -exec grep -q 'PRIVATE KEY' {} \\; \\) -print");

/** Every link with its destination, and every file of the certificates and keys with its hash. */
const contents = (site: Site): Promise<string> =>
  sh(site, "find accounts certs keys live -type l -printf '%p %l\\n' -o -type f -exec sha256sum {} + | sort");

test("whatever copied it, one run gives a directory its links back and closes its keys", async () => {
  const original = createSite(pebble);
  await sh(original, `cp ${CHECKOUT}/hooks/haproxy ${CHECKOUT}/hooks/pkcs12 ${original.hooks}`);
  const env = { HAPROXY_ALWAYS_GENERATE: "yes" };
  expect(await original.acmake("want a.test www.a.test --batch", { env })).toMatchObject(QUIET);
  const [before, orders] = [await contents(original), pebble.orders()];

  const from = original.state;
  const commit = "git init -q; git add -A; git -c user.name=a -c user.email=a@a.test commit -qm backup";
  const restores = [
    `cp -rL --no-preserve=mode ${from}/. .`,
    // This one makes hard links of the copies.
    `tar -C ${from} -ch . | tar -x; chmod -R a+rX .`,
    `cp -a ${from} ../repo; (cd ../repo; ${commit}); git clone -qc core.symlinks=false ../repo .`,
  ];
  for (const restore of restores) {
    const site = createSite();
    await sh(site, restore);
    const { status, stderr } = await site.acmake("--batch");
    expect(status).toBe(0);
    expect(stderr).toMatch(/other users could read a private key.*made anew/s);
    expect(await openKeys(site)).toBe("");
    expect((await contents(site)).replace(/^.*\.damaged-.*\n/gm, "")).toBe(before);
    expect(["keys", "accounts", ".acmake/history.jsonl"].map((path) => modeOf(site, path))).toEqual([
      "700",
      "700",
      "600",
    ]);
    if (site.exists(".git")) expect(modeOf(site, ".git")).toBe("700");
    expect(await site.acmake("--batch")).toMatchObject(QUIET);
    expect(await site.acmetool("status")).toMatchObject({ status: 0 });
  }
  expect(pebble.orders()).toBe(orders);
});

test("check names the keys that a restore has left open, and leaves their closing to a run", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  await sh(site, `cp -rL live/a.test backup; chgrp -R ${NOBODY} backup; chmod -R a+rX .`);
  const open = await openKeys(site);
  const { status, stdout } = await site.acmake("check");
  expect([status, await openKeys(site)]).toEqual([0, open]);
  expect(stdout).toMatch(/other users can read a private key in it\n.*the same goes for .*privkey\n.*acmake reconcile/);

  expect((await site.acmake("--batch")).stderr).toMatch(/its group can still read backup\/privkey\n/);
  expect((await site.acmake("check")).stdout).not.toContain("private key");
});

test("keys that a restore has left with another user are named, until the directory or conf/perm says whose they are", async () => {
  const site = createSite(pebble);
  await site.acmake("want a.test --batch");
  await sh(site, `mv keys ..; ln -s ../keys .; chown -R ${NOBODY} * ../keys; chown -h 0 keys; chmod 775 .`);
  const named =
    /accounts: belongs to nobody, who can read the private keys in it\n.*goes for keys\n.*(chown -R root [^;]+);/;
  expect((await site.acmake("check")).stdout).toMatch(named);
  const { status, stderr } = await site.acmake("--batch");
  expect([status, stderr]).toEqual([0, expect.stringMatching(named)]);

  await sh(site, `${named.exec(stderr)?.[1]}`);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  site.write("conf/perm", `keys 0600 0700 ${NOBODY} -\n`);
  for (const _ of ["first", "second"]) expect(await site.acmake("--batch")).toMatchObject(QUIET);
});

test("a script that is not executable is named where it would have run, and stays switched off", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  const scripts = `for name in reload reload.dpkg-old; do install -m 644 ${CHECKOUT}/hooks/reload $name; done`;
  await sh(site, `rm live/a.test; cd ${site.hooks}; ${scripts}; echo notes >README`);

  const runs = [await site.acmake("--batch"), await site.acmake("test-notify"), await quickstart(site, pebble)];
  for (const { stdout, stderr } of [...runs, await site.acmake("check")]) {
    expect(stdout + stderr).toMatch(/hooks\/reload: not executable.*\n(.*\n)?.*chmod \+x \S+hooks\/reload\n/);
    expect(stdout + stderr).not.toMatch(/README|dpkg-old|there is no hook/);
  }
  expect(runs.map(({ status }) => status)).toEqual([0, 0, 0]);
  expect(modeOf(site, `${site.hooks}/reload`)).toBe("644");
  expect(await site.acmake("--batch")).toMatchObject(QUIET);

  site.hook("other", "exit 0");
  await sh(site, "rm live/a.test");
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
});

test("what everyone could write to is closed with one warning, or else named in one error", async () => {
  const site = createSite(pebble);
  await site.seed(3);
  await site.acmake("--batch");
  await sh(site, "echo {} | tee .acmake/orders.json >.acmake/challenges.json; chmod -R 777 .");

  const refused = await site.acmake("--batch", { uid: NOBODY, gid: NOBODY });
  expect([refused.status, refused.stderr.match(/^acmake: /gm)?.length], refused.stderr).toEqual([1, 1]);
  expect(refused.stderr).toMatch(/belong to root.*everyone can write.*private key.*chown -R nobody \S+state\n/s);

  const { status, stderr } = await site.acmake("--batch");
  expect([status, stderr.match(/everyone could write/g)?.length]).toEqual([0, 1]);
  expect(await sh(site, "find . ! -type l -perm /022")).toBe("");

  await sh(site, "chmod g+w .acmake");
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(modeOf(site, ".acmake")).toBe("775");
});

test("a copy that holds more than its original is kept, and a key that keys/ lacks goes there", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  const { id, keyId } = site.live("a.test");
  await sh(site, "cp -rL certs live ..; rm -r certs live keys; mv ../certs ../live .; echo mine >live/a.test/notes");

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(0);
  expect(site.read(`${/is kept as (\S+)/.exec(stderr)?.[1]}/notes`)).toBe("mine\n");
  expect(site.live("a.test")).toMatchObject({ id, keyId });
  expect(readlinkSync(site.path("live/a.test/privkey"))).toBe(`../../keys/${keyId}/privkey`);
});

test("a copy in live/ gives way only to a link that leads to its key, and nothing in it is lost", async () => {
  const site = createSite(pebble);
  const [id] = await site.seed(["a.test"]);
  const key = site.read("live/a.test/privkey");
  await sh(site, `cp -rL live ..; rm -r live keys certs/${id}/privkey; mv ../live .; ln -s cert live/a.test/mine`);
  const orders = pebble.orders();
  const inject = (calls: string, effect: string): { wrapper: string } => ({
    wrapper: `strace -f --seccomp-bpf -o /dev/null -e trace=${calls} -e inject=${calls}:${effect}`,
  });

  await site.acmake("--batch", inject("/^symlink", "error=EPERM"));
  expect(site.read("live/a.test/privkey")).toBe(key);
  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(0);
  expect(readlinkSync(site.path(`${/is kept as (\S+)/.exec(stderr)?.[1]}/mine`))).toBe("cert");
  expect([site.live("a.test").id, site.read("live/a.test/privkey"), pebble.orders()]).toEqual([id, key, orders]);
});

test("what was set up for a server to read stays as it is", async () => {
  const site = createSite(pebble);
  const [id] = await site.seed(["a.test"]);
  await sh(
    site,
    `key=keys/${site.live("a.test").keyId}/privkey; chgrp 2000 .
    cp -rL live/a.test live/mail; chown -R ${NOBODY} live/mail; ln -s a.test live/alias
    install -m 640 -g ${NOBODY} $key certs/${id}/privkey
    install -m 640 -g 2000 $key certs/${id}/combined.pem
    install -d -m 750 -g ${NOBODY} for-a-group; install -m 644 $key for-a-group/key.pem
    install -d -m 700 -o ${NOBODY} for-a-user; install -m 644 $key for-a-user/key.pem
    echo renewed | gzip >log.1.gz; chmod 644 log.1.gz`,
  );
  const access = (): Promise<string> => sh(site, "find certs live for-* log.* -printf '%p %M %U:%G\n' | sort");
  const before = await access();
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(await access()).toBe(before);

  await sh(site, "chmod o+x for-a-group; gzip <live/a.test/privkey >log.1.gz; mkdir old; cp live/a.test/privkey old");
  await sh(site, "chgrp 2000 old/privkey for-a-group/key.pem log.1.gz; chmod 640 old/privkey");
  await site.acmake("--batch");
  for (const path of ["for-a-group/key.pem", "log.1.gz", "old/privkey"]) expect(modeOf(site, path), path).toBe("600");

  site.write("conf/perm", "for-a-user 0644 0755\n");
  await site.acmake("--batch");
  expect(modeOf(site, "for-a-user/key.pem")).toBe("640");
});

test("keys/ and certs/ may be links to elsewhere, unless another user made them", async () => {
  const site = createSite(pebble);
  const [id] = await site.seed(["a.test"]);
  await sh(site, "mkdir ../safe; mv keys certs ../safe; ln -s ../safe/keys ../safe/certs .; chmod -R a+rX ../safe");
  site.hook("combine", 'cd "$ACME_STATE_DIR/live/a.test"; install -m 644 privkey combined.pem');
  await sh(site, "rm live/a.test");
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  const paths = ["keys", "live/a.test/privkey", `certs/${id}/combined.pem`];
  expect(paths.map((path) => modeOf(site, path))).toEqual(["700", "600", "600"]);

  await sh(site, `chown -h ${NOBODY} keys; echo 'keys 0644 0755' >conf/perm`);
  await site.acmake("--batch");
  expect(modeOf(site, "live/a.test/privkey")).toBe("600");
});

test("conf/perm reaches a key that a backup has a hard link to, if no user could have made that", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  await sh(site, `cp -al . ../backup; echo 'keys 0640 0750 root ${NOBODY}' >conf/perm`);
  const setting = site.write("../protected_hardlinks", "0\n");
  const mount = `mount --bind ${setting} /proc/sys/fs/protected_hardlinks && exec "$@"`;
  const wrapper = ["unshare", "-m", "sh", "-c", mount, "sh"];
  expect((await site.acmake("--batch", { wrapper })).stderr).toContain("privkey: it has another hard link");

  site.write(setting, "1\n");
  expect(await site.acmake("--batch", { wrapper })).toMatchObject(QUIET);
  expect(statSync(site.path("live/a.test/privkey"))).toMatchObject({ mode: 0o100640, gid: NOBODY });
});

test("a key is closed under any name and in any form, but for what was opened on purpose", async () => {
  const site = createSite(pebble);
  const [id] = await site.seed(["a.test"]);
  const key = createKey();
  const pem = keyPem(key);
  const haproxy = site.write(`certs/${id}/haproxy`, pem, 0o600);
  const cache = (): string => JSON.stringify(site.fingerprint(".acmake/cache"));
  for (let last = ""; last !== cache(); await site.acmake("--batch")) last = cache();

  chmodSync(haproxy, 0o644);
  const strays = Object.entries({
    "live.old/a.test/privkey": pem,
    "live/.old/privkey": pem,
    "desired/notes.bak": Buffer.from(`\ufeff${pem}`, "utf16le"),
    "tmp/.haproxy.1": pem,
    ".acmake/privkey": pem,
    "conf/key.der": key.export({ type: "pkcs8", format: "der" }),
    "conf/account.json": JSON.stringify(key.export({ format: "jwk" })),
    "quoted.json": JSON.stringify({ pem }),
  }).map(([path, data]) => site.write(path, data, 0o644));
  writeFileSync(Buffer.concat([Buffer.from(site.path("cl")), Buffer.of(0xe9)]), pem);
  site.write("README", "each file in keys/ begins with -----BEGIN EC PRIVATE KEY-----\n", 0o644);
  await sh(site, `tar -czf backup.tgz keys; install -m 640 -g ${NOBODY} ${haproxy} for-a-group.pem; mkfifo keys/pipe`);

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: expect.stringContaining("was narrowed") });
  for (const path of [haproxy, "backup.tgz", ...strays]) expect(modeOf(site, path), path).toBe("600");
  expect((await openKeys(site)).split("\n").sort()).toEqual(["", "./README", "./for-a-group.pem"]);

  site.write("conf/perm", `. 0644 0755\ncerts 0644 0755\nkeys 0640 0750 root ${NOBODY}\nquoted.json 0644 0755\n`);
  const copy = site.write(`certs/${id}/privkey.bak`, pem, 0o644);
  expect((await site.acmake("--batch")).stderr).toContain("privkey.bak: other users could read");
  const paths = [copy, "live.old/a.test/privkey", "live/a.test/privkey", "quoted.json"];
  expect(paths.map((path) => modeOf(site, path))).toEqual(["600", "600", "640", "644"]);
});

test("keys are closed even by a run that stops early", async () => {
  const stops: [damage: string, args: string][] = [
    ["mv live live.old; touch live", "--batch"],
    ["echo nonsense >conf/perm", "reconcile no-such-target"],
    ["mkdir -p .acmake/lock; echo 'keys 0640 0750' >conf/perm", "want b.test"],
  ];
  for (const [damage, args] of stops) {
    const site = createSite(pebble);
    await site.seed(["a.test"]);
    await sh(site, `cp -rL live copy; ${damage}; chmod -R a+rX .`);
    const { status, stderr } = await site.acmake(args);
    expect(status).not.toBe(0);
    expect(stderr).toContain("other users could read a private key");
    expect(await sh(site, "find . -type f -name privkey -perm /004")).toBe("");
  }
});

test("root changes no mode or owner by a path, nor through a hard link or a link that is put in its way", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  const { id, keyId } = site.live("a.test");
  site.write("conf/perm", `keys 0640 0750 ${NOBODY} ${NOBODY}\ncerts 0644 0755 ${NOBODY} ${NOBODY}\n`);
  const outside = `${site.root}/outside`;
  mkdirSync(outside, 0o700);
  linkSync(site.write(`${outside}/other`, "root's own", 0o600), site.path(`certs/${id}/hard`));
  symlinkSync(`${outside}/other`, site.path(`certs/${id}/soft`));
  site.write(`${outside}/privkey`, "root's own", 0o600);
  const untouched = site.fingerprint(outside);

  const trace = `${site.root}/trace`;
  const first = await site.acmake("--batch", { wrapper: `strace -f --seccomp-bpf -o ${trace} -e trace=/ch(mod|own)` });
  expect(first.stderr).toMatch(/hard: it has another hard link/);
  expect(new Set(site.read(trace).match(/\w*ch(mod|own)\w*/g))).toEqual(new Set(["fchmod", "fchown"]));

  // The run is stopped when it has looked at the key, and before it opens it.
  const key = site.path(`keys/${keyId}/privkey`);
  chmodSync(key, 0o600);
  const stop = `strace -D -o ${trace} -P ${key} -e trace=statx -e inject=statx:signal=STOP`;
  const second = site.start("--batch", { wrapper: stop });
  const stopped = (): number => site.read(trace).split("stopped by SIGSTOP").length - 1;
  let seen = 0;
  do {
    if (seen > 0) process.kill(second.pid, "SIGCONT");
    await second.until(() => stopped() > seen);
    seen++;
  } while (!site.read(trace).includes("AT_SYMLINK_NOFOLLOW"));
  renameSync(site.path(`keys/${keyId}`), site.path("keys/moved"));
  symlinkSync(outside, site.path(`keys/${keyId}`));
  const resume = setInterval(() => void second.kill("SIGCONT"), 20);
  const { stderr } = await second.done.finally(() => clearInterval(resume));
  expect(stderr).toMatch(/privkey: a directory above it was moved, or replaced by a symlink/);
  expect(site.fingerprint(outside)).toEqual(untouched);
});
