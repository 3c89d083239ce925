import { setMaxListeners } from "node:events";
import { setImmediate } from "node:timers/promises";
import type { SecureContext } from "node:tls";
import { Agent, type Dispatcher, ProxyAgent } from "undici";
import { remember } from "../base/collections.ts";
import { unlessAborted } from "../base/concurrency.ts";
import { AcmakeError } from "../base/error.ts";
import { MIB } from "../base/read.ts";
import { formatDuration, SECOND, withTimeout } from "../base/time.ts";
import { VERSION } from "../base/version.ts";
import { explainFailure, unreachable } from "./failure.ts";
import { type ProxySetting, proxyFor } from "./proxy.ts";
import type { HttpReply, HttpRequest, OpenTransport, Transport } from "./transport.ts";
import { trustContext } from "./trust.ts";

const REQUEST_TIMEOUT = 30 * SECOND;
const LARGEST_REPLY = 4 * MIB;
const MOST_REDIRECTS = 5;
const CONNECTIONS_PER_HOST = 64;
const REDIRECTS = [301, 302, 303, 307, 308];
const USER_AGENT = `acmake/${VERSION} node/${process.versions.node} (${process.platform})`;

export const openTransport: OpenTransport = (caBundle) => new UndiciTransport(caBundle, process.env);

class UndiciTransport implements Transport {
  readonly #caBundle: string | undefined;
  readonly #env: NodeJS.ProcessEnv;
  /** One for each scheme and proxy. */
  readonly #dispatchers = new Map<string, Dispatcher>();
  /** Ends sockets that are still connecting, which undici would leave to hold the process open. */
  readonly #closed = new AbortController();
  #trust: SecureContext | undefined;

  constructor(caBundle: string | undefined, env: NodeJS.ProcessEnv) {
    this.#caBundle = caBundle;
    this.#env = env;
    setMaxListeners(0, this.#closed.signal);
  }

  async send(request: HttpRequest): Promise<HttpReply> {
    const url = URL.parse(request.url);
    if (!url || !/^https?:$/.test(url.protocol)) {
      throw new AcmakeError("bad-input", "not an http or https URL", { subject: request.url });
    }
    const expired = (): Error =>
      unreachable(url, proxyFor(url, this.#env), `no whole reply within ${formatDuration(REQUEST_TIMEOUT)}`);
    // undici heeds a signal only once it has a connection.
    return withTimeout(REQUEST_TIMEOUT, request.signal, expired, (signal) =>
      unlessAborted(this.#follow(url, { ...request, signal }, MOST_REDIRECTS), signal),
    );
  }

  async close(): Promise<void> {
    const destroyed = Promise.allSettled([...this.#dispatchers.values()].map((dispatcher) => dispatcher.destroy()));
    this.#closed.abort();
    await destroyed;
  }

  /** Follows redirects of reads only, never from https to http, and takes no credentials to another server. */
  async #follow(url: URL, request: HttpRequest, redirectsLeft: number): Promise<HttpReply> {
    const reply = await this.#exchange(url, request);
    const { location } = reply.headers;
    const redirected = REDIRECTS.includes(reply.status) && request.method === "GET";
    const next = redirected && location && URL.parse(location, url.href);
    if (!next || redirectsLeft === 0 || ![url.protocol, "https:"].includes(next.protocol)) return reply;
    return this.#follow(next, next.origin === url.origin ? request : { ...request, headers: {} }, redirectsLeft - 1);
  }

  async #exchange(url: URL, { method, headers, body, signal, limit = LARGEST_REPLY }: HttpRequest): Promise<HttpReply> {
    const proxy = proxyFor(url, this.#env);
    try {
      const key = `${url.protocol} ${proxy?.url.href ?? "direct"}`;
      const reply = await remember(this.#dispatchers, key, () => this.#open(url, proxy)).request({
        origin: url.origin,
        path: url.pathname + url.search,
        method,
        headers: { "user-agent": USER_AGENT, ...headers },
        body,
        signal,
      });
      const fields = Object.entries(reply.headers).map(([name, value]) => [name, [value].flat().join(", ")]);
      const bytes = await read(reply.body, limit, url);
      // undici frees a connection a turn of the event loop later; a request before then would open another.
      await setImmediate();
      return { status: reply.statusCode, headers: Object.fromEntries(fields), body: bytes };
    } catch (error) {
      throw explainFailure(error, url, proxy);
    }
  }

  #open(url: URL, proxy: ProxySetting | undefined): Dispatcher {
    const usesTls = url.protocol === "https:" || proxy?.url.protocol === "https:";
    if (usesTls) this.#trust ??= trustContext(this.#env, this.#caBundle);
    const connect = {
      secureContext: this.#trust,
      // Stated, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn it off.
      rejectUnauthorized: true,
      autoSelectFamily: true,
      // Node gives up on an address when it tries the next, and its 250 ms is less than some round trips.
      autoSelectFamilyAttemptTimeout: SECOND,
      signal: this.#closed.signal,
    };
    const pool = { connections: CONNECTIONS_PER_HOST, keepAliveTimeout: 15 * SECOND };
    if (!proxy) return new Agent({ ...pool, connect });
    // Proxies commonly allow tunnels to port 443 alone, so plain http is not tunnelled.
    return new ProxyAgent({ ...pool, uri: proxy.url.href, proxyTunnel: false, proxyTls: connect, requestTls: connect });
  }
}

async function read(body: AsyncIterable<Buffer>, limit: number, url: URL): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of body) {
    size += chunk.length;
    if (size > limit) {
      throw new AcmakeError("limit", `the reply from ${url.host} is larger than the limit of ${limit / MIB} MiB`, {
        hint: "check the URL; if it is right, the fault is the server's",
      });
    }
    chunks.push(chunk);
  }
  return Buffer.concat(chunks, size);
}
