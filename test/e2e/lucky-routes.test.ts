import { renameSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import {
  createSite,
  killAfter,
  labTls,
  NOBODY,
  scratch,
  setMeta,
  startDns,
  startNginx,
  startPebble,
  startShim,
} from "../lab/index.ts";

const dns = await startDns();
const pebble = await startPebble({ env: { PEBBLE_AUTHZREUSE: "100" } });

const PATH = "/.well-known/acme-challenge/";
const TLS = `ssl_certificate ${labTls.certFile}; ssl_certificate_key ${labTls.keyFile};`;
const server = (names, body) => `server { listen 127.0.0.1:80; server_name ${names}; ${body} }`;
const typeOf = (site, name) => JSON.parse(site.read(".acmake/origins.json"))[site.live(name).id].challenge;

/** The targets that a run warned of, once for each warning. */
const warnedOf = ({ stderr }) =>
  [...stderr.matchAll(/warning: desired\/(\S+): http-01 does not work/g)].map(([, file]) => file).sort();

/** The route findings of `check` that are not ok, as "STATUS NAME". */
async function checked(site, args = "") {
  const { targets } = JSON.parse((await site.acmake(`check --json ${args}`)).stdout);
  const findings = targets.flatMap(({ findings }) => findings).filter(({ check }) => check === "route");
  return findings.flatMap(({ status, subject }) => (status === "ok" ? [] : `${status} ${subject}`)).sort();
}

test("a webroot that nginx does not serve is warned of from before the first order until it is mended", async () => {
  const www = scratch("www");
  const site = createSite(pebble, { challenge: { "webroot-paths": [www + PATH] } });
  const hook = site.recordingHook();
  let nginx = await startNginx(server("shop.test", "return 404;"));
  site.target("shop", ["shop.test"]);
  expect(await checked(site)).toEqual(["warning shop.test"]);

  const first = await site.acmake("want shop.test --batch");
  expect([first.status, warnedOf(first), typeOf(site, "shop.test")]).toEqual([0, ["shop"], "tls-alpn-01"]);
  expect(first.stderr).toMatch(
    /tls-alpn-01 was used instead.*got 404.*port 443.*hint: .*--webroot DIR; to rely on .*\[tls-alpn-01\]/s,
  );
  // This renewal has nothing to prove.
  expect(warnedOf(await site.acmake("--batch --force shop"))).toEqual(["shop"]);
  expect(await checked(site)).toEqual(["warning shop.test"]);

  // While nginx is down acmake can answer on port 80 itself, which must not end the matter.
  await nginx.stop();
  expect(warnedOf(await site.acmake("--batch"))).toEqual([]);
  const https = `server { listen 443 ssl; ${TLS} }`;
  nginx = await startNginx(server("shop.test", "return 404;") + https);
  expect(await checked(site)).toEqual(["failed shop.test"]);
  expect(warnedOf(await site.acmake("--batch"))).toEqual(["shop"]);
  const [calls, before] = [hook.calls().length, site.fingerprint("certs", "live", ".acmake/routes.json")];
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: first.stderr });
  expect(site.fingerprint("certs", "live", ".acmake/routes.json")).toEqual(before);
  expect(hook.calls()).toHaveLength(calls);
  expect(await site.acmake("status --check", { uid: NOBODY })).toMatchObject({
    status: 1,
    stdout: expect.stringContaining("http-01 does not work for shop.test"),
  });

  await nginx.stop();
  await startNginx(server("shop.test", `root ${www};`) + https);
  expect(await checked(site)).toEqual([]);
  expect((await site.acmake("check")).stdout).toMatch(
    /http-01 works again.*hint: run: acmake reconcile desired\/shop/s,
  );
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(await site.acmake("status --check")).toMatchObject({ status: 0 });
  expect(site.list(www + PATH)).toEqual([]);
});

test("only a route that was set up or has a server is warned of, and settings, renames and removal are followed", async () => {
  const shim = await startShim(pebble);
  setMeta(shim, { caaIdentities: ["ca.example"] });
  const site = createSite(shim);
  site.dnsHook(dns);
  await startNginx(
    [
      server("_", "return 404;"),
      server("good.test", "location / { proxy_pass http://127.0.0.1:402; }"),
      server("redirect.test", "return 301 https://127.0.0.1:444$request_uri;"),
      server("dropped.test", "return 444;"),
    ].join("\n"),
  );
  for (const name of ["closed.test", "ports.test"]) await dns.a(name, "127.0.0.2");
  await dns.caa("caa.test", { tag: "issue", value: "ca.example; validationmethods=tls-alpn-01" });
  const settings = {
    "bare.test": {},
    "redirect.test": {},
    "dropped.test": {},
    "ports.test": { "http-ports": [8402] },
    "closed.test": {},
    "caa.test": {},
    "named.test": { types: ["tls-alpn-01"] },
    "both.test": { types: ["http-01", "tls-alpn-01"] },
    "pinned.test": { hooks: ["dns"] },
  };
  for (const [name, challenge] of Object.entries(settings)) site.target(name, [name], { challenge });
  site.target("mixed", ["good.test", "bad.test"]);
  site.target("wild", ["*.wild.test", "wild.test"], { challenge: { hooks: ["dns"] } });

  const first = await site.acmake("--batch");
  expect([first.status, warnedOf(first)]).toEqual([
    0,
    ["bare.test", "dropped.test", "mixed", "ports.test", "redirect.test"],
  ]);
  expect(first.stderr).toContain("http-01 does not work for bad.test;");

  site.target("bare.test", undefined, { challenge: { types: ["tls-alpn-01"] } });
  site.target("dropped.test", undefined, { challenge: { types: ["http-01"] } });
  const { stdout } = await site.acmake("status");
  expect([stdout.includes("work for bare.test"), stdout.includes("work for dropped.test")]).toEqual([false, true]);

  renameSync(site.path("desired/mixed"), site.path("desired/renamed"));
  rmSync(site.path("desired/ports.test"));
  expect(warnedOf(await site.acmake("--batch"))).toEqual(["dropped.test", "redirect.test", "renamed"]);
  expect(site.read(".acmake/routes.json")).not.toMatch(/bare|mixed|ports\.test/);

  // What is known to be no cause for a warning is found to be none again.
  rmSync(site.path(".acmake/routes.json"));
  expect(warnedOf(await site.acmake("--batch caa.test closed.test redirect.test"))).toEqual(["redirect.test"]);
});

test("a route by hook survives a kill, keeps the hook's output private, and is tested again by a forced run", async () => {
  const shim = await startShim(pebble);
  const site = createSite(shim);
  const www = scratch("www");
  await startNginx(server("_", `location ${PATH} { alias ${www}/; }`));
  site.target("hook.test");
  const hook = site.recordingHook("publish", '[ "$1" = challenge-http-start ] || exit 42\necho hunter2; exit 1');
  const dead = site.start("--batch");
  shim.on(
    "finalize",
    killAfter(() => dead),
    { times: 1 },
  );
  await dead.done;

  const { stderr } = await site.acmake("--batch");
  expect(stderr).toMatch(/does not work.*publish: .*status 1.*acmake reconcile desired\/hook\.test \(with --force/s);
  expect(site.read(".acmake/routes.json")).not.toContain("hunter2");

  site.hook("publish", `[ "$1" = challenge-http-start ] || exit 42\ncat >${www}/"$4"; chmod 644 ${www}/"$4"`);
  expect((await site.acmake("--batch")).stderr).toMatch(/does not work.*--force/s);
  expect(hook.calls("challenge-http-start")).toHaveLength(2);
  expect(await site.acmake("--batch --force hook.test")).toMatchObject({ status: 0, stderr: "" });
});

test("what an earlier release obtained by luck is found by check and by the next run; a stateless route mends it", async () => {
  const site = createSite(pebble);
  const nginx = await startNginx(server("_", "return 404;"));
  site.target("old.test");
  expect(await site.release("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(await checked(site)).toEqual(["warning old.test"]);
  expect(warnedOf(await site.acmake("--batch"))).toEqual(["old.test"]);

  const [thumbprint] = (await site.acmake("account-thumbprint")).stdout.split("\t");
  await nginx.stop();
  await startNginx(server("_", `location ~ ^${PATH}([\\w-]+)$ { return 200 "$1.${thumbprint}"; }`));
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  const before = site.fingerprint(".acmake/challenges.json");
  await site.acmake("--batch");
  expect(site.fingerprint(".acmake/challenges.json")).toEqual(before);
});

test("a route that only the CA finds broken stays on the list, whatever the self-test says, until types has both", async () => {
  // As behind a firewall that closes port 80 to the outside only.
  const site = createSite(await startPebble({ httpPort: 81 }));
  await startNginx(server("_", "location / { proxy_pass http://127.0.0.1:402; }"));
  site.target("walled.test");
  expect(warnedOf(await site.acmake("--batch"))).toEqual(["walled.test"]);
  expect((await site.acmake("--batch")).stderr).toMatch(/although the self-test passes.*\[http-01, tls-alpn-01\]/s);
  expect(await checked(site)).toEqual(["warning desired/walled.test"]);

  site.target("walled.test", undefined, { challenge: { types: ["http-01", "tls-alpn-01"] } });
  expect(await site.acmake("status --check")).toMatchObject({ status: 0 });
});
