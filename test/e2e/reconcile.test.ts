import { readlinkSync } from "node:fs";
import { expect, test } from "vitest";
import { createSite, startDns, startPebble } from "../lab/index.ts";

await startDns();
const pebble = await startPebble();
const QUIET = { status: 0, stdout: "", stderr: "" };

test("a run obtains what is missing, renews what is due, and then has nothing to do", async () => {
  const site = createSite(pebble);
  const hook = site.recordingHook();
  const [fresh] = await site.seed(["fresh.test"]);
  const [due] = await site.seed(["due.test"], { notBefore: "-61d", notAfter: "29d" });
  site.target("shop", ["shop.test", "www.shop.test"]);
  const issued = pebble.issued();

  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(pebble.issued() - issued).toBe(2);
  expect(site.live("fresh.test").id).toBe(fresh);
  expect(site.live("due.test").id).not.toBe(due);
  expect(readlinkSync(site.path("live/www.shop.test"))).toBe(`../certs/${site.live("shop.test").id}`);
  expect(hook.calls("live-updated")).toEqual([
    { event: "live-updated", args: [], stdin: "due.test\nshop.test\nwww.shop.test\n" },
  ]);

  const [before, calls] = [site.fingerprint(), hook.calls().length];
  expect(await site.acmake("reconcile --batch")).toMatchObject(QUIET);
  expect(site.fingerprint()).toEqual(before);
  expect(hook.calls()).toHaveLength(calls);
});

test("--force renews the named target once, and is not remembered", async () => {
  const site = createSite(pebble);
  const hook = site.recordingHook();
  // They outlast what Pebble issues, so the replacement has to win on other grounds.
  const [a, b] = await site.seed(["a.test", "b.test"], { notAfter: "300d" });

  expect(await site.acmake("reconcile --batch --force a.test")).toMatchObject(QUIET);
  const renewed = site.live("a.test").id;
  expect(renewed).not.toBe(a);
  expect(site.live("b.test").id).toBe(b);

  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.live("a.test").id).toBe(renewed);
  expect(hook.calls("live-updated").map(({ stdin }) => stdin)).toEqual(["a.test\n"]);
  expect(await site.acmake("reconcile --force")).toMatchObject({ status: 2 });
});

test("a named target is the only one ordered, and an unknown name orders nothing", async () => {
  const site = createSite(pebble);
  site.target("one", ["one.test"]);
  site.target("two", ["two.test"]);

  const unknown = await site.acmake("reconcile one onne.test");
  expect(unknown).toMatchObject({ status: 1, stderr: expect.stringContaining("did you mean one.test?") });
  expect(site.list("live")).toEqual([]);
  expect(await site.acmake(["--batch", site.path("desired/one")])).toMatchObject(QUIET);
  expect(site.list("live")).toEqual(["one.test"]);
});

test("a certificate from staging is replaced, and stays live until it is", async () => {
  const site = createSite({ directory: "https://localhost:1/dir" });
  const [staged] = await site.seed(["a.test"], { provider: "https://acme-staging-v02.api.letsencrypt.org/directory" });
  expect((await site.acmake("plan")).stdout).toContain("the certificate is from staging");

  expect(await site.acmake("--order-timeout=1s")).toMatchObject({ status: 1 });
  expect(site.live("a.test").id).toBe(staged);
  site.configure({ provider: pebble.directory });
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.live("a.test").id).not.toBe(staged);
});
