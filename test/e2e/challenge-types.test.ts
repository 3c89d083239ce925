import { existsSync } from "node:fs";
import { createServer } from "node:net";
import { expect, test } from "vitest";
import {
  createSite,
  isListening,
  labTls,
  listen,
  scratch,
  start,
  startDns,
  startNginx,
  startPebble,
  write,
} from "../lab/index.ts";

const dns = await startDns();
const pebble = await startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } });

const TLS = `ssl_certificate ${labTls.certFile}; ssl_certificate_key ${labTls.keyFile};`;
const types = (...list) => ({ challenge: { types: list } });

/** The type by which the certificate now live was obtained. */
const typeOf = (site, name) => JSON.parse(site.read(".acmake/origins.json"))[site.live(name).id].challenge;

/** A DNS hook that notes, each time it publishes, which of acmake's ports are open. */
function spyingDnsHook(site) {
  const seen = write(`${site.root}/seen`, "");
  const real = site.dnsHook(dns, "../real-dns");
  const spy = `ss -Hltn 'sport = :80 or sport = :402 or sport = :4402 or sport = :443' >>${seen}`;
  site.hook("dns", `[ "$1" != challenge-dns-start ] || ${spy}\nexec ${real.path} "$@"`);
  return { calls: real.calls, openPorts: () => site.read(seen) };
}

test("a target pinned to a type or a hook opens, writes and calls nothing else", async () => {
  const webroot = `${scratch("www")}/tokens`;
  const site = createSite(pebble, { challenge: { "webroot-paths": [webroot] } });
  const hook = spyingDnsHook(site);
  const other = site.recordingHook("other-dns", "exit 42");
  site.target("both.test", ["both.test"], { challenge: { types: ["dns-01"], hooks: ["dns"] } });
  site.target("hook.test", ["hook.test"], { challenge: { hooks: ["dns"] } });
  const before = pebble.log().length;

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect([typeOf(site, "both.test"), typeOf(site, "hook.test")]).toEqual(["dns-01", "dns-01"]);
  expect(hook.openPorts()).toBe("");
  expect([existsSync(webroot), existsSync("/var/run/acme")]).toEqual([false, false]);
  expect(other.calls().map(({ event }) => event)).toEqual(["live-updated"]);
  expect(pebble.log().slice(before)).not.toMatch(/set INVALID/);
});

test("settings that leave a name no way are refused before any order", async () => {
  const site = createSite(pebble);
  site.hook("reload", "##!acmetool-managed!##\nexit 42");
  site.hook("haproxy", "##!acmake-managed!##\nexit 42");
  site.target("wild", ["*.a.test"]);
  site.target("wild-http", ["*.b.test"], types("http-01"));
  site.target("address", ["127.0.0.1"], types("dns-01"));
  site.target("pinned", ["c.test"], { challenge: { hooks: ["relaod"] } });
  const orders = pebble.orders();

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr).toMatch(
    /desired\/wild: \*\.a\.test: a wildcard needs dns-01, but there is no DNS provider.*provider: rfc2136/s,
  );
  expect(stderr).toMatch(/desired\/wild-http: .* request\.challenge\.types leaves out/);
  expect(stderr).toMatch(/desired\/address: .* an IP address needs http-01 or tls-alpn-01/);
  expect(stderr).toMatch(/desired\/pinned: request\.challenge\.hooks names "relaod".*did you mean "reload"/s);
  expect(pebble.orders()).toBe(orders);
});

test.each(["http-01", "tls-alpn-01"])("hostnames and IPv4 and IPv6 addresses by %s", async (type) => {
  const site = createSite(pebble, types(type));
  const recorder = site.recordingHook();
  const names = ["127.0.0.7", "::1", "ip.test"];
  site.target("addresses", names);

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  const { stdout } = await start(`openssl x509 -noout -subject -ext subjectAltName -in ${site.path("live/::1/cert")}`)
    .done;
  expect(stdout).toContain("IP Address:127.0.0.7");
  expect(stdout).toContain("IP Address:0:0:0:0:0:0:0:1");
  expect(typeOf(site, "ip.test")).toBe(type);
  expect(recorder.calls("challenge-http-start")).toHaveLength(type === "http-01" ? 3 : 0);
});

test("behind HAProxy, which passes acme-tls/1 to one of tls-alpn-ports, and http-01 to port 402", async () => {
  await startNginx(`server { listen 127.0.0.1:8444 ssl; ${TLS} }`);
  const config = write(
    `${scratch()}/haproxy.cfg`,
    `defaults
      timeout connect 5s
      timeout client 30s
      timeout server 30s
    frontend https
      bind :443
      mode tcp
      tcp-request inspect-delay 5s
      tcp-request content accept if { req.ssl_hello_type 1 }
      use_backend acmake if { req.ssl_alpn acme-tls/1 } { req.ssl_sni -i passed.test }
      default_backend web
    backend acmake
      mode tcp
      server acmake 127.0.0.1:8443
    frontend http
      bind :80
      mode http
      use_backend acmake-http if { path_beg /.well-known/acme-challenge/ }
    backend acmake-http
      mode http
      server acmake 127.0.0.1:402
    backend web
      mode tcp
      server web 127.0.0.1:8444\n`,
  );
  await start(`haproxy -db -f ${config}`).until(() => isListening(443));
  const site = createSite(pebble, { challenge: { types: ["tls-alpn-01"], "tls-alpn-ports": [8443] } });
  site.target("passed.test");
  site.target("kept.test");
  site.target("proxied.test", ["proxied.test"], types("http-01"));
  site.target("portless.test", ["portless.test"], { challenge: { "tls-alpn-ports": [] } });

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(site.list("live")).toEqual(["passed.test", "proxied.test"]);
  expect(stderr).toMatch(/kept\.test: tls-alpn-01 self-test was refused the handshake by 127\.0\.0\.1:443/);
  expect(stderr).toMatch(/portless\.test: tls-alpn-01: cannot listen on 0\.0\.0\.0:443: the port is in use/);
});

test("the first type that passes is used, and goes first the next time", async () => {
  const site = createSite(pebble);
  const hook = site.dnsHook(dns);
  const nginx = await startNginx("server { listen 80; return 404; }");
  const lucky = (type) => ({ status: 0, stderr: expect.stringContaining(`${type} was used instead`) });
  site.target("alpn.test");
  expect(await site.acmake("--batch")).toMatchObject(lucky("tls-alpn-01"));
  expect(typeOf(site, "alpn.test")).toBe("tls-alpn-01");
  expect(hook.calls("challenge-dns-start")).toEqual([]);

  const port443 = await listen(createServer(), 443);
  site.target("dns.test");
  expect(await site.acmake("--batch")).toMatchObject(lucky("dns-01"));
  expect(typeOf(site, "dns.test")).toBe("dns-01");

  await Promise.all([nginx.stop(), port443.stop()]);
  expect(await site.acmake("--batch --force alpn.test dns.test")).toMatchObject({ status: 0, stderr: "" });
  expect([typeOf(site, "alpn.test"), typeOf(site, "dns.test")]).toEqual(["tls-alpn-01", "dns-01"]);

  // Port 80 has now been free in two runs, so neither route is watched any longer.
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(Object.values(JSON.parse(site.read(".acmake/routes.json")))).toMatchObject([{ faults: [] }, { faults: [] }]);
});

test("one order mixes types: its wildcard by a DNS hook, and the rest by http-01", async () => {
  const site = createSite(pebble);
  const hook = site.dnsHook(dns);
  site.target("mixed", ["mixed.test", "*.mixed.test"]);

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(site.live("mixed.test").names.toSorted()).toEqual(["*.mixed.test", "mixed.test"]);
  expect(hook.calls("challenge-dns-start").map(({ args }) => args[3])).toEqual(["wildcard"]);
  expect(await dns.lookupTxt("_acme-challenge.mixed.test")).toEqual([]);
});

test("when the CA fails one type, another that passes gets a new order, and one that does not gets none", async () => {
  // As behind a firewall that closes port 80 to the outside only.
  const ca = await startPebble({ httpPort: 81 });
  const site = createSite(ca);
  site.target("second.test");
  const first = await site.acmake("--batch");
  expect(first.status).toBe(0);
  expect(first.stderr).toMatch(/could not validate it by http-01.*trying another challenge type/);
  expect([typeOf(site, "second.test"), ca.orders()]).toEqual(["tls-alpn-01", 2]);

  await listen(createServer(), 443);
  site.target("stuck.test");
  expect(await site.acmake("--batch")).toMatchObject({ status: 1 });
  expect(ca.orders()).toBe(3);
  expect(site.list("/var/run/acme/acme-challenge")).toEqual([]);
});
