import { createServer, type Server } from "node:http";
import { type AcmakeError, asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { type Address, listenWhereFree } from "../base/listen.ts";
import { printable } from "../base/text.ts";
import { SECOND } from "../base/time.ts";

interface MetricsSource {
  metrics(): Promise<string>;
  /** What kept the last run from taking place, if anything did. */
  fault(): AcmakeError | undefined;
}

/** Reading a large store takes a while, so a burst of requests shares one reading. */
const FRESH_FOR = SECOND;

/** Serves /metrics and /healthz. Returns a function to stop. */
export async function serveMetrics(address: Address, source: MetricsSource, report: Report): Promise<() => void> {
  let metrics: Promise<string> | undefined;
  const forget = (): void => {
    metrics = undefined;
  };

  async function answer(method: string | undefined, path: string | undefined): Promise<[number, string]> {
    if (path !== "/metrics" && path !== "/healthz") return [404, "see /metrics and /healthz\n"];
    if (method !== "GET" && method !== "HEAD") return [405, "use GET\n"];
    const failure = ({ message }: AcmakeError): [number, string] => [503, `${printable(message)}\n`];
    if (path === "/healthz") {
      const fault = source.fault();
      return fault ? failure(fault) : [200, "ok\n"];
    }
    try {
      metrics ??= source.metrics().finally(() => setTimeout(forget, FRESH_FOR).unref());
      return [200, await metrics];
    } catch (error) {
      return failure(asError(error));
    }
  }

  function create(): Server {
    const server = createServer({ requestTimeout: 10 * SECOND }, async ({ method, url }, response) => {
      const [status, body] = await answer(method, url?.split("?")[0]);
      response.writeHead(status, { "content-type": "text/plain; version=0.0.4; charset=utf-8", allow: "GET, HEAD" });
      response.end(body);
    });
    // Renewals need file descriptors more than scrapers do.
    server.maxConnections = 64;
    return server.setTimeout(30 * SECOND);
  }

  const { servers } = await listenWhereFree(address, create, report);
  return () => {
    for (const server of servers) server.close().closeAllConnections();
  };
}
