import { createServer, type IncomingMessage, request } from "node:http";
import { connect } from "node:net";
import { pipeline } from "node:stream";
import { listen } from "./net.ts";

interface OutboundProxy {
  port: number;
  /** Such as "CONNECT localhost:14001". */
  requests: string[];
}

/** An outbound HTTP proxy that finds every host at 127.0.0.1. `credentials` is the USER:PASSWORD that it demands. */
export async function startProxy(credentials?: string): Promise<OutboundProxy> {
  const requests: string[] = [];
  const admits = ({ method, url, headers }: IncomingMessage): boolean => {
    requests.push(`${method} ${url}`);
    return !credentials || headers["proxy-authorization"] === `Basic ${btoa(credentials)}`;
  };
  const server = createServer((incoming, response) => {
    if (!admits(incoming)) return void response.writeHead(407).end();
    const { method, url = "", headers } = incoming;
    const outgoing = request(url, { method, headers, hostname: "127.0.0.1" }, (reply) =>
      reply.pipe(response.writeHead(reply.statusCode ?? 502, reply.headers)),
    );
    pipeline(incoming, outgoing, () => {});
  });
  server.on("connect", (incoming, client) => {
    if (!admits(incoming)) return void client.end("HTTP/1.1 407 Proxy Authentication Required\r\n\r\n");
    const upstream = connect(Number(incoming.url?.split(":").pop()), "127.0.0.1");
    client.write("HTTP/1.1 200 OK\r\n\r\n");
    pipeline(client, upstream, client, () => {});
  });
  return { port: (await listen(server)).port, requests };
}
