import { cpSync, renameSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { expect, test } from "vitest";
import {
  createSite,
  listen,
  nextPort,
  type Running,
  request,
  run,
  stall,
  startDns,
  startPebble,
  startShim,
  waitFor,
  write,
} from "../lab/index.ts";

await startDns();
const pebble = await startPebble({ blocklist: ["blocked.test"], env: { PEBBLE_AUTHZREUSE: "0" } });

const DAEMON = "daemon --xlog.severity=info";
const runs = ({ stderr }: Running): number => stderr.split("sleeping until").length - 1;

/** Works through its cycles while the other tests wait for theirs. It needs none of their ports. */
const cycling = await startCycling();

async function startCycling(): Promise<Running> {
  const site = createSite(pebble);
  await site.seed(5);
  site.target("blocked.test");
  // Drives the cycles from inside, which is quicker than polling, and measures the heap after a collection.
  const driver = write(
    `${site.root}/driver.cjs`,
    `const write = process.stderr.write.bind(process.stderr);
    // Machine code, which V8 goes on adding for hours, would hide a small leak.
    require("v8").setFlagsFromString("--no-opt --no-maglev --no-sparkplug --no-flush-bytecode --no-lazy-feedback-allocation");
    let cycles = 0;
    process.stderr.write = (text) => {
      if (!text.includes("sleeping until")) return text.includes("Warning") ? write(text) : true;
      if (++cycles % 1000 === 100) {
        // Buffers are freed in the background, and the second collection waits for that.
        gc();
        gc();
        const { heapUsed, external } = process.memoryUsage();
        console.log(heapUsed, external, require("fs").readdirSync("/proc/self/fd").length);
      }
      // Now and then a failed order, so that the network code takes part.
      if (cycles % 50 === 10) require("fs").rmSync("${site.path(".acmake/failures.json")}");
      if (cycles < 1100) process.kill(process.pid, "SIGHUP");
    };`,
  );
  return site.start(DAEMON, { env: { NODE_OPTIONS: `--expose-gc --require ${driver}` } });
}

test("it follows desired/ and conf/, reruns on SIGHUP, leaves the lock free and stops cleanly", async () => {
  const site = createSite();
  rmSync(site.state, { recursive: true });
  const hook = site.recordingHook();
  const daemon = site.start(DAEMON);
  await daemon.until(() => runs(daemon) === 1);
  expect(await run(["flock", "-n", site.path(".acmake/lock"), "true"])).toMatchObject({ status: 0 });

  const request = { provider: pebble.directory, account: { "agree-terms": true } };
  site.write("conf/target", { request });
  site.target("a.test");
  await daemon.until(() => hook.calls("live-updated").length === 1);

  site.write("conf/target", { request, satisfy: { key: { type: "rsa" } } });
  await daemon.until(() => hook.calls("live-updated").length === 2);
  expect(site.read("live/a.test/privkey")).toContain("RSA PRIVATE KEY");

  // As configuration management does it; the new directory must be watched too.
  cpSync(site.path("desired"), `${site.root}/next`, { recursive: true });
  write(`${site.root}/next/b.test`, "");
  renameSync(site.path("desired"), `${site.root}/previous`);
  renameSync(`${site.root}/next`, site.path("desired"));
  await daemon.until(() => site.exists("live/b.test"));
  site.target("c.test");
  await daemon.until(() => hook.calls("live-updated").length === 4);

  rmSync(site.path("live/a.test"));
  process.kill(daemon.pid, "SIGHUP");
  await daemon.until(() => site.exists("live/a.test"));

  // As in a container, no scheduler knows of it.
  expect((await site.acmake("check c.test")).stdout).toMatch(/^ {2}ok +timer: the daemon last ran at /m);
  expect(await site.acmake("want d.test")).toMatchObject({ status: 0, stdout: expect.not.stringContaining("no job") });

  expect(await daemon.kill("SIGTERM")).toMatchObject({ status: 0, stdout: "" });
  expect(daemon.stderr).toContain("desired/c.test: obtained a certificate for c.test");
});

test("it wakes by itself when a certificate falls due", async () => {
  const site = createSite(pebble);
  const [old] = await site.seed(["a.test"], { notBefore: "-60d", notAfter: 30 * 86_400 + 3 });
  const daemon = site.start("daemon");
  await daemon.until(() => daemon.stderr.includes("obtained a certificate for a.test"));
  await daemon.until(() => site.read("live/a.test/url") !== site.read(`certs/${old}/url`));
});

test("it outlives failures and keeps to back-off, and serves metrics and health", async () => {
  const site = createSite(pebble);
  site.target("a.test");
  site.target("blocked.test");
  const origin = `127.0.0.1:${nextPort()}`;
  const get = (path: string) => request(`http://${origin}${path}`);
  const daemon = site.start(`${DAEMON} --metrics-bind ${origin}`);
  const rerun = async (): Promise<void> => {
    const before = runs(daemon);
    process.kill(daemon.pid, "SIGHUP");
    await daemon.until(() => runs(daemon) > before);
  };
  await daemon.until(() => runs(daemon) > 0);
  await rerun();

  const { body } = await get("/metrics");
  expect(body).toContain('acmake_target_failures{target="desired/blocked.test",name="blocked.test"} 1\n');
  expect(body).toContain('acmake_targets{state="ok"} 1\n');
  expect(await run("promtool check metrics", { input: body })).toMatchObject({ status: 0 });
  expect(await get("/healthz")).toMatchObject({ status: 200, body: "ok\n" });
  expect(await get("/keys")).toMatchObject({ status: 404 });

  site.write(".acmake/version", "99\n");
  await rerun();
  expect(await get("/healthz")).toMatchObject({ status: 503, body: expect.stringContaining("newer acmake") });
  await waitFor(async () => (await get("/metrics")).status === 503);
  site.write(".acmake/version", "1\n");
  await rerun();
  expect(await get("/healthz")).toMatchObject({ status: 200 });
  expect(await daemon.kill("SIGINT")).toMatchObject({ status: 0 });
});

test("SIGTERM during an order removes its challenges; only the daemon calls that a success", async () => {
  const shim = await startShim(pebble);
  const rule = shim.on("challenge", stall);
  for (const [command, ending] of [
    ["daemon", { status: 0, stderr: expect.stringMatching(/^acmake: starting on \S+\n$/) }],
    ["reconcile --batch", { status: 1, stderr: "acmake: interrupted\n" }],
  ] as const) {
    const site = createSite(shim);
    site.target("a.test", undefined, { challenge: { "webroot-paths": [`${site.root}/www`] } });
    const hits = rule.hits;
    const running = site.start(command);
    await running.until(() => rule.hits > hits);
    expect(site.list(`${site.root}/www`)).toHaveLength(1);
    expect(await running.kill("SIGTERM")).toMatchObject(ending);
    expect(site.list(`${site.root}/www`)).toEqual([]);
  }
});

test("it refuses to start on a bad address, a busy port or a state directory that it cannot make", async () => {
  const site = createSite(pebble);
  const { port } = await listen(createServer());
  const refuses = async (args: string, status: number, cause: string) =>
    expect(await site.acmake(`daemon ${args}`)).toMatchObject({ status, stderr: expect.stringContaining(cause) });
  await refuses("--metrics-bind localhost", 2, "--metrics-bind takes");
  await refuses(`--metrics-bind 127.0.0.1:${port}`, 1, "the port is in use");
  await refuses(`--metrics-bind 127.0.0.1:${nextPort()} --state ${site.path("conf/target")}/x`, 1, "conf/target/x");
});

test("its memory and descriptors stay flat over 1,000 cycles", async () => {
  await waitFor(() => cycling.stdout.split("\n").length > 2, "5m");

  const samples = cycling.stdout
    .trim()
    .split("\n")
    .map((line) => line.split(" ").map(Number));
  const [[heap, buffers, descriptors], [heapAfter, buffersAfter, descriptorsAfter]] = samples;
  expect(heapAfter - heap).toBeLessThan(200_000);
  // Under Node 24 these rise by 64 KiB a few times, and then level off.
  expect(buffersAfter - buffers).toBeLessThan(600_000);
  expect(descriptorsAfter).toBeLessThanOrEqual(descriptors);
  expect(cycling.stderr).toBe("");
}, 330_000);
