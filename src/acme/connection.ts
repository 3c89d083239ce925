import { limiter, unlessAborted } from "../base/concurrency.ts";
import { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { retry } from "../base/retry.ts";
import { SECOND } from "../base/time.ts";
import type { HttpRequest, Transport } from "../net/transport.ts";
import { type Directory, parseDirectory } from "./directory.ts";
import { type Payload, type Signer, sign } from "./jws.ts";
import { type Endpoint, type Pace, pacer, type Rates } from "./pace.ts";
import { isProblem, replyError } from "./problem.ts";
import { acknowledged, CA_FAULT, httpDate, malformed, type Reply, retryTime } from "./reply.ts";

export interface AcmeClientOptions {
  directoryUrl: string;
  transport: Transport;
  rates?: Rates | undefined;
  now?: () => number;
  report?: Report;
  /** Told at each reply how many milliseconds the CA's clock is ahead of `now`, to within a second or so. */
  onClockOffset?: (offset: number) => void;
}

export interface Call<T> {
  url: string;
  endpoint?: Endpoint;
  accept?: string;
  /** Given a successful reply. It runs inside the retries, so that a garbled one is asked for again. */
  read(reply: Reply): T;
}

/** A CA that rejects every second nonce gets through this many tries once in a billion requests. */
const NONCE_TRIES = 30;
const NONCE_FETCHES_AT_ONCE = 16;

/** How long a failure to get the directory is repeated to later callers, who would each sit out the same retries. */
const OUTAGE_MEMORY = 30 * SECOND;

/** All traffic with one CA: its directory, nonces, pace and retries. */
export class Connection {
  readonly #options: Required<Omit<AcmeClientOptions, "rates">>;
  readonly #pace: Pace;
  /** The newest is last, and is used first. */
  readonly #nonces: string[] = [];
  readonly #fetchingNonce = limiter(NONCE_FETCHES_AT_ONCE);
  #directory: { result: Promise<Directory>; signal: AbortSignal; once: boolean; failedAt?: number } | undefined;

  constructor({ now = Date.now, report = () => {}, onClockOffset = () => {}, ...options }: AcmeClientOptions) {
    this.#options = { ...options, now, report, onClockOffset };
    this.#pace = pacer(options.rates);
  }

  async directory(signal: AbortSignal, once = false): Promise<Directory> {
    const { directoryUrl: url, now } = this.#options;
    if (!this.#directory || now() - (this.#directory.failedAt ?? now()) > OUTAGE_MEMORY) {
      const result = this.get({ url, endpoint: "directory", once, read: parseDirectory }, signal).catch((error) => {
        // Without its directory the CA is down, which is no answer to the request that needed the directory.
        const answered = error instanceof AcmakeError && ["refused", "bad-reply", "limit"].includes(error.code);
        throw answered ? error.with({ retry: error.retry ?? "later" }) : error;
      });
      this.#directory = { result, signal, once };
    }
    const shared = this.#directory;
    try {
      return await unlessAborted(shared.result, signal);
    } catch (error) {
      if (signal.aborted) throw error;
      const abandoned = shared.signal.aborted && error === shared.signal.reason;
      if (!abandoned && (once || !shared.once)) {
        shared.failedAt ??= now();
        throw error;
      }
      // The caller who began the fetch gave up sooner than this one would.
      if (this.#directory === shared) this.#directory = undefined;
      return this.directory(signal, once);
    }
  }

  /** With `once`, a failure is not retried. */
  get<T>({ url, endpoint = "other", once, read }: Call<T> & { once: boolean }, signal: AbortSignal): Promise<T> {
    const attempt = async (): Promise<T> => {
      await this.#pace(endpoint, signal);
      const reply = await this.#send({ method: "GET", url, signal });
      this.#keepNonce(reply);
      return read(successful(reply));
    };
    return once ? attempt() : retry({ ...this.#options, signal }, attempt);
  }

  async post<T>(signer: Signer, call: Call<T> & { payload?: Payload }, signal: AbortSignal): Promise<T> {
    const { url, endpoint = "other", accept, payload, read } = call;
    const headers = { "content-type": "application/jose+json", ...(accept && { accept }) };
    const { newNonce } = await this.directory(signal);
    return retry({ ...this.#options, signal }, async () => {
      let nonce: string | undefined;
      for (let tries = 1; ; tries++) {
        await this.#pace(endpoint, signal);
        nonce ??= await this.#takeNonce(newNonce, signal);
        const body = JSON.stringify(await sign(signer, { nonce, url }, payload));
        const reply = await this.#send({ method: "POST", url, headers, body, signal });
        if (reply.status < 400 || tries === NONCE_TRIES || !isProblem(replyError(reply), "badNonce")) {
          this.#keepNonce(reply);
          return read(successful(reply));
        }
        // The spare ones may be as stale as the one just refused (RFC 8555 section 6.5).
        nonce = nonceOf(reply);
      }
    });
  }

  /** Replies bring nonces all the while, so the pool is looked at again after each wait. */
  async #takeNonce(url: string, signal: AbortSignal): Promise<string> {
    const fetch = async (): Promise<string> => {
      if (this.#nonces.length === 0) await this.#pace("newNonce", signal);
      const spare = this.#nonces.pop();
      if (spare) return spare;
      // RFC 8555 section 7.2 allows GET, whose reply, unlike some to HEAD, leaves the connection fit for reuse.
      const reply = successful(await this.#send({ method: "GET", url, signal }));
      const nonce = nonceOf(reply);
      if (nonce) return nonce;
      acknowledged(reply);
      throw malformed(reply, "nonce", "the reply has no Replay-Nonce header").with({ retry: "soon" });
    };
    return this.#nonces.pop() ?? unlessAborted(this.#fetchingNonce(fetch), signal);
  }

  #keepNonce(reply: Reply): void {
    const nonce = nonceOf(reply);
    if (nonce) this.#nonces.push(nonce);
  }

  async #send(request: HttpRequest): Promise<Reply> {
    const { directoryUrl, transport, now, report, onClockOffset } = this.#options;
    const { method, url } = request;
    const protocol = URL.parse(url)?.protocol;
    if (url !== directoryUrl && protocol !== "https:" && protocol !== URL.parse(directoryUrl)?.protocol) {
      throw new AcmakeError("bad-reply", `the CA named ${url}, which is not an https URL`, { hint: CA_FAULT });
    }
    const reply = await transport.send(request);
    report({ type: "debug", message: `${method} ${url}: ${reply.status}` });
    const date = httpDate(reply.headers.date);
    // A reply from a cache keeps the date on which it was made.
    if (date !== undefined && reply.headers.age === undefined) onClockOffset(date - now());
    return { ...reply, url, retryAt: retryTime(reply.headers, now()) };
  }
}

function successful(reply: Reply): Reply {
  if (reply.status >= 300) throw replyError(reply);
  return reply;
}

/** An invalid one is ignored (RFC 8555 section 6.5.1). */
function nonceOf({ headers }: Reply): string | undefined {
  return /^[\w-]+=*$/.exec(headers["replay-nonce"] ?? "")?.[0];
}
