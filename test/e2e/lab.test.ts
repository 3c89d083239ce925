// The lab itself, checked with other clients, so that a test which passes in it means something.
import { readdirSync } from "node:fs";
import { networkInterfaces } from "node:os";
import { expect, test } from "vitest";
import { AcmeClient } from "../../src/acme/client.ts";
import { openTransport } from "../../src/net/undici.ts";
import {
  cleanUp,
  createKey,
  createSite,
  keyPem,
  labTls,
  NOBODY,
  NODE,
  RELEASES,
  releasePath,
  run,
  servedCertificate,
  startNginx,
  startPebble,
  waitFor,
} from "../lab/index.ts";

test("the machine has loopback only, and no ACME state or hooks", () => {
  expect(Object.keys(networkInterfaces())).toEqual(["lo"]);
  for (const dir of ["/var/lib/acme", "/etc/acme/hooks", "/usr/lib/acme", "/usr/libexec/acme", "/etc/cron.d"]) {
    expect(readdirSync(dir)).toEqual([]);
  }
});

test("a command runs as another user at another time", async () => {
  const script = "console.log(process.getuid(), new Date().getFullYear())";
  const { stdout } = await run([NODE, "-e", script], { uid: NOBODY, faketime: new Date("2031-06-01") });
  expect(stdout).toBe("65534 2031\n");
});

test("acmetool takes seeded targets as satisfied", async () => {
  const site = createSite({ directory: "https://localhost:1/dir" });
  const ids = await site.seed(3);

  expect(await site.acmetool()).toMatchObject({ status: 0, stderr: "" });
  expect(site.list("live").map((name) => site.live(name).id)).toEqual(ids);
});

test.each(RELEASES)("release %s runs on a site, for any user", async (commit) => {
  const site = createSite({ directory: "https://localhost:1/dir" });
  const ids = await site.seed(3);

  expect(await site.release("reconcile", { commit })).toMatchObject({
    status: 0,
    stderr: expect.stringContaining("3 targets up to date"),
  });
  expect(site.list("live").map((name) => site.live(name).id)).toEqual(ids);
  expect(await run([NODE, releasePath(commit), "--version"], { uid: NOBODY })).toMatchObject({ status: 0 });
});

test("a wrong key fails live() and shows in the fingerprint", async () => {
  const site = createSite();
  await site.seed(["a.test"]);
  const before = site.fingerprint();
  expect(site.fingerprint()).toEqual(before);

  site.write("live/a.test/privkey", keyPem(createKey()));

  expect(() => site.live("a.test")).toThrow("privkey does not match");
  expect(site.fingerprint()).not.toEqual(before);
});

test("nginx serves a new certificate after a reload", async () => {
  const site = createSite();
  await site.seed(["a.test"]);
  const live = site.path("live/a.test");
  await startNginx(
    `server { listen 443 ssl; ssl_certificate ${live}/fullchain; ssl_certificate_key ${live}/privkey; }`,
  );
  const served = await servedCertificate(443, "a.test", { ca: site.read("live/a.test/chain") });
  expect(served.serial).toBe(site.live("a.test").serial);

  await site.seed(["a.test"]);
  await run("nginx -s reload");

  await waitFor(async () => (await servedCertificate(443, "a.test")).serial === site.live("a.test").serial);
});

test("with PEBBLE_AUTHZREUSE=0 no authorization is reused, not even one in a hundred", async () => {
  const pebble = await startPebble({ env: { PEBBLE_AUTHZREUSE: "0", PEBBLE_VA_ALWAYS_VALID: "1" } });
  const transport = openTransport(labTls.rootFile);
  cleanUp(() => transport.close());
  const { signal } = new AbortController();
  const client = new AcmeClient({ directoryUrl: pebble.directory, transport });
  const account = await client.register(createKey(), { termsOfServiceAgreed: true }, signal);
  const order = () => account.newOrder({ names: ["a.test"] }, signal);
  const first = await order();
  const { challenges } = await account.authorization(first.authorizations[0], signal);
  await account.answerChallenge(challenges.find(({ type }) => type === "http-01").url, signal);
  await waitFor(async () => (await account.authorization(first.authorizations[0], signal)).status === "valid");

  for (let n = 0; n < 400; n++) expect(await order()).toMatchObject({ status: "pending" });
  await waitFor(() => pebble.orders() === 401);
});
