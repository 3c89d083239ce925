import { once } from "node:events";
import { chmodSync, existsSync, mkdirSync, readFileSync, readlinkSync, statSync, symlinkSync } from "node:fs";
import { connect } from "node:net";
import { expect, test } from "vitest";
import {
  ACMAKE,
  cleanUp,
  createSite,
  isListening,
  NOBODY,
  request,
  run,
  start,
  startDns,
  startPebble,
  waitFor,
  write,
} from "../lab/index.ts";

const TOKENS = "http://127.0.0.1/.well-known/acme-challenge";
const TOKEN = "LoqXcYV8q5ONbJQxbmR7SCTNo3tiAXDfowyjxAjEuX0";

async function startRedirector(flags = "", options = {}, site = createSite()) {
  const server = site.start(`redirector --xlog.severity=info ${flags}`, options);
  await server.until(() => server.stderr.includes("listening on"));
  return server;
}

function open(bytes = "") {
  const socket = connect(80, "127.0.0.1").setEncoding("latin1");
  let received = "";
  socket.on("data", (text) => (received += text)).on("error", () => {});
  socket.write(bytes, "latin1");
  cleanUp(() => socket.destroy());
  return { socket, closed: new Promise((resolve) => socket.on("close", () => resolve(received))) };
}

/** The status and Location that a request gets, sent byte for byte. */
async function send(line, ...fields) {
  const reply = await open([`${line} HTTP/1.1`, ...fields, "Connection: close", "", ""].join("\r\n")).closed;
  return [reply.split(" ")[1], /^Location: (.*)$/m.exec(reply)?.[1]].filter(Boolean).join(" ");
}

const statusField = (pid, name) =>
  new RegExp(`^${name}:\\s*(.*?)\\s*$`, "m").exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1].split(/\s+/);

test("redirects to the same URL under https, over IPv4 and IPv6, and refuses a bad Host", async () => {
  const server = await startRedirector();

  for (const [line, host, location] of [
    ["GET /a/b?c=d&e=%2F%20", "a.test", "https://a.test/a/b?c=d&e=%2F%20"],
    ["POST /form", "a.test:80", "https://a.test/form"],
    ["HEAD /?", "a.test.:", "https://a.test./?"],
    ["GET //b.test/../x", "a.test:8080", "https://a.test:8080//b.test/../x"],
    ["GET /", "[2001:db8::1]:80", "https://[2001:db8::1]/"],
    ["GET http://b.test:80?q", "a.test", "https://b.test/?q"],
    ["GET /.well-known/acme-challenge", "192.0.2.1", "https://192.0.2.1/.well-known/acme-challenge"],
  ]) {
    expect(await send(line, `Host: ${host}`)).toBe(`308 ${location}`);
  }
  expect((await request("http://[::1]/x")).headers.location).toBe("https://[::1]/x");

  const hosts = ["", "a.test/x", "u@a.test", "a b", "a..test", "a.test:99999", "a.test:x", "[::1", "[1]", '"><b>'];
  for (const host of [...hosts, "a.".repeat(200)]) expect(await send("GET /", `Host: ${host}`), host).toBe("400");
  expect(await send("GET /")).toBe("400");
  expect(await send("GET /", "Host: a.test", "host: b.test")).toBe("400");
  expect(await send("OPTIONS *", "Host: a.test")).toBe("400");
  expect(await open("GET / HTTP/1.0\r\n\r\n").closed).toMatch(/^HTTP\/1.1 400/);

  open("GET / HTTP/1.1\r\n");
  expect(await server.kill("SIGTERM")).toMatchObject({ status: 0 });
});

test("keeps a connection open for further requests, and answers pipelined ones in order", async () => {
  await startRedirector("--status-code 301");
  const get = (path) => `GET ${path} HTTP/1.1\r\nHost: a.test\r\n\r\n`;
  const { socket, closed } = open(get("/1"));
  await once(socket, "data");
  socket.end(get("/2") + get("/3"));
  expect((await closed).match(/^HTTP.*\r\nLocation: .*/gm)).toEqual(
    [1, 2, 3].map((path) => `HTTP/1.1 301 Moved Permanently\r\nLocation: https://a.test/${path}`),
  );
});

test("serves only small regular files with token-shaped names, and opens no key", async () => {
  const site = createSite();
  await site.seed(["a.test"]);
  const dir = `${site.root}/tokens`;
  site.write("conf/target", { request: { challenge: { "webroot-paths": [dir, "/nowhere"] } } });
  const trace = `${site.root}/trace`;
  await startRedirector("", { wrapper: `strace -f --seccomp-bpf -e trace=open,openat -o ${trace}` }, site);

  write(`${dir}/${TOKEN}`, "token.thumbprint");
  write(`${dir}/index.html`, "no");
  write(`${dir}/sub/file`, "no");
  write(`${dir}/huge`, "x".repeat(5000));
  write(`${site.root}/outside`, "no");
  symlinkSync(site.path("live/a.test/privkey"), `${dir}/link`);
  await run(`mkfifo ${dir}/pipe`);

  expect(await request(`${TOKENS}/${TOKEN}?x`)).toMatchObject({ status: 200, body: "token.thumbprint" });
  expect(await request(`${TOKENS}/${TOKEN}`, { method: "HEAD" })).toMatchObject({ status: 200, body: "" });
  expect(await request(`${TOKENS}/${TOKEN}`, { method: "PUT" })).toMatchObject({ status: 405 });
  const others = ["", "absent", "index.html", "sub", "sub/file", "huge", "link", "pipe", "../outside", "..%2foutside"];
  for (const name of others) {
    expect(await send(`GET /.well-known/acme-challenge/${name}`, "Host: a.test"), name).toBe("404");
  }
  const opened = readFileSync(trace, "utf8");
  expect(opened).toContain(TOKEN);
  expect(opened).not.toMatch(/state\/(keys|accounts|live|certs)|undici|jose|x509|clack/);
});

test("outlasts slow, oversized and malformed requests, and a crowd of idle clients", async () => {
  const strict = await startRedirector("--read-timeout=300ms --write-timeout=300ms");
  const trickle = open("GET / HTTP/1.1\r\n");
  const drip = setInterval(() => trickle.socket.write("X: y\r\n"), 50);
  const deaf = open("GET / HTTP/1.1\r\nHost: a.test\r\n\r\n".repeat(300_000));
  deaf.socket.pause();
  await Promise.all([trickle.closed, open().closed, deaf.closed]);
  clearInterval(drip);
  await strict.kill();

  await startRedirector("--read-timeout=1h");
  expect(await send("GET /", "Host: a.test", `X: ${"x".repeat(20_000)}`)).toBe("431");
  for (const rubbish of [
    "\x16\x03\x01\x02\x00\x01",
    "GET /\0 HTTP/1.1\r\n\r\n",
    "GET / HTTP/1.1\r\nHost : a\r\n\r\n",
  ]) {
    expect(await open(rubbish).closed).toMatch(/^HTTP\/1.1 400/);
  }
  const first = open();
  for (let batch = 0; batch < 11; batch++) {
    await Promise.all(Array.from({ length: 100 }, () => once(open().socket, "connect")));
  }
  await first.closed;
  expect(await send("GET /", "Host: a.test")).toBe("308 https://a.test/");
});

test("drops user and groups, and a certificate is issued through it", async () => {
  await startDns();
  const site = createSite(await startPebble());
  const wrapper = "setpriv --groups=0,4";
  const server = await startRedirector("--service.uid=daemon --status-code=301", { wrapper }, site);

  expect(statusField(server.pid, "Uid")).toEqual(["1", "1", "1", "1"]);
  expect(statusField(server.pid, "Gid")).toEqual(["1", "1", "1", "1"]);
  expect(statusField(server.pid, "Groups")).toEqual(["1"]);
  expect(Number(statusField(server.pid, "CapPrm")[0])).toBe(0);
  expect(await send("GET /", "Host: a.test")).toBe("301 https://a.test/");
  expect(await site.acmake("want --batch a.test")).toMatchObject({ status: 0, stderr: "" });
  expect(site.live("a.test").names).toEqual(["a.test"]);

  write(`/run/acme/acme-challenge/${TOKEN}`, "closed", 0o600);
  expect(await request(`${TOKENS}/${TOKEN}`)).toMatchObject({ status: 404 });
  await server.until(() => server.stderr.includes("permission denied"));

  const second = await site.acmake("redirector");
  expect(second.status).toBe(1);
  expect(second.stderr).toContain("cannot listen on :80: the port is in use");
});

test("tells systemd that it is ready in the name of the main process, as acmetool's unit needs", async () => {
  const site = createSite();
  const socket = `${site.root}/notify`;
  // Stands in for systemd: prints the first message and the process that the kernel says it came from.
  const manager = start([
    "/usr/bin/python3",
    "-c",
    `import socket, struct, sys
s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
s.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
s.bind(sys.argv[1])
while True:
    message, control, *_ = s.recvmsg(4096, socket.CMSG_SPACE(12))
    print(message.decode(), struct.unpack("3i", control[0][2])[0], flush=True)`,
    socket,
  ]);
  await manager.until(() => existsSync(socket));
  const env = { NOTIFY_SOCKET: socket };

  expect(await site.acmake("redirector --service.pidfile=/nowhere/pid", { env })).toMatchObject({ status: 1 });
  const server = await startRedirector("--service.uid=daemon", { env }, site);
  await manager.until(() => manager.stdout.includes("\n"));
  expect(manager.stdout.split("\n")[0]).toBe(`READY=1 ${server.pid}`);
  expect(server.stderr).not.toContain("warning");
  await server.kill();

  const without = await startRedirector("", { env: { ...env, PATH: "/nowhere" } }, site);
  expect(without.stderr).toContain("could not tell systemd");
});

test("honours each --service flag, or says that it does not", async () => {
  const site = createSite();
  const [pidFile, dir] = [`${site.root}/pid`, `${site.root}/new/tokens`];
  const flags = `--service.fork --service.pidfile=pid --path=new/tokens --challenge-gid=www-data --service.uid=${NOBODY}`;
  const forked = await site.acmake(`redirector ${flags} --service.gid=daemon --service.chroot=/var/empty`);
  const pid = Number(readFileSync(pidFile, "utf8"));

  expect(forked.status).toBe(0);
  expect(forked.stderr.match(/--service.chroot has no effect/g)).toHaveLength(1);
  expect(statusField(pid, "Gid")[0]).toBe("1");
  expect(["cwd", "fd/0", "fd/1", "fd/2"].map((link) => readlinkSync(`/proc/${pid}/${link}`)).join(" ")).toBe(
    "/ /dev/null /dev/null /dev/null",
  );
  expect(statSync(dir)).toMatchObject({ gid: 33, mode: 0o40775 });
  write(`${dir}/${TOKEN}`, "served");
  expect((await request(`${TOKENS}/${TOKEN}`)).body).toBe("served");

  const again = await site.acmake(`redirector ${flags} --service.debugserveraddr=localhost:1`);
  expect(again.status).toBe(1);
  expect(again.stderr).toMatch(/--service.debugserveraddr has no effect.*the port is in use/s);
  expect(readFileSync(pidFile, "utf8")).toBe(`${pid}\n`);

  process.kill(pid, "SIGTERM");
  await waitFor(() => readFileSync(pidFile, "utf8") === "");
  await waitFor(async () => !(await isListening(80)));

  const talking = await startRedirector("--service.daemon --service.stderr --service.pidfile=pid", {}, site);
  await talking.until(() => readlinkSync(`/proc/${talking.pid}/fd/1`) === "/dev/null");
  expect(readlinkSync(`/proc/${talking.pid}/fd/2`)).not.toBe("/dev/null");
  expect(await talking.kill()).toMatchObject({ status: 0 });
  expect(existsSync(pidFile)).toBe(false);
});

test("ss, ps and pgrep show the name that it was started under, and its whole command line", async () => {
  const site = createSite();
  const link = `${site.root}/acmetool`;
  symlinkSync(ACMAKE, link);
  const flags = `--service.fork --service.uid=daemon --service.pidfile=${site.root}/pid --state=${site.state}`;
  expect(await run(`${link} redirector ${flags}`)).toMatchObject({ status: 0 });
  const pid = site.read(`${site.root}/pid`).trim();
  cleanUp(() => {
    process.kill(Number(pid));
    return waitFor(async () => !(await isListening(80)));
  });

  expect((await run("ss -Hltnp sport = :80")).stdout).toContain(`(("acmetool",pid=${pid},`);
  expect((await run("pgrep -x acmetool")).stdout).toBe(`${pid}\n`);
  expect((await run(`ps -ww -o args= ${pid}`)).stdout).toContain(`${link} redirector ${flags}`);
});

test("explains bad flags and missing privileges, and serves despite a broken conf/target or a linked directory", async () => {
  const site = createSite();
  for (const [flags, options, status, text] of [
    ["--bind=http://x", {}, 2, "not an address"],
    ["--service.uid=nobody-here", {}, 2, 'no user "nobody-here"'],
    ["--service.uid=54321", {}, 2, "--service.gid"],
    ["--status-code=200", {}, 2, "300 to 399"],
    ["", { uid: NOBODY }, 1, "the port is privileged"],
    ["--bind=8080 --service.uid=daemon", { uid: NOBODY }, 1, "cannot switch user"],
  ]) {
    expect(await site.acmake(`redirector ${flags}`, options)).toMatchObject({
      status,
      stderr: expect.stringContaining(text),
    });
  }

  site.write("conf/target", "request: {challenge: {webroot-paths: [relative]}}");
  expect((await startRedirector("--bind=8080", {}, site)).stderr).toMatch(/conf\/target.*tokens from \/var\/run\/acme/);

  mkdirSync(`${site.root}/private`);
  chmodSync(`${site.root}/private`, 0o700);
  symlinkSync("private", `${site.root}/link`);
  const linked = await startRedirector("--bind=8081 --path=link --challenge-gid=www-data", {}, site);
  expect(linked.stderr).toContain("warning");
  expect(statSync(`${site.root}/private`)).toMatchObject({ gid: 0, mode: 0o40700 });
});
