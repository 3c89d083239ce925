import { createServer } from "node:http";
import { createServer as createTlsServer } from "node:https";
import { createServer as createTcpServer } from "node:net";
import { afterEach, expect, test, vi } from "vitest";
import { proxyFor } from "../../src/net/proxy.ts";
import { openTransport } from "../../src/net/undici.ts";
import { cleanUp, createAuthority, createKey, keyPem, labTls, listen, scratch, waitFor, write } from "../lab/index.ts";
import { startProxy } from "../lab/proxy.ts";

afterEach(() => {
  vi.unstubAllEnvs();
  vi.useRealTimers();
});

function client(caBundle = labTls.rootFile) {
  const transport = openTransport(caBundle);
  cleanUp(() => transport.close());
  return (url, options) => transport.send({ method: "GET", url, signal: new AbortController().signal, ...options });
}

const echo = ({ headers, socket }, response) => response.end(JSON.stringify({ ...headers, port: socket.remotePort }));
const serve = async (handler, tls = { key: labTls.key, cert: labTls.cert }) =>
  `https://localhost:${(await listen(createTlsServer(tls, handler))).port}`;

test("requests say who is asking, and one after another they share a connection", async () => {
  let connections = 0;
  const { port } = await listen(createServer(echo).on("connection", () => connections++));
  const send = client();
  for (const method of ["GET", "POST", "POST"]) await send(`http://localhost:${port}`, { method });
  expect(JSON.parse((await send(`http://localhost:${port}`)).body)["user-agent"]).toMatch(/^acmake\/\d/);
  expect(connections).toBe(1);
});

test("only reads are redirected, never to http, and credentials stay behind", async () => {
  const elsewhere = await serve(echo);
  const url = await serve(({ url }, response) => response.writeHead(307, { location: url.slice(2) || "/" }).end());
  const send = client();
  const followed = await send(`${url}/?${elsewhere}`, { headers: { authorization: "secret" } });
  expect(JSON.parse(followed.body)).not.toHaveProperty("authorization");
  expect(await send(`${url}/?${elsewhere}`, { method: "POST" })).toMatchObject({ status: 307 });
  expect(await send(`${url}/?http://localhost:1`)).toMatchObject({ status: 307 });
  expect(await send(url)).toMatchObject({ status: 307 });
});

test("a reply past the limit is refused", async () => {
  const url = await serve((_, response) => response.end(Buffer.alloc(5 << 20)));
  await expect(client()(url)).rejects.toMatchObject({ code: "limit", message: expect.stringContaining("4 MiB") });
  expect((await client()(url, { limit: 5 << 20 })).body).toHaveLength(5 << 20);
});

test("a silent server is given 30 seconds, and closing leaves no socket to it", async () => {
  const sockets = [];
  const { port } = await listen(createTcpServer((socket) => sockets.push(socket.resume())));
  vi.useFakeTimers({ toFake: ["setTimeout"] });
  const transport = openTransport();
  const { signal } = new AbortController();
  const failure = transport.send({ method: "GET", url: `https://localhost:${port}`, signal }).catch((error) => error);
  await waitFor(() => sockets.length);
  vi.advanceTimersByTime(30_000);
  expect(await failure).toMatchObject({ code: "unreachable", message: expect.stringContaining("30 seconds") });
  await transport.close();
  await waitFor(() => sockets[0].readableEnded, "5s");
});

test("each way of failing has its own cause and hint, and verification cannot be turned off", async () => {
  vi.stubEnv("NODE_TLS_REJECT_UNAUTHORIZED", "0");
  const authority = await createAuthority();
  const send = client(write(`${scratch()}/root.pem`, authority.root));
  const key = createKey();
  const serving = async (options) =>
    serve(echo, { key: keyPem(key), cert: await authority.issue({ names: ["localhost"], key, ...options }) });
  const dropping = await listen(createServer(({ socket }) => socket.destroy()));
  const cases = [
    [await serve(echo), "later", /unable to verify.*ca-bundle/],
    [await serving({ notBefore: "-2d", notAfter: "-1d" }), "later", /expired.*clock/],
    [await serving({ notBefore: "1d" }), "later", /not yet valid.*clock/],
    [await serving({ names: ["other.test"] }), "later", /other.test.*hostname/],
    ["https://localhost:1", "soon", /connection refused.*firewall/],
    [`http://localhost:${dropping.port}`, "soon", /dropped/],
  ];
  for (const [url, retry, text] of cases) {
    const error = await send(url).catch((error) => error);
    expect(error).toMatchObject({ code: "unreachable", retry });
    expect(`${error.message} ${error.hint}`).toMatch(text);
  }
});

test("plain http goes to the proxy without a tunnel", async () => {
  const proxy = await startProxy();
  vi.stubEnv("http_proxy", `127.0.0.1:${proxy.port}`);
  const { port } = await listen(createServer(echo));
  expect(await client()(`http://localhost:${port}/1.crl`)).toMatchObject({ status: 200 });
  expect(proxy.requests).toEqual([`GET http://localhost:${port}/1.crl`]);
});

test.each([
  ["https://ca.test", "*", true],
  ["https://acme.ca.test", "x.test, CA.test", true],
  ["https://acme.ca.test", ".ca.test:443", true],
  ["https://10.1.2.3", "10.0.0.0/8", true],
  ["https://[fd00::1]", "fd00::/8", true],
  ["https://[::1]:14000", "::1", true],
  ["https://orca.test", "ca.test", false],
  ["https://ca.test", "ca.test:8443,,10.0.0.0/99", false],
  ["https://11.1.2.3", "10.0.0.0/8", false],
])("%s with NO_PROXY=%s goes direct: %s", (url, no_proxy, direct) => {
  expect(proxyFor(new URL(url), { HTTPS_PROXY: "proxy.test:3128", no_proxy }) === undefined).toBe(direct);
});
