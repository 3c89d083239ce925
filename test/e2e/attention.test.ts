// Whatever is wrong, the exit status, `status --check` and the metrics tell the same story.
import { mkdirSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { reconcile } from "../../src/run/reconcile.ts";
import { cleanUp, createSite, NOBODY, run, type Site, startDns, startPebble } from "../lab/index.ts";
import { documentOf } from "../lab/json.ts";

await startDns();
const pebble = await startPebble({ blocklist: ["blocked.test"] });

/** Runs as a timer would, checks that every reader agrees, and gives the list. */
async function agreedList(site: Site) {
  const ran = await site.acmake("--batch");
  const [checked, metrics] = await Promise.all([
    site.acmake("status --check --json"),
    site.acmake("status --prometheus"),
  ]);
  const { attention } = documentOf("status", checked);
  const counted = [...metrics.stdout.matchAll(/^acmake_attention\{kind="(\w+)",severity="(\w+)"\} (\d+)$/gm)].flatMap(
    ([, kind, severity, count]) => Array(Number(count)).fill(`${kind} ${severity}`),
  );
  const listed = attention.map(({ kind, severity }) => `${kind} ${severity}`).sort();
  expect(counted.sort()).toEqual(listed);
  expect(ran.status).toBe(Number(attention.some(({ severity }) => severity === "error")));
  expect(ran.stderr === "").toBe(attention.length === 0);
  expect(checked.status).toBe(Number(attention.length > 0));
  return { listed, words: JSON.stringify(attention) };
}

async function mountOver(path: string, ...how: string[]): Promise<() => Promise<unknown>> {
  expect(await run(["mount", ...how, path])).toMatchObject({ status: 0 });
  const unmount = () => run(["umount", path]);
  cleanUp(unmount);
  return unmount;
}

/** Each makes a fault, and gives what mends it. */
const FAULTS: Record<string, [listed: string[], cause: RegExp, make: (site: Site) => Promise<() => unknown>]> = {
  "a target that does not read": [
    ["settings error"],
    /not valid YAML/,
    async (site) => {
      const path = site.write("desired/broken", "satisfy: [");
      return () => rmSync(path);
    },
  ],
  "an order that is refused": [
    ["renewal error"],
    /rejectedIdentifier/,
    async (site) => {
      const path = site.target("blocked.test");
      return () => rmSync(path);
    },
  ],
  "a hook that fails": [
    ["hooks error"],
    /reload: live-updated hook exited with status 3/,
    async (site) => {
      rmSync(site.path("live/a.test"));
      site.hook("reload", '[ "$1" = live-updated ] || exit 42; exit 3');
      return () => site.hook("reload", "exit 0");
    },
  ],
  "a copy that cannot be written": [
    ["files error"],
    /read-only file system/,
    async (site) => {
      mkdirSync(`${site.root}/copies`);
      site.write("desired/a.test", { install: [{ path: `${site.root}/copies/cert.pem`, contents: ["cert"] }] });
      return mountOver(`${site.root}/copies`, "-t", "tmpfs", "-o", "ro", "tmpfs");
    },
  ],
  "a link that cannot be written": [
    ["files error"],
    /live is on a mount of its own/,
    (site) => mountOver(site.path("live"), "-t", "tmpfs", "-o", "mode=755", "tmpfs"),
  ],
  "an error that leaves no other trace": [
    ["run error"],
    /resource busy/,
    async (site) => {
      // The entry is due to be pruned, and a mount point cannot be replaced.
      const path = site.write(".acmake/advice.json", JSON.stringify({ gone: { checkedAt: 0, nextCheck: 0 } }));
      return mountOver(path, "--bind", path);
    },
  ],
};

test.for(Object.entries(FAULTS))("%s is on the list with its cause, until it is mended", async ([, fault]) => {
  const [listed, cause, make] = fault;
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  const mend = await make(site);
  const trouble = { listed, words: expect.stringMatching(cause) };
  expect(await agreedList(site)).toEqual(trouble);
  expect(await agreedList(site)).toEqual(trouble);
  await mend();
  expect(await agreedList(site)).toMatchObject({ listed: [] });
});

test("what a failing hook printed is not left where others can read it", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"], { live: false });
  site.hook("reload", "echo token=hunter2; exit 1");
  expect((await site.acmake("--batch")).stderr).toContain("hunter2");
  expect(await run(["grep", "-rl", "hunter2", site.state], { uid: NOBODY })).toMatchObject({ stdout: "" });
  expect((await site.acmake("status", { uid: NOBODY })).stdout).toContain("exited with status 1");
});

test("a forced renewal that fails is an error of that command, and nothing that needs attention", async () => {
  const site = createSite(pebble);
  await site.seed(["blocked.test"]);
  expect(await site.acmake("reconcile --force blocked.test")).toMatchObject({ status: 1 });
  expect(await site.acmake("status --check")).toMatchObject({ status: 0 });
  expect(await agreedList(site)).toMatchObject({ listed: [] });
});

test("a target whose wait for the CA ends while the run is busy with others stays on the list", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"], { live: false });
  site.target("new.test");
  let now = Date.now();
  const [provider, until] = [pebble.directory, now + 60_000];
  const limit = { provider, binds: "ca", at: now, until, error: { code: "rate-limited", message: "slow down" } };
  site.write(".acmake/limits.json", JSON.stringify({ [`${provider} ca`]: limit }));
  const report = ({ type }) => {
    if (type === "linked") now = until + 1;
  };
  const { errors, attention } = await reconcile(
    { stateDir: site.state, hookDirs: [site.hooks], batch: true },
    { now: () => now, report, signal: new AbortController().signal },
  );
  const waiting = [{ subject: "desired/new.test", code: "rate-limited", retryAt: until }];
  expect([errors, attention]).toMatchObject([waiting, waiting]);
});
