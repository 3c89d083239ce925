import { remember } from "../base/collections.ts";
import { limiter, unlessAborted } from "../base/concurrency.ts";
import { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { retry } from "../base/retry.ts";
import { SECOND, sleep } from "../base/time.ts";
import type { HttpRequest, Transport } from "../net/transport.ts";
import { type Directory, parseDirectory } from "./directory.ts";
import { type Payload, type Signer, sign } from "./jws.ts";
import { Pace, type TakeTurn } from "./pace.ts";
import { isProblem, replyError } from "./problem.ts";
import type { Endpoint, Rates } from "./rates.ts";
import { acknowledged, CA_FAULT, httpDate, malformed, type Reply, retryTime } from "./reply.ts";

export interface AcmeClientOptions {
  directoryUrl: string;
  transport: Transport;
  /** For a pace of its own, unless it is to keep the `pace` of others. */
  rates?: Rates | undefined;
  pace?: Pace;
  now?: () => number;
  report?: Report;
  /** Told at each reply how many milliseconds the CA's clock is ahead of `now`, to within a second or so. */
  onClockOffset?: (offset: number) => void;
}

export interface Call<T> {
  url: string;
  endpoint?: Endpoint;
  accept?: string;
  timeout?: number;
  /** If it works, the key that signed it is refused from then on. */
  changesKey?: boolean;
  /** Given a successful reply. It runs inside the retries, so that a garbled one is asked for again. */
  read(reply: Reply): T;
}

/** A CA that rejects every second nonce gets through this many tries once in a billion requests. */
const NONCE_TRIES = 30;
const NONCE_FETCHES_AT_ONCE = 16;

/** How long a failure to get the directory is repeated to later callers, who would each sit out the same retries. */
const OUTAGE_MEMORY = 30 * SECOND;

/** Boulder goes on checking requests against an account's old key while that is in its cache: 5 seconds as it ships. */
const KEY_CHANGE_DELAY = 10 * SECOND;

/** All traffic with one CA: its directory, nonces, pace and retries. */
export class Connection {
  readonly #options: Required<Omit<AcmeClientOptions, "rates" | "pace">>;
  readonly #pace: Pace;
  /** The newest is last, and is used first. */
  readonly #nonces: string[] = [];
  readonly #fetchingNonce = limiter(NONCE_FETCHES_AT_ONCE);
  /** When each account's signature was first refused, so that a wrong key is waited for only once. */
  readonly #keyRefusedAt = new Map<string, number>();
  #directory: { result: Promise<Directory>; signal: AbortSignal; once: boolean; failedAt?: number } | undefined;

  constructor({ now = Date.now, report = () => {}, onClockOffset = () => {}, ...options }: AcmeClientOptions) {
    this.#options = { ...options, now, report, onClockOffset };
    this.#pace = options.pace ?? new Pace(options.directoryUrl, options.rates ?? {}, this.#options);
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

  /** With `once`, a failure is not retried, unless it only asks for a slower pace. */
  get<T>({ url, endpoint = "other", once, read }: Call<T> & { once: boolean }, signal: AbortSignal): Promise<T> {
    const attempt = (): Promise<T> =>
      this.#pace.request({ endpoint, optional: once }, signal, async (takeTurn) => {
        const turn = await takeTurn(endpoint);
        const reply = await turn.use(() => this.#send({ method: "GET", url, signal }));
        this.#keepNonce(reply);
        return read(successful(reply));
      });
    return once ? attempt() : retry({ ...this.#options, signal }, attempt);
  }

  async post<T>(signer: Signer, call: Call<T> & { payload?: Payload }, signal: AbortSignal): Promise<T> {
    const { url, endpoint = "other", accept, changesKey, payload, read } = call;
    const headers = { "content-type": "application/jose+json", ...(accept && { accept }) };
    const { newNonce } = await this.directory(signal);
    const send = async (nonce: string): Promise<Reply> => {
      const body = JSON.stringify(await sign(signer, { nonce, url }, payload));
      return this.#send({ method: "POST", url, headers, body, signal, timeout: call.timeout });
    };

    const exchange = async (takeTurn: TakeTurn): Promise<T> => {
      let nonce: string | undefined;
      for (let tries = 1; ; tries++) {
        // Replies bring nonces all the while, so the pool is looked at only when the turn has come.
        const turn = await takeTurn(endpoint, () => {
          nonce ??= this.#nonces.pop();
          return nonce !== undefined;
        });
        const chosen = nonce ?? (await this.#fetchNonce(newNonce, takeTurn, signal));
        const reply = await (turn ?? (await takeTurn(endpoint))).use(() => send(chosen));
        if (reply.status < 400 || tries === NONCE_TRIES || !isProblem(replyError(reply), "badNonce")) {
          this.#keepNonce(reply);
          return read(successful(reply));
        }
        // The spare ones may be as stale as the one just refused (RFC 8555 section 6.5).
        nonce = nonceOf(reply);
      }
    };

    let attempts = 0;
    return retry({ ...this.#options, signal }, async () => {
      const mayHaveChangedKey = changesKey && attempts++ > 0;
      for (;;) {
        try {
          return await this.#pace.request({ endpoint }, signal, exchange);
        } catch (error) {
          if (mayHaveChangedKey || !this.#mayBeNewKey(signer, error)) throw error;
          const message = "the CA refuses the account's key, as it may just after a key change; trying again";
          this.#options.report({ type: "info", message });
          await sleep(SECOND, signal);
        }
      }
    });
  }

  /** Whether `error` may only mean that the CA still has the account's old key in mind. */
  #mayBeNewKey({ kid }: Signer, error: unknown): boolean {
    if (!kid || !isWrongKey(error)) return false;
    return performance.now() - remember(this.#keyRefusedAt, kid, () => performance.now()) < KEY_CHANGE_DELAY;
  }

  /** Takes a spare one instead, if any comes during a wait. */
  async #fetchNonce(url: string, takeTurn: TakeTurn, signal: AbortSignal): Promise<string> {
    let spare: string | undefined;
    const turn = await takeTurn("newNonce", () => {
      spare = this.#nonces.pop();
      return spare === undefined;
    });
    const fetch = async (): Promise<string> => {
      spare ??= this.#nonces.pop();
      if (spare) return spare;
      // RFC 8555 section 7.2 allows GET, whose reply, unlike some to HEAD, leaves the connection fit for reuse.
      const reply = successful(await this.#send({ method: "GET", url, signal }));
      const nonce = nonceOf(reply);
      if (nonce) return nonce;
      acknowledged(reply);
      throw malformed(reply, "nonce", "the reply has no Replay-Nonce header").with({ retry: "soon" });
    };
    return turn ? turn.use(() => unlessAborted(this.#fetchingNonce(fetch), signal)) : fetch();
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

/** In Boulder's words. It uses the second form if the old key is of another type, such as acmetool's RSA. */
function isWrongKey(error: unknown): boolean {
  const detail = error instanceof AcmakeError && isProblem(error, "malformed") && error.problem?.detail;
  return /JWS verification error|JWS signature header algorithm .* does not match/.test(detail || "");
}

/** An invalid one is ignored (RFC 8555 section 6.5.1). */
function nonceOf({ headers }: Reply): string | undefined {
  return /^[\w-]+=*$/.exec(headers["replay-nonce"] ?? "")?.[0];
}
