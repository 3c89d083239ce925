// Which servers are blamed and which are not, and when they are looked at. No CA takes part.
import "@abraham/reflection";
import { symlinkSync } from "node:fs";
import { createServer } from "node:net";
import { createSecureContext, createServer as createTlsServer, TLSSocket } from "node:tls";
import { Extension } from "@peculiar/x509";
import { expect, test } from "vitest";
import { startHaproxy } from "../lab/haproxy.ts";
import { cleanUp, createKey, createSite, listen, nextPort, run, startNginx, write } from "../lab/index.ts";
import { byFile, documentOf } from "../lab/json.ts";
import { filesIn, tlsOptions, virtualHost } from "../lab/servers.ts";

const NO_CA = { directory: "https://localhost:1/dir" };
const OLD = { notBefore: "-80d", notAfter: "10d" };
const SILENT = { status: 0, stdout: "", stderr: "" };

/** Adds a certificate to certs/ alone, and gives its files. */
async function stored(site, names, options = OLD) {
  const [id] = await site.seed([names], { ...options, live: false, desired: false });
  return { id, ...filesIn(site, `certs/${id}`) };
}

/** One that the site knows nothing of. */
const foreign = (names, options = OLD) => stored(createSite(), names, options);

/** Adds a target with a new certificate, which is live. */
async function target(site, link, settings = {}, options = {}) {
  const [name, label] = link.split(":");
  const { names = [name], ...rest } = settings;
  const files = await stored(site, names, options);
  const key = { type: options.key?.asymmetricKeyType === "rsa" ? "rsa" : "ecdsa" };
  site.write(`desired/${link.replace("*", "wild")}`, { satisfy: { names, key }, label, ...rest });
  for (const each of names) symlinkSync(`../certs/${files.id}`, site.path(`live/${each}${label ? `:${label}` : ""}`));
  return files;
}

/** Runs, and gives for each target "STATE ADDRESS" of each of its servers. */
async function look(site, options) {
  const result = await site.acmake("--batch reconcile --json", options);
  const looks = Object.entries(byFile("served", documentOf("reconcile", result)));
  const describe = (served) => served?.servers.map(({ state, address }) => `${state} ${address}`).join(", ");
  return { ...result, seen: Object.fromEntries(looks.map(([file, served]) => [file, describe(served)])) };
}

/** A server that counts its connections, and hands each to `server.answer`. */
async function serve(port, answer, host) {
  const server = { answer, connections: 0 };
  const accept = (socket) => {
    server.connections++;
    server.answer(socket);
  };
  return Object.assign(server, await listen(createServer(accept), port, host));
}

function presenting(files, options) {
  const server = createTlsServer({ ...tlsOptions(files), ...options }, (socket) =>
    socket.on("error", () => {}).resume(),
  );
  return (socket) => server.emit("connection", socket);
}

const neverAnswering = (socket) => socket.resume();

function flooding(text) {
  return (socket) => {
    const more = () => socket.write(text.repeat(1000), (error) => error || setImmediate(more));
    more();
  };
}

// This look lasts until its time limit, so it goes on while the other tests run. Its ports are none of the usual ones.
const crowd = await (async () => {
  const site = createSite(NO_CA);
  await site.seed(40);
  const good = await target(site, "z.test", {}, { notAfter: "91d" });
  const server = await serve(nextPort(), (socket) => {
    server.answer = neverAnswering;
    presenting(good)(socket);
  });
  site.write("conf/target", { request: { provider: NO_CA.directory }, verify: `127.0.0.1:${server.port}` });
  const running = site.start("--batch reconcile --json");
  await running.until(() => server.connections > 1);
  return { site, server, good, first: running.done };
})();

test("one nginx with many virtual hosts: each stale certificate is told once, of its own target", async () => {
  const site = createSite(NO_CA);
  const rsa = { key: createKey("rsa") };
  const hosts = [];
  const host = (name, files, listen = "443") => hosts.push(virtualHost(listen, name, files));
  await run("ip address add 192.0.2.7/32 dev lo");
  cleanUp(() => run("ip address del 192.0.2.7/32 dev lo"));

  // The default virtual host has an old wildcard, which also covers the names of two other targets.
  await target(site, "*.wild.test");
  await target(site, "a.wild.test");
  await target(site, "b.wild.test");
  host("_", await stored(site, ["*.wild.test"]));
  await target(site, "elsewhere.test");
  // At the other port it has a live one.
  host("_", await target(site, "*.fresh.test"), "8443");
  await target(site, "a.fresh.test", {}, { notAfter: "100d" });

  host("pair.test", [
    await target(site, "pair.test"),
    await target(site, "pair.test:rsa", {}, { ...rsa, notAfter: "80d" }),
  ]);
  await target(site, "half.test:rsa", {}, rsa);
  host("half.test", [await target(site, "half.test"), await stored(site, ["half.test"], { ...OLD, ...rsa })]);
  await target(site, "other-half.test");
  host("other-half.test", [
    await stored(site, ["other-half.test"]),
    await target(site, "other-half.test:rsa", {}, rsa),
  ]);
  await target(site, "single.test:rsa", {}, { ...rsa, notAfter: "100d" });
  host("single.test", await target(site, "single.test"));
  await target(site, "was-rsa.test");
  host("was-rsa.test", await stored(site, ["was-rsa.test"], { ...OLD, ...rsa }));

  host("first.test", await target(site, "first.test", { names: ["first.test", "second.test"] }));
  host("second.test", await stored(site, ["second.test"]));
  await target(site, "longer.test");
  host("longer.test", await foreign(["longer.test"], { notAfter: "1y" }));
  await target(site, "shorter.test");
  host("shorter.test", await foreign(["shorter.test"]));
  await target(site, "placeholder.test");
  const placeholder = await stored(site, ["placeholder.test"]);
  site.write(`certs/${placeholder.id}/selfsigned`, "");
  host("placeholder.test", placeholder);
  await target(site, "kept.test");
  const retired = await stored(site, ["kept.test", "retired.test"]);
  symlinkSync(`../certs/${retired.id}`, site.path("live/retired.test"));
  host("kept.test", retired);
  await target(site, "off.test", { verify: [] });
  host("off.test", await stored(site, ["off.test"]));
  site.target("shadowed", ["second.test"]);

  // These share the wildcard socket, and answer at one address alone. An IP address has no name to send.
  await target(site, "192.0.2.7");
  host("_", await stored(site, ["192.0.2.7"]), "192.0.2.7:443");
  await target(site, "by-address.test");
  host("by-address.test", await stored(site, ["by-address.test"]), "192.0.2.7:443");
  await target(site, "six.test");
  host("six.test", await stored(site, ["six.test"]), "[::]:8443");

  await startNginx(`ssl_protocols TLSv1.2 TLSv1.3; ${hosts.join("")}`);
  const { status, stderr, seen } = await look(site);
  const [live, stale] = ["live 127.0.0.1:443", "stale 127.0.0.1:443"];
  const expected = {
    "wild.wild.test": stale,
    "a.wild.test": "",
    "b.wild.test": "",
    "elsewhere.test": "",
    "wild.fresh.test": "live 127.0.0.1:8443",
    "a.fresh.test": "",
    "pair.test": live,
    "pair.test:rsa": live,
    "half.test": live,
    "half.test:rsa": stale,
    "other-half.test": stale,
    "other-half.test:rsa": live,
    "single.test": live,
    "single.test:rsa": "",
    "was-rsa.test": stale,
    "first.test": stale,
    "longer.test": "",
    "shorter.test": stale,
    "placeholder.test": stale,
    "kept.test": stale,
    "off.test": undefined,
    shadowed: undefined,
    "192.0.2.7": "stale 192.0.2.7:443",
    "by-address.test": "stale 192.0.2.7:443",
    "six.test": "stale [::1]:8443",
  };
  expect(seen).toEqual(expected);
  expect(status).toBe(0);
  expect(stderr).toContain("desired/first.test: nginx at 127.0.0.1:443 presents a stale certificate for second.test");
  expect(stderr).toContain("still presents the placeholder for placeholder.test");
  expect(stderr).toContain("that is live/retired.test, which no target wants");
  expect(stderr).toContain("reads live/half.test:rsa/fullchain");
  expect(await site.acmake("--batch reconcile a.wild.test")).toMatchObject(SILENT);

  // A listed server must present the target's own certificate.
  site.write("conf/target", { request: { provider: NO_CA.directory }, verify: ["127.0.0.1:443"] });
  const other = "other 127.0.0.1:443";
  const listed = await look(site);
  expect(listed.status).toBe(1);
  expect(listed.seen).toMatchObject({
    "pair.test": live,
    "pair.test:rsa": live,
    "half.test": live,
    "half.test:rsa": stale,
    "single.test": live,
    "single.test:rsa": other,
    "elsewhere.test": other,
    "longer.test": other,
    "off.test": undefined,
  });
  expect(listed.stderr).toMatch(/another certificate for single.test than the live one\n +that is live\/single.test\n/);
});

test("under TLS 1.2 too, HAProxy shows each target of a pair its own half", async () => {
  const site = createSite(NO_CA);
  const rsa = { key: createKey("rsa") };
  const verify = ["127.0.0.1:443", "127.0.0.1:8443"];
  const halves = {
    ecdsa: await target(site, "a.test", { verify }),
    rsa: await target(site, "a.test:rsa", { verify }, rsa),
    old: await stored(site, ["a.test"], { ...OLD, ...rsa }),
  };
  for (const [name, { fullchain, privkey }] of Object.entries(halves)) {
    write(`${site.root}/${name}`, site.read(fullchain) + site.read(privkey));
  }
  await startHaproxy(`frontend web
    bind 127.0.0.1:443 ssl crt ${site.root}/rsa crt ${site.root}/ecdsa ssl-max-ver TLSv1.2
    bind 127.0.0.1:8443 ssl crt ${site.root}/old crt ${site.root}/ecdsa ssl-max-ver TLSv1.2`);
  expect((await look(site)).seen).toEqual({
    "a.test": "live 127.0.0.1:443, live 127.0.0.1:8443",
    "a.test:rsa": "stale 127.0.0.1:8443, live 127.0.0.1:443",
  });
});

test("ports that show no certificate draw nothing when found, and say why when listed", async () => {
  const site = createSite(NO_CA);
  const live = await target(site, "a.test", { names: ["a.test", "b.test", "c.test", "d.test"] });
  const old = await stored(site, ["a.test"]);
  const mutual = `ssl_verify_client on; ssl_client_certificate ${live.fullchain};`;
  await startNginx(`server { listen 127.0.0.2:443; }
    server { listen 127.0.0.3:443 ssl; ssl_reject_handshake on; }
    ${virtualHost("127.0.0.4:443 proxy_protocol", "a.test", old)}
    ${virtualHost("127.0.0.5:443", "a.test", live, mutual)}
    server { listen 127.0.0.6:443 ssl default_server; ssl_reject_handshake on; }
    ${virtualHost("127.0.0.6:443", "c.test", live)}`);
  const pem = write(`${site.root}/pem`, site.read(live.fullchain) + site.read(live.privkey));
  await startHaproxy(`frontend web
    bind 127.0.0.2:8443 ssl crt ${pem} verify required ca-file ${live.fullchain} ssl-max-ver TLSv1.2
    bind 127.0.0.3:8443 ssl crt ${pem} verify required ca-file ${live.fullchain} ssl-min-ver TLSv1.3
    bind 127.0.0.4:8443 ssl crt ${pem} accept-proxy`);
  const silent = await serve(443, neverAnswering);
  await serve(8443, flooding("x"));
  await serve(587, flooding("220-more to come\r\n"));
  const heard = [];
  await serve(25, (socket) => {
    socket.write("220 ready\r\n");
    socket.on("data", (line) => {
      heard.push(String(line).trim());
      socket.write(String(line).startsWith("STARTTLS") ? "502 \x1b[31mno\r\n" : "250 ok\r\n");
    });
  });
  // What a check that runs at the same moment presents on port 443.
  const extensions = [new Extension("1.3.6.1.5.5.7.1.31", true, new Uint8Array([4, 1, 0]))];
  await serve(443, presenting(await foreign(["a.test"], { notAfter: "1d", extensions })), "127.0.0.7");

  expect(await look(site)).toMatchObject({
    status: 0,
    stderr: "",
    seen: { "a.test": "live 127.0.0.5:443, live 127.0.0.2:8443" },
  });
  expect(silent.connections).toBe(1);
  expect(heard).toEqual(["EHLO [127.0.0.1]", "STARTTLS", "QUIT"]);

  const reasons = {
    "127.0.0.1:443": "cannot be reached: no answer within 5 seconds",
    "127.0.0.2:443": "presents no certificate for a.test: it does not speak TLS",
    "127.0.0.3:443": "presents no certificate for a.test: the handshake failed with ERR_SSL_TLSV1_UNRECOGNIZED_NAME",
    "127.0.0.4:443": "cannot be reached: the connection was dropped",
    "127.0.0.1:587": "cannot be reached: its reply does not end",
    "127.0.0.1:25": "cannot be reached: it does not start TLS: 502 \\u001b[31mno",
    "127.0.0.1:444": "cannot be reached: the port is closed",
    "nowhere.test:443": expect.stringMatching(/^cannot be reached: the name/),
  };
  const fine = ["127.0.0.5:443", "127.0.0.6:443", "127.0.0.2:8443", "127.0.0.3:8443"];
  site.write("desired/a.test", { names: "a.test b.test c.test d.test", verify: [...Object.keys(reasons), ...fine] });
  // A proxy is for the CA.
  const proxy = await serve(0, neverAnswering);
  const env = { HTTPS_PROXY: `http://127.0.0.1:${proxy.port}` };
  const { errors, targets } = documentOf("reconcile", await site.acmake("reconcile --json", { env }));
  expect(Object.fromEntries(errors.map(({ message }) => / at (\S+) (.*)/.exec(message).slice(1)))).toEqual(reasons);
  expect(targets[0].served.servers.flatMap(({ state, address }) => (state === "live" ? address : []))).toEqual(fine);
  expect([silent.connections, proxy.connections]).toEqual([2, 0]);
});

test("a look comes daily, when verify changes, and on every run while a server is stale", async () => {
  const site = createSite(NO_CA);
  const [live, old] = [await target(site, "a.test"), await stored(site, ["a.test"])];
  const server = await serve(443, presenting(live));
  const looksAt = async (faketime) => {
    const before = server.connections;
    return { ...(await look(site, { faketime })), looked: server.connections > before };
  };
  expect(await looksAt()).toMatchObject({ looked: true, seen: { "a.test": "live 127.0.0.1:443" } });
  const ledger = site.fingerprint(".acmake/looks.json");
  server.answer = presenting(old);
  expect(await looksAt("12h")).toMatchObject({ looked: false, stderr: "" });
  expect(site.fingerprint(".acmake/looks.json")).toEqual(ledger);
  // A daily job may start an hour earlier than the day before.
  const stale = { looked: true, status: 0, seen: { "a.test": "stale 127.0.0.1:443" } };
  expect(await looksAt("23h")).toMatchObject(stale);

  // One that stops answering is stale until it has done so three times.
  server.answer = neverAnswering;
  expect(await looksAt("23h")).toMatchObject({
    ...stale,
    stderr: expect.stringContaining("has shown no certificate since"),
  });
  server.answer = (socket) => socket.destroy();
  expect(await looksAt("23h")).toMatchObject(stale);
  expect(await looksAt("23h")).toMatchObject({ looked: true, stderr: "" });
  server.answer = presenting(old);
  expect(await looksAt("23h")).toMatchObject(stale);
  server.answer = presenting(live);
  expect(await looksAt("23h")).toMatchObject({ looked: true, stderr: "" });
  expect(await looksAt("23h")).toMatchObject({ looked: false });
  // The clock is put back.
  expect(await looksAt()).toMatchObject({ looked: true });

  site.write("desired/a.test", { verify: ["127.0.0.1:443", "127.0.0.1:444"] });
  expect(await looksAt()).toMatchObject({ looked: true, status: 1 });
  site.write("desired/a.test", { verify: ["127.0.0.1:443"] });
  expect(await site.acmake("status --check")).toMatchObject({ status: 0 });

  site.target("a.test");
  server.answer = presenting(old);
  expect(await looksAt()).toMatchObject(stale);
  await server.stop();
  expect(await look(site)).toMatchObject({ stderr: "", seen: { "a.test": undefined } });
  expect(JSON.parse(site.read(".acmake/looks.json"))).toEqual({});
});

test("a server that is down as its certificate changes, and comes back stale, is seen by the next run", async () => {
  const site = createSite(NO_CA);
  const [id] = await site.seed(["a.test"], { notAfter: "80d" });
  const answer = presenting(filesIn(site, `certs/${id}`));
  await serve(8443, (socket) => socket.destroy());
  const server = await serve(443, answer);
  expect((await look(site)).seen).toEqual({ "a.test": "live 127.0.0.1:443" });
  await server.stop();
  await stored(site, ["a.test"], {});
  expect((await look(site)).seen).toEqual({ "a.test": "" });
  await serve(443, answer);
  expect((await look(site)).seen).toEqual({ "a.test": "stale 127.0.0.1:443" });
});

test("a mail server is asked for a few names only, two at a time, and hears a goodbye on each connection", async () => {
  const site = createSite(NO_CA);
  await site.seed(60);
  await target(site, "mail.test", {}, { notAfter: "91d" });
  await target(site, "default.test", {}, { notAfter: "92d" });
  const [usual, byName] = [await stored(site, ["default.test"]), await stored(site, ["mail.test"])].map((files) =>
    createSecureContext(tlsOptions(files)),
  );
  const tally = { open: 0, most: 0, goodbyes: 0 };
  const server = await serve(465, (plain) => {
    tally.most = Math.max(tally.most, ++tally.open);
    const SNICallback = (name, done) => done(null, name === "mail.test" ? byName : usual);
    const socket = new TLSSocket(plain, { isServer: true, secureContext: usual, SNICallback }).on("error", () => {});
    socket.write("220 ready\r\n");
    socket.on("data", (line) => {
      tally.open--;
      tally.goodbyes += Number(String(line) === "QUIT\r\n");
      socket.end("221 bye\r\n");
    });
  });
  const { seen } = await look(site);
  const stale = "stale 127.0.0.1:465";
  expect(Object.entries(seen).filter(([, servers]) => servers)).toEqual([
    ["mail.test", stale],
    ["default.test", stale],
  ]);
  expect(server.connections).toBe(13);
  expect(tally.most).toBeLessThanOrEqual(2);
  expect(tally.goodbyes).toBe(13);
});

test("old workers that answer beside the new ones for a while draw nothing", async () => {
  const site = createSite(NO_CA);
  const names = ["a.test", "b.test", "c.test", "d.test"];
  const [id] = await site.seed([names], OLD);
  const answers = [filesIn(site, `certs/${id}`), await stored(site, names, {})].map((files) => presenting(files));
  const server = await serve(443, (socket) =>
    answers[Number(server.connections % 2 === 0 || server.connections > 6)](socket),
  );
  expect(await look(site)).toMatchObject({ stderr: "", seen: { "a.test": "live 127.0.0.1:443" } });
  expect(server.connections).toBe(7);
});

test("without /proc, the machine's addresses are tried all the same, and check says what that may miss", async () => {
  const site = createSite(NO_CA);
  await target(site, "a.test");
  await serve(443, presenting(await stored(site, ["a.test"])));
  const script = write(`${site.root}/no-proc`, '#!/bin/sh\nmount -t tmpfs tmpfs /proc && exec "$@"\n', 0o755);
  const options = { wrapper: ["unshare", "--mount", script] };
  expect((await site.acmake("--batch", options)).stderr).toContain("the server at 127.0.0.1:443 presents a stale");
  expect((await site.acmake("check", options)).stdout).toMatch(/warning +\/proc does not list this machine's sockets/);
});

test("what the time limit cuts off is neither fine nor at fault, and the next run looks at it", async () => {
  const { site, server, good, first } = crowd;
  const looks = (result) => Object.values(byFile("served", documentOf("reconcile", result)));
  const result = await first;
  const cutOff = looks(result).filter(({ complete }) => !complete);
  expect(cutOff.length).toBeGreaterThan(0);
  expect(cutOff.flatMap(({ servers }) => servers)).toEqual([]);
  expect(documentOf("reconcile", result).errors).toHaveLength(41 - cutOff.length);

  server.answer = presenting(good);
  const next = await site.acmake("--batch reconcile --json");
  expect(looks(next).filter(({ complete, servers }) => complete && servers.length === 1)).toHaveLength(41);
});
