import { chmodSync, mkdirSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { createSite, startDns, startPebble, stateId } from "../lab/index.ts";
import { byFile, documentOf } from "../lab/json.ts";

await startDns();
const pebble = await startPebble({ blocklist: ["blocked.test"] });

const DUE = { notBefore: "-80d", notAfter: "10d" };

test("plan foresees each link, copy, notification and local error of the reconcile that follows", async () => {
  const site = createSite(pebble);
  const hook = site.recordingHook();
  const copy = (name, more = {}) => ({
    install: [{ path: `${site.root}/copies/${name}`, contents: ["cert"], ...more }],
  });
  const [cut] = await site.seed(["cut.test", "ok.test", "unlinked.test", "copied.test", "dir.test", "owner.test"]);
  await site.seed(["due.test", ["pair.test", "www.pair.test"]], DUE);
  await site.seed(["expired.test"], { notBefore: "-91d", notAfter: "-1d" });
  await site.seed(["www.pair.test"], { notBefore: "-40d", notAfter: "50d" });
  // It owns its link and is not due, yet the new certificate of pair.test will be better.
  site.write("desired/www.pair.test", { priority: 1, ...copy("www.pair.test") });
  site.write("desired/shadow", { satisfy: { names: ["pair.test"] }, ...copy("shadow") });
  site.write("desired/missing.test", { request: { placeholder: true }, ...copy("missing.test") });
  for (const name of ["due.test", "unlinked.test", "copied.test"]) site.write(`desired/${name}`, copy(name));
  site.write(`${site.root}/copies/due.test`, site.read("live/due.test/cert"), 0o644);
  site.write("desired/owner.test", copy("owner.test", { owner: "no-such-user" }));
  site.write("desired/pinned.test", { request: { key: { id: stateId("absent") } } });
  site.write("desired/broken", "satisfy: [");
  site.write(`certs/${cut}/fullchain`, "");
  for (const name of ["unlinked.test", "dir.test"]) rmSync(site.path(`live/${name}`));
  mkdirSync(site.path("live/dir.test"));

  const planned = await site.acmake("plan --json");
  const plan = documentOf("plan", planned);
  expect(planned).toMatchObject({ status: 1, stderr: expect.stringContaining("desired/broken:1") });
  expect(byFile("actions", plan)).toEqual({
    broken: [],
    "ok.test": [],
    "dir.test": [],
    "owner.test": [],
    "cut.test": ["repair"],
    "copied.test": ["install"],
    "expired.test": ["order"],
    "pair.test": ["order"],
    "pinned.test": [],
    "due.test": ["order", "install"],
    "missing.test": ["placeholder", "order", "install"],
    "unlinked.test": ["link", "install"],
    "www.pair.test": ["link", "install"],
    shadow: ["install"],
  });
  const words = (await site.acmake("plan")).stdout;
  expect(words).toMatch(/^order +desired\/due.test: due since .* UTC, by its lifetime$/m);
  expect(words).toMatch(/^install +desired\/shadow: shadowed by desired\/pair.test$/m);
  expect(words).toMatch(/^ask +the CA .* renewal/m);

  const outcome = documentOf("reconcile", await site.acmake("reconcile --batch --json"));
  const doing = (...wanted) => plan.targets.filter(({ actions }) => actions.some((each) => wanted.includes(each)));
  const linksOf = (targets) => new Set(targets.flatMap(({ links }) => links));
  const told = hook.calls("live-updated").flatMap(({ stdin }) => stdin.trim().split("\n"));
  const causes = ({ errors }) => errors.map(({ subject, message }) => `${subject}: ${message}`).sort();
  expect(new Set(outcome.changed)).toEqual(linksOf(doing("order", "link")));
  expect(new Set(told)).toEqual(linksOf(doing("order", "link", "install", "repair")));
  expect(site.list(`${site.root}/copies`)).toEqual(Object.keys(byFile("file", { targets: doing("install") })).sort());
  expect(causes(plan)).toEqual(causes(outcome));
  expect(causes(plan)).toHaveLength(4);

  const after = documentOf("plan", await site.acmake("plan --json"));
  expect(after.targets.flatMap(({ actions }) => actions)).toEqual([]);
});

test("plan keeps to back-off as reconcile does, and JSON tells changed from unchanged and failed", async () => {
  const site = createSite(pebble);
  site.target("a.test");
  site.target("blocked.test");
  const first = await site.acmake("reconcile --batch --json");
  const outcome = documentOf("reconcile", first);
  expect(first.status).toBe(1);
  expect(outcome).toMatchObject({ changed: ["a.test"], errors: [{ subject: "desired/blocked.test" }] });
  expect(outcome.targets).toMatchObject([{ state: "waiting", failures: 1 }, { state: "ok" }]);

  const actions = async (args: string) =>
    byFile("actions", documentOf("plan", await site.acmake(`plan --json ${args}`)));
  expect(await Promise.all(["", "--batch", "--batch blocked.test", "--force a.test"].map(actions))).toEqual([
    { "blocked.test": ["order"], "a.test": [] },
    { "blocked.test": [], "a.test": [] },
    { "blocked.test": ["order"] },
    { "a.test": ["order"] },
  ]);

  rmSync(site.path("desired/blocked.test"));
  const second = await site.acmake("reconcile --batch --json");
  expect(second).toMatchObject({ status: 0, stderr: "" });
  expect(documentOf("reconcile", second)).toMatchObject({ changed: [], errors: [] });
});

test("plan tells of what a run does beyond the targets that it was given", async () => {
  const site = createSite(pebble);
  const [marked] = await site.seed(["a.test", "b.test"]);
  rmSync(site.path("live/b.test"));
  const hook = site.hook("reload", "exit 1");
  await site.acmake("--batch");
  const url = new URL("/my-order/left-by-acmetool", pebble.directory).href;
  site.write(`certs/${stateId(url)}/url`, url);
  site.write(`certs/${marked}/revoke`, "");
  site.write("conf/perm", "nonsense\n");
  chmodSync(`${site.hooks}/reload`, 0o777);

  const [named, all, nowhere] = await Promise.all(
    ["--json a.test", "", `--state ${site.root}/typo`].map((args) => site.acmake(`plan ${args}`)),
  );
  expect(documentOf("plan", named)).toMatchObject({
    notificationsOwed: ["b.test"],
    uncollected: [stateId(url)],
    revocations: [],
    errors: [{ subject: "conf/perm:1" }, { subject: hook }],
  });
  expect(all.stdout.match(/^\w+(?= {2})/gm)).toEqual(["keep", "order", "collect", "revoke", "notify"]);
  expect(nowhere.stdout).toMatch(/^No targets in .*typo/);
});
