import { chmodSync, existsSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import {
  createSite,
  NOBODY,
  rewrite,
  run,
  scratch,
  startDns,
  startPebble,
  startShim,
  waitFor,
  write,
} from "../lab/index.ts";

const dns = await startDns();
const pebble = await startPebble({ env: { PEBBLE_AUTHZREUSE: "0", PEBBLE_WFE_NONCEREJECT: "0" } });

async function seededSite() {
  const site = createSite(pebble, { challenge: { types: ["http-01"] } });
  await site.seed(["a.test"]);
  return site;
}

const isRunning = (pidFile) => existsSync(`/proc/${readFileSync(pidFile, "utf8").trim()}`);

// Given the choice, acmetool does not always take the same type of challenge.
const shim = await startShim(pebble);
const isOffered = (wildcard) => (challenge) => challenge.type === (wildcard ? "dns-01" : "http-01");
shim.on(
  "authorization",
  rewrite((body) => ({ ...body, challenges: body.challenges.filter(isOffered(body.wildcard)) })),
);

async function callsFrom(client) {
  const site = createSite();
  site.write("conf/target", { request: { provider: shim.directory, challenge: { env: { ZONE: "lab" } } } });
  site.write("conf/responses", { "acme-agreement:data:text/plain,Do%20what%20thou%20wilt": true });
  const log = write(`${site.root}/log`, "");
  site.hook("environment", `echo "$1 $PWD $ACME_STATE_DIR $ZONE" >>${log}; exit 42`);
  const recorder = site.dnsHook(dns);
  site.target("shop", ["plain.test", "*.wild.test"]);
  expect(await site[client]()).toMatchObject({ status: 0 });
  expect(await site[client]("test-notify plain.test other.test")).toMatchObject({ status: 0 });
  // The order of the authorizations, and of the names on stdin, is not fixed.
  const shape = (lines) =>
    lines.map((line) => line.replaceAll(site.state, "STATE").replace(/[\w-]{43}/g, "TOKEN")).sort();
  const calls = recorder.calls().map((call) => JSON.stringify({ ...call, stdin: call.stdin.split(/(?<=\n)/).sort() }));
  return { calls: shape(calls), environment: shape(site.read(log).split("\n")) };
}

// acmetool sleeps between polls. It does that beside the tests that order nothing, and so leave it port 80.
const fromAcmetool = callsFrom("acmetool");

test("the three standard directories are merged by name, and the first hides the others", async () => {
  const site = await seededSite();
  const log = write(`${site.root}/log`, "");
  const add = (path) => site.hook(path, `echo ${path} >>${log}`);
  const running = ["/usr/lib/acme/hooks/10", "/etc/acme/hooks/20", "/usr/libexec/acme/hooks/30"].map(add);
  for (const path of ["/usr/libexec/acme/hooks/20", "/usr/lib/acme/hooks/30", "/etc/acme/hooks/.hidden"]) add(path);
  chmodSync(add("/etc/acme/hooks/README"), 0o644);
  mkdirSync("/etc/acme/hooks/directory");

  const result = await site.acmake("test-notify", { env: { ACME_HOOKS_DIR: undefined } });
  expect(result).toMatchObject({ status: 0, stderr: expect.stringMatching(/^.*README: not executable.*\n.*\n$/) });
  expect(site.read(log).trim().split("\n")).toEqual(running);
  expect(result.stdout).toBe(running.map((path) => `${path}: handled the event\n`).join(""));
});

test("a hook that is unsafe or broken is named, and the others still run", async () => {
  const site = await seededSite();
  const open = scratch("open");
  const refused = [site.recordingHook("a-writable"), site.recordingHook(`${open}/inside`)];
  chmodSync(refused[0].path, 0o757);
  chmodSync(open, 0o777);
  symlinkSync("/nowhere", `${site.hooks}/b-dangling`);
  write(`${site.hooks}/c-crlf`, "#!/bin/sh\r\nexit 0\r\n", 0o755);
  site.hook("d-fails", "echo reloading; echo 'nginx: no such file' >/dev/stderr; exit 3");
  site.hook("e-crashes", "kill -SEGV $$");
  const last = site.recordingHook("z");

  const { status, stderr } = await site.acmake(`test-notify A.test. a.test:rsa --hooks ${site.hooks} --hooks ${open}`);
  expect(status).toBe(1);
  expect(stderr).toContain("a-writable: everyone can write to this hook");
  expect(stderr).toContain(`${open}: everyone can write to this directory`);
  expect(stderr).toContain("b-dangling: this hook is a link that leads nowhere");
  expect(stderr).toMatch(/c-crlf: live-updated hook failed: cannot be run: .*interpreter/);
  expect(stderr).toContain("d-fails: live-updated hook exited with status 3\n  reloading\n  nginx: no such file\n");
  expect(stderr).toContain("e-crashes: live-updated hook was killed by SIGSEGV");
  expect(stderr).toContain("live/ has no a.test:rsa");
  expect(refused.flatMap((hook) => hook.calls())).toEqual([]);
  expect(last.calls()).toEqual([{ event: "live-updated", args: [], stdin: "a.test\na.test:rsa\n" }]);

  expect(await site.acmake("test-notify ../keys")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("not a valid"),
  });
  expect(last.calls()).toHaveLength(1);
});

test("hooks may flood, ignore their input, use /dev/stdin or leave a daemon, even with no environment", async () => {
  const site = await seededSite();
  const names = Array.from({ length: 3000 }, (_, number) => `a-name-that-fills-a-pipe-${number}.test`);
  site.hook(
    "daemon",
    `(while echo tick; do sleep 0.05; touch ${site.root}/alive; done) &\necho $! >${site.root}/daemon`,
  );
  site.hook("flood", "yes 'a line of noise' | head -c 40000000; echo; echo the end");
  site.hook("reader", "wc -l </dev/stdin; command -v nginx");

  const env = { PATH: undefined, HOME: undefined, TMPDIR: "/nowhere", LANG: undefined };
  const { status, stderr } = await site.acmake(["test-notify", "--batch", ...names], { env });
  expect(status).toBe(0);
  expect(stderr.length).toBeLessThan(3000);
  expect(stderr).toContain("  the end\n");
  expect(stderr).toContain("  3000\n  /usr/sbin/nginx\n");
  await run(`rm -f ${site.root}/alive`);
  await waitFor(() => existsSync(`${site.root}/alive`));
  process.kill(Number(site.read(`${site.root}/daemon`)));
});

test("all that a failing hook wrote is shown, however it opened its streams", async () => {
  const site = await seededSite();
  const asNobody = `setpriv --reuid ${NOBODY} --regid ${NOBODY} --clear-groups sh -c`;
  const ways = [
    "echo cause >&2",
    "echo truncating >/dev/stderr",
    "echo appending >>/dev/stderr",
    "echo proc >/proc/self/fd/2",
    "echo tee | tee /dev/stderr >/dev/null",
    "sh -c 'echo child >/dev/stderr'",
    `${asNobody} 'echo "nobody got $(cat /dev/stdin)" >/dev/stderr'`,
  ];
  site.hook("a-mixed", `echo out; echo more >/dev/stdout\n${ways.join("\n")}\necho plain >&2; exit 1`);
  site.hook("b-long", "seq 400; exit 1");
  site.hook("c-late", "(while kill -0 $$ 2>/dev/null; do :; done; echo late >/dev/stderr) & exit 1");
  site.hook("d-flood", "echo the cause; yes noise | head -c 30000000; echo the end; exit 1");

  const { stderr } = await site.acmake("test-notify");
  const [mixed, long, late, flood] = stderr
    .split(/^acmake: .*\n/m)
    .slice(1)
    .map((block) => block.match(/(?<=^ {2})(?!hint: ).*/gm));
  expect(mixed.join()).toBe("out,more,cause,truncating,appending,proc,tee,child,nobody got a.test,plain");
  expect(long).toEqual(Array.from({ length: 400 }, (_, line) => `${line + 1}`));
  expect(late).toEqual(["late"]);
  const noise = Array(249).fill("noise");
  expect(flood).toEqual(["the cause", ...noise, "[… 29 MiB left out …]", ...noise, "the end"]);
});

test("without mkfifo, hooks still run and their words are shown", async () => {
  const site = await seededSite();
  const broken = scratch("bin");
  write(`${broken}/mkfifo`, "#!/bin/sh\nexit 127\n", 0o755);
  const emptied = "while [ $(stat -Lc %s /proc/$$/fd/1) -gt 8388608 ]; do sleep 0.02; done";
  site.hook(
    "fails",
    `[ -f /dev/stdout ] && echo file; yes | head -c 30000000; ${emptied}; cat; echo cause >&2; exit 1`,
  );

  const { stderr } = await site.acmake("test-notify", { env: { PATH: broken } });
  expect(stderr).toMatch(/status 1\n {2}file\n.* MiB left out .*\n {2}a\.test\n {2}cause\n/s);
});

test("a hook goes on to its end after acmake is killed, however much it writes", async () => {
  const site = await seededSite();
  site.hook("kills", `kill -KILL $PPID; seq 100000 && seq 100000 >/dev/stderr && touch ${site.root}/finished`);
  expect(await site.acmake("test-notify")).toMatchObject({ signal: "SIGKILL" });
  await waitFor(() => site.exists("../finished"));
  // Nothing stays behind to read what no longer comes.
  await waitFor(async () => (await run("pgrep -x cat -r S")).stdout === "");
});

test("the timeout ends a hook's whole process group, even one that ignores SIGTERM", async () => {
  const site = await seededSite();
  site.hook(
    "hangs",
    `trap '' TERM\nsleep 600 &\necho $! >${site.root}/child\necho waiting\necho for ever >/dev/stdout\nwait`,
  );

  const { status, stderr } = await site.acmake("test-notify --hook-timeout 1s");
  expect(status).toBe(1);
  expect(stderr).toMatch(
    /hangs: live-updated hook did not finish within 1 second\n {2}waiting\n {2}for ever\n.*--hook-timeout/,
  );
  await waitFor(() => !isRunning(`${site.root}/child`));
});

test("a setuid script of root's is run through sudo for another user", async () => {
  const site = await seededSite();
  const path = site.hook("privileged", 'echo "user $(id -u) got $(cat)"; echo done >/dev/stdout');
  chmodSync(path, 0o4755);
  site.hook("plain", 'echo "plain user $(id -u)"');

  const refused = await site.acmake("test-notify", { uid: NOBODY });
  expect(refused.status).toBe(1);
  expect(refused.stderr).toMatch(/privileged: live-updated hook exited.*sudoers/s);
  expect((await site.acmake("check", { uid: NOBODY })).stdout).toContain("sudo does not allow it");

  write("/etc/sudoers.d/acmake", `nobody ALL=(root) NOPASSWD: ${path}\n`, 0o440);
  const allowed = await site.acmake("test-notify", { uid: NOBODY });
  expect(allowed.status).toBe(0);
  expect(allowed.stderr).toContain("user 0 got a.test\n  done\n");
  expect(allowed.stderr).toContain(`plain user ${NOBODY}`);
});

test("hooks get the same calls as from acmetool", async () => {
  const [theirs, ours] = [await fromAcmetool, await callsFrom("acmake")];
  // acmetool has an argument for "wildcard", but 0.2.2 always leaves it empty.
  const calls = theirs.calls.map((call) =>
    call.replace('"wild.test","shop","TOKEN",""', '"wild.test","shop","TOKEN","wildcard"'),
  );
  expect(ours).toEqual({ ...theirs, calls });
  expect(ours.calls).toHaveLength(6);
});

test("challenge hooks run one at a time unless parallel-hooks is set, and env stays out of the log", async () => {
  const site = createSite(pebble, { challenge: { env: { API_KEY: "hunter2-secret" } } });
  const alone = `mkdir ${site.root}/turn || echo overlap; sleep 0.05; rmdir ${site.root}/turn`;
  site.hook("serial", `case $1 in challenge-http-*) ${alone}; echo "key $API_KEY" ;; *) exit 42 ;; esac`);
  site.target("one", ["a.test", "b.test"]);
  site.target("two", ["c.test", "d.test"]);
  const serial = await site.acmake("--batch");
  expect(serial.status).toBe(0);
  expect(serial.stderr).toContain("key [redacted]");
  expect(serial.stderr).not.toMatch(/overlap|hunter2/);

  // Each call ends only once the other has begun.
  const meet = `touch ${site.root}/"$2"; until [ -e ${site.root}/e.test ] && [ -e ${site.root}/f.test ]; do sleep 0.02; done`;
  site.hook("serial", `[ "$1" = challenge-http-start ] || exit 42\n${meet}`);
  site.target("three", ["e.test", "f.test"], { challenge: { "parallel-hooks": true } });
  expect(await site.acmake("--batch --hook-timeout 20s")).toMatchObject({ status: 0, stderr: "" });
});

test("a hook that fails every challenge event warns, costs no certificate, and is not called again", async () => {
  const site = createSite(pebble);
  const recorder = site.recordingHook("old", '[ "$1" = live-updated ]');
  site.target("a.test");

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(0);
  expect(stderr).toMatch(/warning: .*old: challenge-http-start hook exited with status 1/);
  const calls = recorder.calls();
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(recorder.calls()).toEqual(calls);
});
