// The connections of one look: side by side, few to each server, none twice, and none begun after the time limit.
import { lookup } from "node:dns/promises";
import { remember, unique } from "../base/collections.ts";
import { type Limiter, limiter, unlessAborted } from "../base/concurrency.ts";
import { errno } from "../base/error.ts";
import { formatDuration, SECOND, withTimeout } from "../base/time.ts";
import { isIp } from "../pki/names.ts";
import { type Answer, handshake, type NoCertificate, type Question } from "./handshake.ts";
import type { Endpoint } from "./ports.ts";

const TIME_LIMIT = 30 * SECOND;
const LOOKUP_TIMEOUT = 10 * SECOND;
const MOST_ADDRESSES = 8;
const AT_ONCE = { inAll: 128, web: 4, mail: 2, lookups: 2 };

interface Line {
  inTurn: Limiter;
  /** The first question goes alone, so that a port that never answers costs one timeout. */
  first: Promise<Answer | undefined>;
}

/** What the time limit cuts off is answered with undefined. */
export class Caller {
  readonly #signal: AbortSignal;
  readonly #inTurn = limiter(AT_ONCE.inAll);
  /** A lookup cannot be called off, and takes one of the threads that also write files. */
  readonly #lookups = limiter(AT_ONCE.lookups);
  readonly #deadline = performance.now() + TIME_LIMIT;
  readonly #hosts = new Map<string, Promise<string[] | NoCertificate | undefined>>();
  readonly #lines = new Map<string, Line>();
  readonly #answers = new Map<string, Promise<Answer | undefined>>();

  constructor(signal: AbortSignal) {
    this.#signal = signal;
  }

  get #isLate(): boolean {
    return performance.now() >= this.#deadline;
  }

  async addressesOf(host: string): Promise<string[] | NoCertificate | undefined> {
    if (isIp(host)) return [host];
    return remember(this.#hosts, host, () =>
      this.#lookups(async () => (this.#isLate ? undefined : this.#lookUp(host))),
    );
  }

  ask(endpoint: Endpoint, question: Question): Promise<Answer | undefined> {
    const { host, port, mail, starttls } = endpoint;
    const where = `${host} ${port} ${starttls && mail}`;
    const call = (): Promise<Answer | undefined> =>
      this.#inTurn(async () => (this.#isLate ? undefined : handshake(endpoint, question, this.#signal)));
    return remember(this.#answers, `${where} ${question.servername} ${question.keyType}`, async () => {
      const line = this.#lines.get(where);
      if (!line) {
        const first = call();
        this.#lines.set(where, { first, inTurn: limiter(mail ? AT_ONCE.mail : AT_ONCE.web) });
        return first;
      }
      const first = await line.first;
      return first && holdsForAll(first, endpoint) ? first : line.inTurn(call);
    });
  }

  async #lookUp(host: string): Promise<string[] | NoCertificate> {
    const silence = (): Error => new Error(`no answer within ${formatDuration(LOOKUP_TIMEOUT)}`);
    try {
      const found = await withTimeout(LOOKUP_TIMEOUT, this.#signal, silence, (limit) =>
        unlessAborted(lookup(host, { all: true }), limit),
      );
      return unique(found.map(({ address }) => address))
        .sort()
        .slice(0, MOST_ADDRESSES);
    } catch (error) {
      this.#signal.throwIfAborted();
      const cause = errno(error) ?? silence().message;
      const reason = cause === "ENOTFOUND" ? "the name has no address" : `the name could not be looked up (${cause})`;
      return { failure: "silent", reason };
    }
  }
}

/** A proxy that routes by SNI drops only the names that it does not know. A mail server that drops one is busy. */
function holdsForAll(answer: Answer, { mail }: Endpoint): boolean {
  if (!("failure" in answer)) return false;
  return answer.failure === "closed" || answer.failure === "silent" || (answer.failure === "dropped" && !!mail);
}
