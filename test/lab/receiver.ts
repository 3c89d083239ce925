import { createServer, type IncomingHttpHeaders, type RequestListener, type ServerResponse } from "node:http";
import { createServer as createTlsServer } from "node:https";
import { text } from "node:stream/consumers";
import { listen } from "./net.ts";
import { labTls } from "./tls.ts";

export interface Received {
  method: string;
  url: string;
  headers: IncomingHttpHeaders;
  body: string;
}

/** Stands in for a webhook's or a heartbeat's service. */
export interface Receiver {
  /** Its path and query have the word "secret" in them. */
  url: string;
  port: number;
  /** Replace it to have the service fail. A request that it answers with anything but 200 is not kept. */
  answer(response: ServerResponse, request: Received): void;
  /** The requests since the last call. */
  take(): Received[];
}

export async function startReceiver({ tls = false } = {}): Promise<Receiver> {
  const received: Received[] = [];
  const handle: RequestListener = async (incoming, response) => {
    const { method = "", url = "", headers } = incoming;
    const request = { method, url, headers, body: await text(incoming).catch(() => "") };
    receiver.answer(response, request);
    if (response.writableEnded && response.statusCode === 200) received.push(request);
  };
  const { port } = await listen(tls ? createTlsServer(labTls, handle) : createServer(handle));
  const receiver: Receiver = {
    url: `${tls ? "https" : "http"}://localhost:${port}/secret-path?token=secret-query`,
    port,
    answer: (response) => response.end("ok"),
    take: () => received.splice(0),
  };
  return receiver;
}
