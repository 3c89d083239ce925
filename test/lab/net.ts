import { once } from "node:events";
import { connect, type Server, type Socket } from "node:net";
import { type ConnectionOptions, connect as connectTls } from "node:tls";
import { Agent, type Dispatcher } from "undici";
import { type Certificate, describeCertificate } from "./pki.ts";
import { cleanUp } from "./scope.ts";
import { labTls } from "./tls.ts";

interface Reply {
  status: number;
  headers: Record<string, string | string[] | undefined>;
  body: string;
}

const agent = new Agent({ connect: { ca: labTls.root }, pipelining: 0 });

/** One HTTP request from the test itself. It trusts the lab's root and follows no redirect. */
export async function request(
  url: string,
  options: Partial<Pick<Dispatcher.RequestOptions, "method" | "headers" | "body">> = {},
): Promise<Reply> {
  const { origin, pathname, search } = new URL(url);
  const reply = await agent.request({ origin, path: pathname + search, method: "GET", ...options });
  return { status: reply.statusCode, headers: reply.headers, body: await reply.body.text() };
}

/** Has a server in the test's own process listen until the test ends or `stop` is called. */
export async function listen(
  server: Server,
  port = 0,
  host = "127.0.0.1",
): Promise<{ port: number; stop(): Promise<void> }> {
  const sockets = new Set<Socket>();
  server.on("connection", (socket) => {
    sockets.add(socket);
    socket.on("error", () => {}).on("close", () => sockets.delete(socket));
  });
  await once(server.listen(port, host), "listening");
  const stop = (): Promise<void> =>
    new Promise((resolve) => {
      server.close(() => resolve());
      for (const socket of sockets) socket.destroy();
    });
  cleanUp(stop);
  const address = server.address();
  return { port: typeof address === "object" && address ? address.port : port, stop };
}

export async function isListening(port: number, host = "127.0.0.1"): Promise<boolean> {
  const socket = connect(port, host);
  try {
    await once(socket, "connect");
    return true;
  } catch {
    return false;
  } finally {
    socket.destroy();
  }
}

/** The certificate that a TLS server presents for `name`. Given `ca`, the chain and the name must verify too. */
export async function servedCertificate(
  port: number,
  name: string,
  options: ConnectionOptions = {},
): Promise<Certificate> {
  const rejectUnauthorized = options.ca !== undefined;
  const socket = connectTls({ host: "127.0.0.1", port, servername: name, rejectUnauthorized, ...options });
  try {
    await once(socket, "secureConnect");
    const certificate = socket.getPeerX509Certificate();
    if (!certificate) throw new Error(`no certificate on port ${port}`);
    return describeCertificate(certificate);
  } finally {
    socket.destroy();
  }
}

let lastPort = 14_000;

/** A port that the lab has not given out before, below the range that the kernel picks from. */
export function nextPort(): number {
  return ++lastPort;
}
