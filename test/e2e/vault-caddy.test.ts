// The command against two CAs besides Pebble: Vault, and Caddy's acme_server, which is step-ca.
import { X509Certificate } from "node:crypto";
import { createServer, type ServerResponse } from "node:http";
import { basename } from "node:path";
import { describe, expect, test } from "vitest";
import { startCaddy } from "../lab/caddy.ts";
import { createSite, listen, type Site, startDns } from "../lab/index.ts";
import { hurried } from "../lab/many-cas.ts";
import { startVault } from "../lab/vault.ts";

const [dns, vault, caddy] = await Promise.all([startDns(), startVault(), startCaddy()]);

const numbered = (count: number): string[] => Array.from({ length: count }, (_, index) => `n${index}.test`);
const warnings = (stderr: string): string[] => stderr.split("\n").filter((line) => line.startsWith("acmake: warning"));

/** A site behind a web server that the self-test does not see. `fault` returns true if it has dealt with a request. */
async function behindWebServer(ca: { directory: string }, fault: (response: ServerResponse, host: string) => unknown) {
  const site = createSite(ca);
  const webroot = `${site.root}/webroot`;
  site.configure({ challenge: { types: ["http-01"], "http-self-test": false, "webroot-paths": [webroot] } });
  const server = createServer(({ url, headers }, response) => {
    const token = `${webroot}/${basename(url)}`;
    if (!fault(response, headers.host)) response.end(site.exists(token) ? site.read(token) : "");
  });
  await listen(server, 80);
  return site;
}

describe.each([
  ["Vault", vault],
  ["Caddy", caddy],
])("%s", (_, ca) => {
  const isIssued = (site: Site, name: string): boolean => {
    const { chain } = site.live(name);
    return chain.at(-1).verify(new X509Certificate(ca.root).publicKey);
  };

  test("issues, leaves a second run quiet, renews when forced, and revokes", async () => {
    const site = createSite(ca);
    expect(await site.acmake("want a.test b.test")).toMatchObject({ status: 0 });
    const first = site.live("a.test");
    expect(first.names).toEqual(["a.test", "b.test"]);
    expect(isIssued(site, "a.test")).toBe(true);

    const before = site.fingerprint();
    expect(await site.acmake("--batch")).toMatchObject({ status: 0, stdout: "", stderr: "" });
    expect(site.fingerprint()).toEqual(before);

    expect(await site.acmake("--batch reconcile --force a.test")).toMatchObject({ status: 0, stderr: "" });
    const second = site.live("a.test");
    expect(second.id).not.toBe(first.id);

    expect(await site.acmake("revoke a.test")).toMatchObject({ status: 0 });
    expect(site.exists(`certs/${second.id}/revoked`)).toBe(true);
    expect([first.id, second.id]).not.toContain(site.live("a.test").id);
  });

  test("validates each type of challenge, a wildcard and an address, and keeps the account's key", async () => {
    const site = createSite(ca);
    site.dnsHook(dns);
    site.target("address", ["127.0.0.1"], { challenge: { types: ["http-01"] } });
    site.target("alpn.test", undefined, { challenge: { types: ["tls-alpn-01"] } });
    site.target("wildcard", ["*.wild.test", "wild.test"], { challenge: { types: ["dns-01"] } });
    expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
    for (const name of ["127.0.0.1", "alpn.test", "wild.test"]) expect(isIssued(site, name), name).toBe(true);

    expect(await site.acmake("check alpn.test")).toMatchObject({
      status: 0,
      stdout: expect.stringContaining(`${ca.directory}: answers`),
    });
    const shown = await site.acmake("account show");
    expect(shown).toMatchObject({ status: 0, stdout: expect.stringMatching(/^status +valid$/m) });
    expect(await site.acmake("account rollover")).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("this CA cannot change keys"),
    });
    expect(await site.acmake("account show")).toEqual(shown);
  });
});

test("Vault takes an external account binding where it requires one", async () => {
  const strict = await startVault({ eab_policy: "always-required" });
  const site = createSite(strict);
  expect(await site.acmake("want bound.test")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("request.account.eab"),
  });

  const { id, key } = await strict.api("pki/acme/new-eab", {});
  site.configure({ account: { "agree-terms": true, eab: { kid: id, "key-file": site.write("../eab", key, 0o600) } } });
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(site.live("bound.test").names).toEqual(["bound.test"]);
});

test("Vault's errors on open challenges are shown while it tries again, in a few lines for 100 names", async () => {
  // Each name fails once, and the server is only mended when the command has spoken.
  const asked = new Set<string>();
  const site = await behindWebServer(vault, (response, host) => {
    const works = asked.has(host) && warnings(running.stderr).length > 0;
    asked.add(host);
    return !works && response.writeHead(404).end();
  });
  site.target("many", numbered(100));
  const running = site.start("--batch");

  const { status, stderr } = await running.done;
  expect(status).toBe(0);
  expect(warnings(stderr)[0]).toMatch(/desired\/many: the CA cannot validate n\d+\.test by http-01 yet: .*too small/);
  expect(stderr.trimEnd().split("\n").length).toBeLessThan(10);
  expect(site.live("n0.test").names).toHaveLength(100);
});

test("Caddy is sent a challenge again, so a web server that comes up late gets its certificate", async () => {
  const before = caddy.challengesPosted();
  const site = await behindWebServer(caddy, (response) => caddy.challengesPosted() === before && response.destroy());
  site.target("late.test");

  const { status, stderr } = await site.acmake("--batch --order-timeout 1m");
  expect(status).toBe(0);
  expect(warnings(stderr)).toEqual([expect.stringMatching(/late\.test by http-01 yet: .*could not connect/)]);
  expect(site.live("late.test").names).toEqual(["late.test"]);
});

test("a web server that Caddy never reaches fails in Caddy's words, after a few posts and long before the deadline", async () => {
  const site = await behindWebServer(caddy, (response) => response.destroy());
  site.target("down", numbered(10));
  const before = caddy.challengesPosted();

  const { status, stderr } = await site.acmake("--batch --order-timeout 10h", hurried(10));
  expect(status).toBe(1);
  expect(warnings(stderr)).toEqual([expect.stringContaining("could not connect")]);
  expect(stderr).toMatch(/desired\/down: n\d\.test: the CA could not validate it by http-01: .*could not connect/);
  expect(stderr.trimEnd().split("\n").length).toBeLessThan(10);
  const postsPerName = (caddy.challengesPosted() - before) / 10;
  expect(postsPerName).toBeGreaterThanOrEqual(2);
  expect(postsPerName).toBeLessThanOrEqual(6);
  expect([site.list("keys"), site.list("../webroot")]).toEqual([[], []]);
});

test("a wrong answer, which Caddy calls a rejected name, fails at once and points to the self-test", async () => {
  const site = await behindWebServer(caddy, (response) => response.end("another site"));
  site.target("wrong.test");

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr).toMatch(/could not validate it by http-01: .*\(rejectedIdentifier\)\n +hint: .*http-self-test\n$/);
  expect(warnings(stderr)).toEqual([]);
});
