import { chmodSync, lstatSync, mkdirSync, readFileSync, rmSync, statSync, symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import { createSite, fingerprint, NOBODY, run, startDns, startPebble, write } from "../lab/index.ts";

await startDns();
const pebble = await startPebble();
const QUIET = { status: 0, stdout: "", stderr: "" };
const read = (path) => readFileSync(path, "utf8");
const access = (path) => ({ mode: statSync(path).mode & 0o777, uid: statSync(path).uid, gid: statSync(path).gid });
const installing = (site, name, ...install) => site.write(`desired/${name}`, { satisfy: { names: [name] }, install });

test("one daemon gets one key, in place before the hooks hear of it", async () => {
  const site = createSite(pebble);
  const [pem, chain] = [`${site.root}/mail/tls.pem`, `${site.root}/mail/chain.pem`];
  const secret = { path: pem, contents: ["privkey", "fullchain"], owner: "root", group: "nogroup", mode: "0640" };
  installing(site, "mail.test", secret, { path: chain, contents: ["chain"], owner: "nobody" });
  site.target("other.test");
  site.hook("copy", `[ "$1" = live-updated ] || exit 42; cp ${pem} ${site.root}/seen`);
  const trace = `${site.root}/trace`;

  for (const args of ["--batch", "reconcile --batch --force mail.test"]) {
    const strace = `strace -fy --seccomp-bpf -o ${trace} -e trace=openat,fchown,fchmod,write,pwrite64`;
    const wrapper = ["sh", "-c", `umask 077 && exec ${strace} "$@"`, "sh"];
    expect(await site.acmake(args, { wrapper })).toMatchObject(QUIET);
    expect(read(pem)).toBe(site.read("live/mail.test/privkey") + site.read("live/mail.test/fullchain"));
    expect(read(`${site.root}/seen`)).toBe(read(pem));
    const calls = read(trace)
      .split("\n")
      .filter((line) => /^\d+ +\w+\(.*\/\.tls\.pem\./.test(line));
    expect(calls.map((line) => /(\w+)\(/.exec(line)[1])).toEqual(["openat", "fchown", "fchmod", "pwrite64"]);
    expect(calls[0]).toMatch(/O_EXCL.*0600/);
  }
  expect(access(pem)).toEqual({ mode: 0o640, uid: 0, gid: NOBODY });
  expect(access(chain)).toEqual({ mode: 0o644, uid: NOBODY, gid: 0 });
  expect(await run(["cat", pem], { uid: NOBODY })).toMatchObject({ status: 0 });
  expect(await run(["cat", site.path("live/other.test/privkey")], { uid: NOBODY })).toMatchObject({ status: 1 });
});

test("a copy that is missing or stale is restored and announced; a current one is left alone", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  const path = `${site.root}/key.pem`;
  installing(site, "a.test", { path, contents: ["privkey"] });
  const hook = site.recordingHook();

  const harms = [
    () => {},
    () => rmSync(path),
    () => write(path, read(path).replace("KEY", "key")),
    () => chmodSync(path, 0o644),
  ];
  for (const harm of harms) {
    harm();
    expect(JSON.parse((await site.acmake("plan --json")).stdout).targets[0].actions).toEqual(["install"]);
    expect(await site.acmake("--batch")).toMatchObject(QUIET);
    expect(read(path)).toBe(site.read("live/a.test/privkey"));
    expect(access(path).mode).toBe(0o600);
  }
  const before = fingerprint(path);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(fingerprint(path)).toEqual(before);
  expect(hook.calls().map(({ stdin }) => stdin)).toEqual(harms.map(() => "a.test\n"));
});

test("a shadowed target's copy follows a renewal of the other target alone, and looks current to any user", async () => {
  const site = createSite(pebble);
  const path = `${site.root}/cert.pem`;
  await site.seed([["a.test", "b.test"]]);
  installing(site, "b.test", { path, contents: ["cert"] });
  site.hook("copy", `[ "$1" = live-updated ] || exit 42; cp ${path} ${site.root}/seen`);

  const { stdout } = await site.acmake("plan --force desired/a.test");
  expect(stdout).toMatch(new RegExp(`^install +desired/b.test: shadowed .*\\n +writes ${path}$`, "m"));
  expect(await site.acmake("reconcile --batch --force desired/a.test")).toMatchObject(QUIET);
  expect(site.read("../seen")).toBe(site.read("live/b.test/cert"));
  expect((await site.acmake("plan", { uid: NOBODY })).stdout).not.toContain(path);
});

test("nothing is written through a symlink, and a bad entry stops no other", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test", "b.test"]);
  const at = (name) => `${site.root}/${name}`;
  write(at("victim"), "untouched");
  mkdirSync(at("elsewhere"));
  symlinkSync(at("victim"), at("link.pem"));
  symlinkSync(at("elsewhere"), at("linked"));
  const key = (name, more) => ({ path: at(name), contents: ["privkey"], ...more });
  installing(site, "a.test", key("linked/new/key.pem"), key("lost.pem", { owner: "no-such-user" }), key("link.pem"));
  installing(site, "b.test", key("link.pem"), key("elsewhere"), key("state/live/a.test"), key("b.pem"));

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr).toContain(`leads through a symlink to ${at("elsewhere")}`);
  expect(stderr).toContain('there is no user "no-such-user"');
  expect(stderr).toContain("desired/a.test has taken this path");
  expect(stderr).toContain(`${at("elsewhere")}: not a regular file`);
  expect(stderr).toMatch(/live\/a\.test: .*inside the state directory/);
  expect(site.live("a.test").names).toEqual(["a.test"]);
  expect(read(at("victim"))).toBe("untouched");
  expect(site.list(at("elsewhere"))).toEqual([]);
  expect(lstatSync(at("link.pem")).isFile()).toBe(true);
  expect(read(at("link.pem"))).toBe(site.read("live/a.test/privkey"));
  expect(read(at("b.pem"))).toBe(site.read("live/b.test/privkey"));
});

test("a key and a certificate in separate copies are replaced together or not at all", async () => {
  const site = createSite(pebble);
  const at = (name) => `${site.root}/${name}`;
  const copy = (name, ...contents) => ({ path: at(name), contents });
  const pair = (name, more) => [copy(`${name}.crt`, "fullchain"), { ...copy(`${name}/key`, "privkey"), ...more }];
  const names = ["disk", "mount", "owner", "good"];
  await site.seed([...names, "certs"].map((name) => `${name}.test`));
  for (const name of names) for (const { path } of pair(name)) write(path, "old");
  installing(site, "disk.test", ...pair("disk"), copy("both.pem", "privkey", "cert"));
  installing(site, "mount.test", ...pair("mount"));
  installing(site, "owner.test", ...pair("owner", { owner: "no-such-user" }));
  installing(site, "good.test", ...pair("good"));
  installing(site, "certs.test", copy("disk/cert", "cert"), copy("certs.crt", "cert"));
  const mounts = `mount -o bind,ro ${at("disk")} ${at("disk")} && mount --bind ${at("mount/key")} ${at("mount/key")}`;

  const wrapper = ["unshare", "--mount", "sh", "-c", `${mounts} && exec "$@"`, "sh"];
  const { status, stderr } = await site.acmake("--batch", { wrapper });
  expect(status).toBe(1);
  expect(names.filter((name) => read(at(`${name}.crt`)) !== "old")).toEqual(["good"]);
  expect(stderr).toContain(`${at("disk.crt")}: held back, as it must match ${at("disk/key")}`);
  expect(read(at("both.pem"))).toContain(site.read("live/disk.test/cert"));
  expect(read(at("certs.crt"))).toBe(site.read("live/certs.test/cert"));

  installing(site, "owner.test", ...pair("owner"));
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  for (const name of names) {
    expect(read(at(`${name}.crt`))).toBe(site.read(`live/${name}.test/fullchain`));
    expect(read(at(`${name}/key`))).toBe(site.read(`live/${name}.test/privkey`));
  }
  expect(await run(["find", site.root, "-name", "*.tmp"])).toMatchObject(QUIET);
});
