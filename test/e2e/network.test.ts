// Hosts whose resolv.conf, /etc/hosts or ports are not the usual ones. glibc's getent says what the files mean.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { chmodSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { createServer as createHttpServer } from "node:http";
import { decode, encode } from "dns-packet";
import { describe, expect, test } from "vitest";
import { fromHostsFile, systemResolvers } from "../../src/challenge/dns/system.ts";
import { nsAddress, startBind } from "../lab/bind.ts";
import { cleanUp, createSite, listen, NOBODY, request, run, type Site, startNginx, startPebble } from "../lab/index.ts";

const [RESOLV_CONF, HOSTS] = ["/etc/resolv.conf", "/etc/hosts"];
const [OTHER, LINK_LOCAL] = ["192.0.2.1", "fe80::53"];
await run(`ip address add ${OTHER} dev lo`);
await run(`ip address add ${LINK_LOCAL}/64 dev lo nodad`);

const bind = await startBind({ test: ["ns1"], servers: ["ns1", "nowhere"] });
await bind.update(
  "add *.four.test 0 A 127.0.0.1",
  "add *.six.test 0 AAAA ::1",
  `add *.other.test 0 A ${OTHER}`,
  "add blocked.test 0 A 0.0.0.0",
  "add _acme-challenge.listen.test 0 NS here.other.test.",
);
const pebble = await startPebble();

const only = (type: string, more = {}) => ({ challenge: { types: [type], ...more } });
const BY_DNS = only("dns-01", { dns: { provider: "rfc2136", server: nsAddress(1), "key-file": bind.keyFile } });

const usual = new Map([RESOLV_CONF, HOSTS].map((path) => [path, readFileSync(path)]));

/** Until the test ends. */
function replace(path: string, contents: string | Buffer | undefined): void {
  const put = (bytes: string | Buffer | undefined): void => {
    rmSync(path, { force: true });
    if (bytes !== undefined) writeFileSync(path, bytes, "latin1");
  };
  put(contents);
  cleanUp(() => put(usual.get(path)));
}

/** What `check` says of routes and CAA, a line for each finding. */
async function check(site: Site, options = {}): Promise<string[]> {
  const { targets } = JSON.parse((await site.acmake("check --json", options)).stdout);
  return targets
    .flatMap(({ findings }) => findings)
    .filter(({ check }) => check === "route" || check === "caa")
    .map(({ status, subject, message, details }) => [status, subject, message, ...details].filter(Boolean).join(" "));
}

/** A resolver that passes questions on to the lab's, unless `instead` gives a reply or null. It counts them. */
async function startForwarder(address: string, instead = (_query): Buffer | null | undefined => undefined) {
  const server = createSocket(address.includes(":") ? "udp6" : "udp4");
  const forwarder = { asked: 0 };
  server.on("message", (query, peer) => {
    forwarder.asked++;
    const send = (reply: Buffer) => server.send(reply, peer.port, peer.address);
    const own = instead(decode(query));
    if (own !== undefined) return own && send(own);
    const uplink = createSocket("udp4").once("message", send);
    cleanUp(() => uplink.close());
    uplink.send(query, 53, "127.0.0.1");
  });
  await once(server.bind(53, address), "listening");
  cleanUp(() => once(server.close(), "close"));
  return forwarder;
}

describe("resolv.conf", () => {
  test("names the servers that glibc asks", async () => {
    for (const text of [
      undefined,
      "",
      "search example.com\noptions ndots:5",
      "nameserver\t 127.0.0.2 # old\nnameserver 127.0.0.3 127.0.0.4\n#nameserver 127.0.0.5\n;nameserver 127.0.0.6",
      "nameserver 127.2\nnameserver 0177.0.0.010\nnameserver 0x7f000003\nnameserver 127.0.0.9",
      "nameserver 2130706434\nnameserver 127.0.0.256\nnameserver 127.0.0.08\nnameserver 127.0.0.3.\nnameserver 0.0.0.0",
      "nameserver localhost\nnameserver 127.0.0.2#old\n nameserver 127.0.0.3\nnameserver 127.0.0.4\r\nnameserver 0::01",
      "\xef\xbb\xbfnameserver 127.0.0.2\n# caf\xe9\ndomain \xff\nsortlist 10.0.0.0/8\noptions new\nnameserver 127.0.0.3\0x",
      "nameserver fe80::53%lo\nnameserver FE80::54%1\nnameserver ::1%lo",
    ]) {
      replace(RESOLV_CONF, text);
      const env = { RES_OPTIONS: "timeout:1 attempts:1" };
      // Each connection is made to fail, so that glibc goes through all its servers at once.
      const { stderr } = await run("strace -e connect -e inject=connect:error=ENETUNREACH getent ahostsv4 a.test.", {
        env,
      });
      const asked = [...stderr.matchAll(/htons\(53\).*?"(.+?)"(?:.*nametoindex\("(\w+)"\))?/g)].map(
        ([, address, zone]) => (zone ? `${address}%${zone}` : address),
      );
      expect
        .soft(
          systemResolvers().map(({ address }) => address),
          text,
        )
        .toEqual([...new Set(asked)]);
    }
  });

  test("a link-local resolver, after one that is closed and one that refuses, serves every check", async () => {
    const site = createSite(pebble);
    site.target("a.four.test");
    site.target("dns.test", ["*.dns.test"], BY_DNS);
    await startForwarder(`${LINK_LOCAL}%lo`);
    await startForwarder("127.0.0.3", (query) => encode({ ...query, type: "response", flags: 5 }));
    replace(RESOLV_CONF, `nameserver 127.2\nnameserver 127.3\nnameserver ${LINK_LOCAL}%1\noptions rotate ndots:9\n`);
    expect((await run("getent ahosts a.four.test")).stdout).toContain("127.0.0.1");
    expect(await check(site)).toEqual([
      "ok a.four.test http-01 works",
      "ok no CAA record restricts the choice of CA",
      "ok *.dns.test dns-01 works",
      "ok no CAA record restricts the choice of CA",
    ]);
  });

  test("lines that glibc skips serve after this machine, use-vc is heeded, and the default says why it is used", () => {
    replace(RESOLV_CONF, "\xef\xbb\xbfnameserver 127.0.0.2\r\noptions use-vc\nnameserver [::1]:5353\n");
    expect(systemResolvers()).toMatchObject([
      { address: "127.0.0.1", note: expect.stringContaining("has no valid nameserver line"), tcpOnly: true },
      { address: "127.0.0.2", port: 53 },
      { address: "::1", port: 5353 },
    ]);
    replace(RESOLV_CONF, undefined);
    symlinkSync("/run/systemd/resolve/stub-resolv.conf", RESOLV_CONF);
    expect(systemResolvers()).toMatchObject([{ address: "127.0.0.1", note: expect.stringContaining("is missing") }]);
  });

  test("a daemon follows a change", async () => {
    const site = createSite(pebble);
    const [before, after] = [await startForwarder("127.0.0.2"), await startForwarder("127.0.0.3")];
    replace(RESOLV_CONF, "nameserver 127.0.0.2\n");
    site.target("one.test", ["*.one.test"], BY_DNS);
    const daemon = site.start("daemon");
    await daemon.until(() => site.exists("live/*.one.test"));
    replace(RESOLV_CONF, "nameserver 127.0.0.3\n");
    before.asked = 0;
    site.target("two.test", ["*.two.test"], BY_DNS);
    await daemon.until(() => site.exists("live/*.two.test"));
    expect([before.asked, after.asked > 0]).toEqual([0, true]);
  });

  test("what cannot be looked up is never shown as ok", async () => {
    const site = createSite(pebble);
    for (const name of ["listed.test", "half.four.test", "lame.four.test", "blocked.test"])
      site.target(name, [name], only("http-01"));
    site.target("a.servers", ["a.servers"], BY_DNS);
    replace(HOSTS, `${usual.get(HOSTS)}127.0.0.1 listed.test\n`);
    replace(RESOLV_CONF, "nameserver 127.0.0.2\n");
    await startForwarder("127.0.0.2", (query) => {
      const [{ name, type }] = query.questions;
      const reply = (flags: number) => encode({ ...query, type: "response", flags });
      if (name.includes("lame")) return reply(0);
      return /^(listed.test A|half.four.test AAAA)/.test(`${name} ${type}`) ? reply(2) : undefined;
    });

    const said = (await check(site)).join("\n");
    expect(said).toMatch(/^warning listed.test .* by way of \/etc\/hosts, but the DNS lookup .* SERVFAIL/m);
    expect(said).toMatch(/^warning half.four.test .* but the DNS lookup of its AAAA records failed/m);
    expect(said).toMatch(/^failed lame.four.test .* 127.0.0.2 is no resolver/m);
    expect(said).toMatch(/^warning lame.four.test cannot look up CAA records: 127.0.0.2 is no resolver/m);
    expect(said).toMatch(/^failed blocked.test .* as for a name that it blocks/m);
    expect(said).toMatch(/^warning a.servers dns-01 self-test passed, but could not ask nowhere.lab/m);
  });

  test("a delegation that cannot be looked for is said", async () => {
    const site = createSite(pebble, BY_DNS);
    site.target("unseen.test");
    replace(RESOLV_CONF, "nameserver 127.0.0.2\n");
    const { status, stderr } = await site.acmake("--batch");
    expect(status).toBe(0);
    expect(stderr).toMatch(/cannot tell whether _acme-challenge.unseen.test is an alias: cannot reach 127.0.0.2/);
    expect(stderr).toMatch(/cannot check the TXT record .*; letting the CA try/);
  });
});

describe("/etc/hosts", () => {
  test("gives the addresses that glibc finds", async () => {
    const lines = [
      " 127.0.0.2\tfirst.lab  Alias.LAB#comment.lab\r",
      "127.0.0.3 first.lab dotted.lab. sub.part.lab # caf\xe9",
      "0:0:0:0:0:0:0:1 first.lab",
      "127.2 short.lab\n127.0.0.02 short.lab\nnonsense short.lab\nshort.lab 127.0.0.2",
      "fe80::53%lo zone.lab",
      "::ffff:127.0.0.4 mapped.lab",
      "0.0.0.0 blocked.lab",
      "127.0.0.5 last.lab",
    ];
    replace(HOSTS, lines.join("\n"));
    for (const word of "first alias comment dotted part short zone mapped blocked last".split(" ")) {
      const found = await run(`getent --no-addrconfig -s files ahosts ${word}.lab`);
      const addresses = found.stdout.match(/^\S+(?= +STREAM)/gm) ?? [];
      const plain = addresses.map((address) => address.replace("::ffff:", ""));
      expect.soft(fromHostsFile(`${word}.lab`).sort(), word).toEqual(plain.sort());
    }
    expect(fromHostsFile("first.lab")).toHaveLength(3);
  });

  test("one that cannot be read leaves the names to DNS", async () => {
    const directory = pebble.directory.replace("localhost", "127.0.0.1");
    const site = createSite({ directory }, only("http-01", { "http-ports": [8402] }));
    site.target("a.four.test");
    const proxy = createHttpServer(async ({ url }, reply) =>
      reply.end((await request(`http://127.0.0.1:8402${url}`)).body),
    );
    await listen(proxy, 80);
    replace(HOSTS, usual.get(HOSTS));
    chmodSync(HOSTS, 0o600);
    expect(await check(site, { uid: NOBODY })).toContain("ok a.four.test http-01 works");
  });
});

describe("half a port", () => {
  const occupy = async (port: number, host: string) => {
    const server = createHttpServer((_, response) => response.writeHead(404).end());
    await once(server.listen({ port, host, ipv6Only: true }), "listening");
    cleanUp(() => once(server.close(), "close"));
  };
  const sysctl = (key: string) => {
    writeFileSync(`/proc/sys/net/ipv6/${key}`, "1");
    cleanUp(() => writeFileSync(`/proc/sys/net/ipv6/${key}`, "0"));
  };

  test.each([
    ["0.0.0.0", "six", "four"],
    ["::", "four", "six"],
    ["127.0.0.1", "other", "four"],
  ])("with %s taken, challenges are answered at the other addresses", async (taken, free, lost) => {
    const site = createSite(pebble);
    for (const port of [80, 443]) await occupy(port, taken);
    for (const zone of [free, lost]) {
      site.target(`http.${zone}.test`, [`http.${zone}.test`], only("http-01"));
      site.target(`alpn.${zone}.test`, [`alpn.${zone}.test`], only("tls-alpn-01"));
    }
    const { stderr } = await site.acmake("--batch");
    expect(site.list("live")).toEqual([`alpn.${free}.test`, `http.${free}.test`]);
    const where = taken === "::" ? "[::]" : taken;
    expect(stderr).toContain(`alpn.${lost}.test: tls-alpn-01: cannot listen on ${where}:443: the port is in use`);
    expect(stderr).toMatch(/self-test got 404.*\n +node\S* holds port 80/is);
    expect(stderr).not.toContain(`.${free}.test`);
  });

  test("a proxy that knows the web server as localhost is not served acmake's 404 from the other half", async () => {
    await startNginx(`upstream site { server [::1]:80; server 127.0.0.1:80 backup; }
      server { listen 80; return 200 "the site"; }
      server { listen 8080; location / { proxy_pass http://site; } }`);
    const site = createSite(pebble, only("http-01"));
    const visit = `curl -s --noproxy '*' http://127.0.0.1:8080/ >${site.root}/page`;
    site.hook("visit", `[ "$1" != challenge-http-start ] || ${visit}; exit 42`);
    expect(await site.acmake("want a.six.test --batch")).toMatchObject({ status: 0 });
    expect(site.read("../page")).toBe("the site");
  });

  test("the name server of the listen provider takes the addresses that are free", async () => {
    const site = createSite(pebble, only("dns-01", { dns: { provider: "listen", bind: "0.0.0.0:53" } }));
    site.target("listen.test");
    expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
    expect(site.list("live")).toEqual(["listen.test"]);
  });

  test("the redirector and the daemon say what they lack, and a second one does not start", async () => {
    const site = createSite();
    await occupy(80, "0.0.0.0");
    await occupy(9402, "127.0.0.1");
    const [redirector, daemon] = [site.start("redirector"), site.start("daemon --batch --metrics-bind :9402")];
    await redirector.until(() => redirector.stderr && daemon.stderr);
    expect(redirector.stderr).toContain("cannot listen on 0.0.0.0:80: the port is in use; listening only on [::]:80");
    expect(daemon.stderr).toContain("cannot listen on 127.0.0.1:9402: the port is in use; listening only on");
    expect(await request("http://[::1]/")).toMatchObject({ status: 308 });
    for (const host of [OTHER, "[::1]"])
      expect(await request(`http://${host}:9402/healthz`)).toMatchObject({ status: 200 });

    for (const second of await Promise.all([site.acmake("redirector"), site.acmake("daemon --metrics-bind :9402")]))
      expect(second).toMatchObject({ status: 1, stderr: expect.stringMatching(/on :\d+: the port is in use\n/) });
    for (const service of [redirector, daemon]) expect(await service.kill()).toMatchObject({ status: 0 });
  });

  test("bindv6only changes nothing, and IPv6 that is switched off is no free half", async () => {
    const site = createSite();
    sysctl("bindv6only");
    const redirector = site.start("redirector --xlog.severity=info");
    await redirector.until(() => redirector.stderr.includes("listening on :80,"));
    for (const host of [OTHER, "[::1]"]) expect(await request(`http://${host}/`)).toMatchObject({ status: 308 });
    await redirector.kill();

    sysctl("conf/all/disable_ipv6");
    await occupy(80, "0.0.0.0");
    expect(await site.acmake("redirector")).toMatchObject({ status: 1 });
  });
});
