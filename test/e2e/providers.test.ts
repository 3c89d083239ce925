// What a CA would refuse: names that a wildcard covers, a profile that it lacks, and what is known of the named CAs.
import { expect, test } from "vitest";
import * as lab from "../lab/index.ts";

const dns = await lab.startDns();
const pebble = await lab.startPebble({ profiles: { classic: "90d", shortlived: "160h" } });
const QUIET = { status: 0, stdout: "", stderr: "" };
const BY_DNS = { challenge: { types: ["dns-01"] } };
const ordered = (shim) => shim.requests("newOrder").map(({ payload }) => payload.identifiers.map(({ value }) => value));

test("a name that a wildcard covers is linked but not ordered, until the wildcard is unwanted", async () => {
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim, BY_DNS);
  site.dnsHook(dns);
  await site.seed([["*.old.test", "www.old.test"]]);
  const rest = ["*.a.test", "a.test", "x.y.a.test"];

  expect(await site.acmake(["--batch", "want", "www.a.test", ...rest])).toMatchObject(QUIET);
  expect(site.live("www.a.test").id).toBe(site.live("*.a.test").id);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(ordered(shim)).toEqual([rest]);

  expect(await site.acmake(["--batch", "unwant", "*.a.test"])).toMatchObject(QUIET);
  const { targets } = JSON.parse((await site.acmake("status --json")).stdout);
  expect(targets.map(({ state }) => state)).toEqual(["needs-renewing", "ok"]);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.live("www.a.test").names.toSorted()).toEqual(["a.test", "www.a.test", "x.y.a.test"]);
});

test.each([
  ["finalize", lab.killAfter, ["*.b.test", "www.b.test"], 1],
  ["authorization", lab.killBefore, ["*.b.test"], 2],
])("an order for both that a release left at the %s request costs no second certificate", async (...row) => {
  const [kind, kill, names, orders] = row;
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim, BY_DNS);
  site.dnsHook(dns);
  site.target("b", ["*.b.test", "www.b.test"]);
  const issued = pebble.issued();
  const release = site.startRelease("--batch");
  shim.on(
    kind,
    kill(() => release),
    { times: 1 },
  );
  await release.done;

  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  expect(site.live("www.b.test").names.toSorted()).toEqual(names);
  expect([ordered(shim).length, pebble.issued() - issued]).toEqual([orders, 1]);
});
