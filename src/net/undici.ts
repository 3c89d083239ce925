// This has to come before undici.
import "./jitless.ts";
import { setMaxListeners } from "node:events";
import { setImmediate } from "node:timers/promises";
import type { SecureContext } from "node:tls";
import { Agent, type Dispatcher, ProxyAgent } from "undici";
import { remember } from "../base/collections.ts";
import { unlessAborted } from "../base/concurrency.ts";
import { jitlessHint, networkHint, orElse } from "../base/confinement.ts";
import { AcmakeError, errno } from "../base/error.ts";
import { MIB } from "../base/read.ts";
import { formatDuration, SECOND, withTimeout } from "../base/time.ts";
import { VERSION } from "../base/version.ts";
import { IS_JITLESS } from "./jitless.ts";
import { type ProxySetting, proxyFor } from "./proxy.ts";
import type { HttpReply, HttpRequest, OpenTransport, Transport } from "./transport.ts";
import { trustContext } from "./trust.ts";

const REQUEST_TIMEOUT = 30 * SECOND;
const LARGEST_REPLY = 4 * MIB;
const MOST_REDIRECTS = 5;
const CONNECTIONS_PER_HOST = 64;
const REDIRECTS = [301, 302, 303, 307, 308];
const USER_AGENT = `acmake/${VERSION} node/${process.versions.node} (${process.platform})`;

/** What an error calls the other end. */
type Server = Pick<URL, "host">;
const UNNAMED: Server = { host: "the server" };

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
      throw new AcmakeError("bad-input", "not an http or https URL", {
        subject: request.secretUrl ? undefined : request.url,
      });
    }
    const { timeout = REQUEST_TIMEOUT, secretUrl } = request;
    const expired = (): Error =>
      unreachable(
        secretUrl ? UNNAMED : url,
        proxyFor(url, this.#env),
        `no whole reply within ${formatDuration(timeout)}`,
      );
    // undici ignores a signal until it has a connection.
    return withTimeout(timeout, request.signal, expired, (signal) =>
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

  async #exchange(url: URL, request: HttpRequest): Promise<HttpReply> {
    const { method, headers, body, signal, limit = LARGEST_REPLY, secretUrl } = request;
    const server = secretUrl ? UNNAMED : url;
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
      const bytes = await read(reply.body, limit, server);
      // undici frees a connection a turn of the event loop later; a request before then would open another.
      await setImmediate();
      return { status: reply.statusCode, headers: Object.fromEntries(fields), body: bytes };
    } catch (error) {
      throw explainFailure(error, server, proxy);
    }
  }

  #open(url: URL, proxy: ProxySetting | undefined): Dispatcher {
    const usesTls = url.protocol === "https:" || proxy?.url.protocol === "https:";
    if (usesTls) this.#trust ??= trustContext(this.#env, this.#caBundle);
    const connect = {
      secureContext: this.#trust,
      // Set explicitly, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn it off.
      rejectUnauthorized: true,
      autoSelectFamily: true,
      // Node gives up on an address when it tries the next, and its 250 ms is less than some round trips.
      autoSelectFamilyAttemptTimeout: SECOND,
      signal: this.#closed.signal,
    };
    // undici leaves HTTP/2 to Node, so that much works without WebAssembly.
    const pool = { connections: CONNECTIONS_PER_HOST, keepAliveTimeout: 15 * SECOND, allowH2: IS_JITLESS };
    if (!proxy) return new Agent({ ...pool, connect });
    // Proxies commonly allow tunnels to port 443 alone, so plain http is not tunnelled.
    return new ProxyAgent({ ...pool, uri: proxy.url.href, proxyTunnel: false, proxyTls: connect, requestTls: connect });
  }
}

async function read(body: AsyncIterable<Buffer>, limit: number, server: Server): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of body) {
    size += chunk.length;
    if (size > limit) {
      throw new AcmakeError("limit", `the reply from ${server.host} is larger than the limit of ${limit / MIB} MiB`, {
        hint: "check the URL; if it is right, the fault is the server's",
      });
    }
    chunks.push(chunk);
  }
  return Buffer.concat(chunks, size);
}

const UNTRUSTED = "if this is a private CA, name its root certificate in request.ca-bundle or SSL_CERT_FILE";
const UNTRUSTED_SERVER = "if its certificate is from a private CA, add that root to the system's, or to SSL_CERT_FILE";
const CLOCK = "check this machine's clock; if it is right, the fault is the server's";
const NETWORK = "check the URL and the firewall, and set HTTPS_PROXY if this machine needs a proxy";
const NOT_TLS = "check the scheme and the port in the URL";

/** Where the fault says more than that the server is out of reach. */
const NETWORK_HINTS: Record<string, string> = {
  ENOTFOUND: "check the hostname in the URL; if it is right, check the name servers in /etc/resolv.conf",
  EAI_AGAIN: "check the name servers in /etc/resolv.conf, or set HTTPS_PROXY if this machine needs a proxy",
  ECONNREFUSED: "check the port in the URL, that the server is running, and that no firewall rejects the connection",
  ERR_SSL_WRONG_VERSION_NUMBER: NOT_TLS,
  ERR_SSL_PACKET_LENGTH_TOO_LONG: NOT_TLS,
};

const CERTIFICATE_HINTS: Record<string, string> = {
  CERT_HAS_EXPIRED: CLOCK,
  CERT_NOT_YET_VALID: CLOCK,
  ERR_TLS_CERT_ALTNAME_INVALID: "use the hostname that the server's certificate has",
};

/** Node names a failed verification after OpenSSL's X509_V_ERR constant. */
const BAD_CERTIFICATE = /CERT|^UNABLE_TO_|^INVALID_(CA|PURPOSE)$|^PATH_LENGTH_EXCEEDED$/;

const CAUSES: Record<string, string> = {
  ECONNREFUSED: "connection refused",
  ECONNRESET: "the connection was dropped",
  EPIPE: "the connection was dropped",
  UND_ERR_SOCKET: "the connection was dropped",
  ENOTFOUND: "no such host",
  EAI_AGAIN: "DNS is not answering",
  ENETUNREACH: "no route to host",
  EHOSTUNREACH: "no route to host",
  ETIMEDOUT: "the connection timed out",
  UND_ERR_CONNECT_TIMEOUT: "the connection timed out",
  ERR_SSL_WRONG_VERSION_NUMBER: "the server does not speak TLS",
  ERR_SSL_PACKET_LENGTH_TOO_LONG: "the server does not speak TLS",
};

/** Says why a request got no reply. */
function explainFailure(thrown: unknown, server: Server, proxy: ProxySetting | undefined): AcmakeError {
  if (thrown instanceof AcmakeError) return thrown;
  const cause = rootCause(thrown);
  const code = errno(cause) ?? "";
  const words = cause instanceof Error ? cause.message.trim() : String(cause);
  // Node's and undici's own words may name the host.
  const reason = CAUSES[code] ?? (server === UNNAMED ? code || "an unknown error" : words);
  if (IS_JITLESS && words.includes("WebAssembly")) {
    const message = `cannot speak HTTP/1 to ${route(server, proxy)}: that takes WebAssembly, which this Node lacks`;
    return new AcmakeError("system", message, { hint: jitlessHint(), cause });
  }
  if (BAD_CERTIFICATE.test(code)) {
    const hint = CERTIFICATE_HINTS[code] ?? (server === UNNAMED ? UNTRUSTED_SERVER : UNTRUSTED);
    return new AcmakeError("unreachable", `cannot trust ${route(server, proxy)}: ${reason}`, {
      hint,
      retry: "later",
      cause,
    });
  }
  if (code === "UND_ERR_INVALID_ARG") {
    const hint = "check that the settings and credentials for it hold no line break or other stray character";
    return new AcmakeError("bad-input", `cannot make a request to ${server.host}: ${reason}`, { hint, cause });
  }
  const proxyStatus = /^Proxy (?:response|Authentication Required) \((\d+)\)/.exec(words)?.[1];
  const error = unreachable(server, proxy, proxyStatus ? `the proxy answered ${proxyStatus}` : reason);
  const usual = proxy ? undefined : NETWORK_HINTS[code];
  const hint = usual ? orElse(networkHint(), usual) : error.hint;
  return error.with({ hint, retry: proxyStatus === "403" || proxyStatus === "407" ? "later" : "soon", cause });
}

export function unreachable(server: Server, proxy: ProxySetting | undefined, reason: string): AcmakeError {
  const hint = proxy ? `check the address and password in ${proxy.variable}, or add the host to NO_PROXY` : NETWORK;
  const facts = { hint: orElse(networkHint(), hint), retry: "soon" } as const;
  return new AcmakeError("unreachable", `cannot reach ${route(server, proxy)}: ${reason}`, facts);
}

function route({ host }: Server, proxy: ProxySetting | undefined): string {
  return proxy ? `${host} through the proxy ${proxy.url.host}` : host;
}

function rootCause(error: unknown): unknown {
  if (error instanceof AggregateError) return rootCause(error.errors[0]);
  return error instanceof Error && error.cause instanceof Error ? rootCause(error.cause) : error;
}
