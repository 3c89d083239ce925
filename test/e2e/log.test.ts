import { mkdirSync, rmSync, statSync } from "node:fs";
import { expect, test } from "vitest";
import { before, createSite, NOBODY, problem, start, startDns, startPebble, startShim } from "../lab/index.ts";
import { documentOf } from "../lab/json.ts";

await startDns();
const pebble = await startPebble();

const QUIET = { status: 0, stdout: "", stderr: "" };
const HISTORY = ".acmake/history.jsonl";
const ON_UPDATE = '[ "$1" = live-updated ] || exit 42\n';

async function log(site, target = "") {
  const result = await site.acmake(`log --json ${target}`);
  expect(result).toMatchObject({ status: 0, stderr: "" });
  return documentOf("log", result).entries;
}

/** Without `resolved`, which follows the list of what needs attention. */
const types = (entries) => entries.flatMap(({ type }) => (type === "resolved" ? [] : type)).join(" ");

test("it tells what was obtained, linked, installed and revoked, and what failed; an idle run adds nothing", async () => {
  const shim = await startShim(pebble);
  const site = createSite(shim);
  await site.seed(["idle.test"]);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.exists(HISTORY)).toBe(false);
  expect(await site.acmake("log")).toMatchObject({ status: 0, stdout: "", stderr: "The log is empty.\n" });

  const [copy, hook] = [`${site.root}/copy.pem`, site.recordingHook().path];
  const install = [{ path: copy, contents: ["cert"] }];
  site.write("desired/shop", { satisfy: { names: ["a.test", "www.a.test"] }, install });
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  const { id } = site.live("a.test");
  shim.on("newOrder", problem(400, "rejectedIdentifier", { detail: "not today" }), { times: 1 });
  expect(await site.acmake("reconcile --force shop")).toMatchObject({ status: 1 });

  const written = site.fingerprint(HISTORY);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.fingerprint(HISTORY)).toEqual(written);

  const { stdout } = await site.acmake("log");
  expect(stdout.replace(/\d{4}-\d\d-\d\d \d\d:\d\d UTC/g, "TIME").split("\n")).toEqual([
    "TIME  desired/shop: obtained a certificate for a.test, www.a.test, valid until TIME",
    `    issued by ${shim.directory}, and stored in certs/${id}`,
    "    reason for the order: no certificate yet",
    "TIME  updated live/a.test, live/www.a.test",
    `TIME  ${copy}: installed`,
    `TIME  ${hook}: live-updated hook succeeded for a.test, www.a.test`,
    "",
    expect.stringMatching(/^TIME {2}error: desired\/shop: .*not today/),
    "    reason for the order: renewal was forced",
    expect.stringMatching(/^ {4}hint: /),
    "",
  ]);

  expect(await site.acmake("revoke a.test")).toMatchObject({ status: 0 });
  rmSync(site.path("desired/shop"));
  const entries = await log(site);
  expect(types(entries)).toBe("issued linked installed notified error info info issued linked installed notified");
  expect(entries[4]).toMatchObject({ code: "refused", target: "desired/shop", links: ["a.test", "www.a.test"] });
  expect(entries[5]).toMatchObject({ subject: `certs/${id}`, message: expect.stringMatching(/^revoked/) });
  for (const gone of ["shop", site.path("desired/shop"), "WWW.a.test."]) expect(await log(site, gone)).toEqual(entries);
  expect(await log(site, "idle.test")).toEqual([]);
  expect(await site.acmake("log shoq")).toMatchObject({ status: 1, stderr: expect.stringContaining("mean shop?") });
});

test("a hook that fails run after run has one entry, which only the owner can read", async () => {
  const site = createSite(pebble, { challenge: { env: { TOKEN: "dummy-secret-value" } } });
  await site.seed(["b.test"]);
  await site.seed(["a.test"], { live: false });
  const words = `printf 'nginx[%s]: \\033[2Jno such file\\n' $$ >&2; echo failed >/dev/stderr`;
  const hook = site.hook("reload", `${ON_UPDATE}[ ! -e ${site.root}/mended ] || exit 0\n${words}; exit 1`);
  for (const faketime of ["0h", "1h", "2h"]) await site.acmake("--batch", { faketime });
  site.write("../mended", "");
  expect(await site.acmake("--batch", { faketime: "3h" })).toMatchObject(QUIET);

  const holder = start(["flock", site.path(".acmake/lock"), "sh", "-c", "echo held; sleep 600"]);
  await holder.until(() => holder.stdout);
  const untouched = site.fingerprint(".");
  const entries = await log(site, "desired/a.test");
  expect(types(entries)).toBe("linked error notified");
  expect(entries[1]).toMatchObject({ subject: hook, code: "hook", links: ["a.test"], count: 3 });
  expect(await log(site, "b.test")).toEqual([]);
  expect((await log(site)).at(-1)).toMatchObject({ type: "resolved", subject: "hooks" });
  const { stdout } = await site.acmake("log a.test");
  expect(stdout).toMatch(
    /status 1\n {4}nginx\[\d+\]: \\u001b\[2Jno such file\n {4}failed\n.*the same in 2 later runs/s,
  );
  expect(site.fingerprint(".")).toEqual(untouched);

  expect(statSync(site.path(HISTORY)).mode & 0o777).toBe(0o600);
  expect(await site.acmake("log", { uid: NOBODY })).toMatchObject({
    status: 1,
    stdout: "",
    stderr: expect.stringMatching(/this user may not read the log.*hint: run as root/s),
  });
});

test("a trouble is not said to be over because its target no longer reads", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  site.write("desired/a.test", { verify: ["127.0.0.1:1"] });
  await site.acmake("--batch");
  site.write("desired/a.test", "satisfy: [");
  await site.acmake("--batch");
  expect((await log(site)).map(({ code }) => code)).toEqual(["not-served", "bad-input"]);
});

test("a run that is interrupted or killed leaves what it had done, and says so", async () => {
  const shim = await startShim(pebble);
  const site = createSite(shim);
  site.target("a.test");
  shim.on(
    "newOrder",
    before(() => running.kill("SIGTERM")),
    { times: 1 },
  );
  const running = site.start("--batch");
  await running.done;
  expect(await log(site, "a.test")).toMatchObject([{ code: "interrupted", message: "the run was interrupted" }]);

  site.hook("kills", `${ON_UPDATE}rm "$0"; kill -KILL $PPID`);
  expect(await site.acmake("--batch")).toMatchObject({ signal: "SIGKILL" });
  expect(types(await log(site))).toBe("error issued linked");
  for (const _ of ["first", "second"]) expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect((await log(site)).slice(3)).toMatchObject([{ message: expect.stringContaining("did not record its end") }]);
});

test("a history that is damaged or cannot be written is said once, and changes nothing else", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  site.recordingHook();
  async function expectWarning(words, options) {
    rmSync(site.path("live/a.test"));
    const { status, stderr } = await site.acmake("--batch", options);
    expect([status, site.live("a.test").names]).toEqual([0, ["a.test"]]);
    expect(stderr.match(/warning: .*/g) ?? []).toEqual(words ? [expect.stringContaining(`${HISTORY}: ${words}`)] : []);
  }

  mkdirSync(site.path(`${HISTORY}/within`), { recursive: true });
  await expectWarning("damaged: not a regular file");
  site.write(HISTORY, `${site.read(HISTORY).slice(0, -20)}\0\0\0\n{"at": 1e300}\n`);
  expect(await site.acmake("log")).toMatchObject({
    status: 0,
    stdout: expect.stringContaining("updated live/a.test"),
    stderr: expect.stringContaining("damaged: 2 lines are left out"),
  });
  await expectWarning("damaged: 2 lines");
  await expectWarning(undefined);
  expect(types(await log(site))).toBe("warning linked warning linked notified linked notified");

  // Nothing can be renamed over a mount point.
  const mounted = ["unshare", "-m", "sh", "-c", 'mount --bind "$0" "$0" && exec "$@"', site.path(HISTORY)];
  await expectWarning("this run may be missing from the log: cannot be written", { wrapper: mounted });
});
