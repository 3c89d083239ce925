// The shim is for faults, and for what Pebble cannot do: it has no rate limits and ignores faketime. shim-actions.ts
// has the rules. They know only Pebble's paths, so a test of Vault or Caddy makes its own web server fail instead.
import type { IncomingMessage, ServerResponse } from "node:http";
import { createServer } from "node:https";
import { pipeline, Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { listen, nextPort } from "./net.ts";
import { showOnFailure } from "./scope.ts";
import { isBadNonce } from "./shim-actions.ts";
import type { Ask, Shim, ShimReply, ShimRequest } from "./shim-types.ts";
import { type Action, ENDPOINTS, type Json, type Kind, type Outcome, type Rule } from "./shim-types.ts";
import { labTls } from "./tls.ts";

interface Installed extends Rule {
  action: Action;
  takes(request: ShimRequest): boolean;
}

/**
 * Starts an HTTPS proxy in front of Pebble that records requests and lets rules decide their fate. Pebble builds its
 * URLs from the Host header, so signed requests pass unchanged. It also serves the directory as /directory.
 */
export async function startShim(pebble: { ask: Ask }, { port = nextPort(), host = "127.0.0.1" } = {}): Promise<Shim> {
  const log: ShimRequest[] = [];
  let rules: Installed[] = [];

  const decide = async (request: ShimRequest, [rule, ...older]: Installed[]): Promise<Outcome> => {
    if (!rule) return pebble.ask(request);
    if (!rule.takes(request)) return decide(request, older);
    rule.hits++;
    return rule.action(request, () => decide(request, older), rule);
  };

  // A rule that throws is a bug in the test: it surfaces as an unhandled rejection, which fails the run.
  const server = createServer({ key: labTls.key, cert: labTls.cert }, async (incoming, response) => {
    const body = await text(incoming).catch(() => undefined);
    if (body === undefined) return;
    const request = decode(incoming, body);
    log.push(request);
    const outcome = await decide(request, rules);
    if (outcome === "drop") incoming.socket.destroy();
    if (typeof outcome === "string") return;
    const reply = await withNonce(pebble.ask, request, outcome);
    Object.assign(request, { status: reply.status, reply });
    send(reply, response);
  });
  // Closing an idle connection could cross a client's next request, and drop one that no rule asked to drop.
  server.keepAliveTimeout = 0;

  let listener = await listen(server, port, host);
  showOnFailure(
    () =>
      `shim: ${log
        .slice(-60)
        .map(({ kind, status }) => `${kind} ${status ?? "-"}`)
        .join(", ")}`,
  );

  return {
    directory: new URL(`https://localhost:${port}/dir`).href,
    port,
    log,
    requests: (kind) => log.filter((request) => (!kind || request.kind === kind) && !isBadNonce(request.reply)),
    on(kinds, action, { when = () => true, skip = 0, times = Number.POSITIVE_INFINITY } = {}) {
      let matched = 0;
      const rule: Installed = {
        action,
        hits: 0,
        takes: (request) =>
          (kinds === "*" || [kinds].flat().includes(request.kind)) &&
          Boolean(when(request)) &&
          ++matched > skip &&
          rule.hits < times,
        remove() {
          rules = rules.filter((other) => other !== rule);
        },
      };
      rules = [rule, ...rules];
      return rule;
    },
    stop: () => listener.stop(),
    async resume() {
      listener = await listen(server, port, host);
    },
  };
}

function decode({ method = "GET", url = "/", headers }: IncomingMessage, body: string): ShimRequest {
  const endpoints: Record<string, Kind> = { ...ENDPOINTS, directory: "directory" };
  const kind = endpoints[url.split("/")[1] ?? ""] ?? "other";
  const request = { kind, method, url: `https://${headers.host}${url}`, headers, body };
  if (method !== "POST") return request;
  const jws = JSON.parse(body);
  const part = (encoded: string): Json => encoded && JSON.parse(Buffer.from(encoded, "base64url").toString());
  return { ...request, header: part(jws.protected), payload: part(jws.payload) };
}

/** A CA puts a nonce on its own replies (RFC 8555 section 6.5). Text is taken to come from a gateway, which does not. */
async function withNonce(ask: Ask, request: ShimRequest, reply: ShimReply): Promise<ShimReply> {
  if (request.method !== "POST" || typeof reply.body === "string" || "replay-nonce" in reply.headers) return reply;
  const headers = { "user-agent": "shim" };
  const url = new URL("/nonce-plz", request.url).href;
  const fresh = await ask({ kind: "newNonce", method: "HEAD", url, headers, body: "" });
  return { ...reply, headers: { ...reply.headers, "replay-nonce": fresh.headers["replay-nonce"] } };
}

function send({ status, headers, body }: ShimReply, response: ServerResponse): void {
  const raw = typeof body === "string" || body instanceof Readable;
  response.statusCode = status;
  response.setHeader("content-type", raw ? "text/html" : "application/json");
  for (const [name, value] of Object.entries(headers)) {
    if (value !== undefined && !/^(content-length|transfer-encoding|connection)$/.test(name)) {
      response.setHeader(name, value);
    }
  }
  if (body instanceof Readable) pipeline(body, response, () => {});
  else response.end(raw ? body : JSON.stringify(body));
}
