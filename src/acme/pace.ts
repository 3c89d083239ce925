// When each request to one CA may go: within the rates that are known, and slower if the CA refuses even so.
import { remember } from "../base/collections.ts";
import { keyedLock, unlessAborted } from "../base/concurrency.ts";
import { Bucket, type Counter, type Rate, SlidingWindow } from "../base/counters.ts";
import { AcmakeError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { formatDuration, MINUTE, SECOND, Stopwatch, sleep } from "../base/time.ts";
import type { Endpoint, Rates } from "./rates.ts";
import { Refusals, Slowdown } from "./slowdown.ts";

/** The right to send one request now. */
export interface Turn {
  use<T>(send: () => Promise<T>): Promise<T>;
}

/** Waits for a turn. There is none, and nothing is counted, if `isWanted` says no when it comes. */
export interface TakeTurn {
  (endpoint: Endpoint): Promise<Turn>;
  (endpoint: Endpoint, isWanted: () => boolean): Promise<Turn | undefined>;
}

/** A run holds the lock, so a longer wait for a quota is left to a later run. */
const LONGEST_WAIT = 5 * MINUTE;

/** How long 429s that name no time are put up with. It outlasts a limit that is counted by the minute. */
const PATIENCE = 70 * SECOND;
const PATIENCE_IF_OPTIONAL = 10 * SECOND;

/** A CA may limit renewal information alone. After this many refusals in a row, that no longer slows the orders. */
const MOST_OPTIONAL_REFUSALS = 20;

/** A reply can bring the next turn forward, so a wait that is longer than this is slept in parts. */
const WHOLE_SLEEP = 50;

/** One such request is made for all who need its answer, so all of them wait for it. */
const SHARED: Endpoint[] = ["directory", "newAccount"];

export class Pace {
  readonly #host: string;
  readonly #rates: Rates;
  readonly #runtime: Pick<Runtime, "now" | "report">;
  readonly #slowdown = new Slowdown();
  readonly #overall: Counter[];
  readonly #buckets = new Map<Endpoint, Bucket[]>();
  readonly #quotas = new Map<Endpoint, SlidingWindow[]>();
  readonly #inQueue = keyedLock();
  readonly #delays = new WeakMap<AbortSignal, Stopwatch>();
  readonly #sharedDelay = new Stopwatch();
  #refusals = 0;
  #optionalRefusalsInARow = 0;

  constructor(directoryUrl: string, rates: Rates, runtime: Pick<Runtime, "now" | "report">) {
    this.#host = URL.parse(directoryUrl)?.host ?? directoryUrl;
    this.#rates = rates;
    this.#runtime = runtime;
    const perSecond = ({ requests, per }: Rate): number => (requests * SECOND) / per;
    const [slowest] = (rates.overall ?? []).toSorted((a, b) => perSecond(a) - perSecond(b));
    const known = slowest ? [new Bucket(perSecond(slowest), 1), new SlidingWindow(slowest)] : [];
    this.#overall = [...known, this.#slowdown];
  }

  /** Grows while work under `signal` is held back here. A time limit on the CA should leave that out. */
  readonly delay = (signal: AbortSignal): number => this.#delayOf(signal).elapsed + this.#sharedDelay.elapsed;

  /**
   * Runs `attempt`, which takes a turn for each thing that it sends, and repeats it after a 429 that names no time.
   * A request that is `optional` is given up sooner, and draws no notice.
   */
  async request<T>(
    { endpoint, optional = false }: { endpoint: Endpoint; optional?: boolean },
    signal: AbortSignal,
    attempt: (takeTurn: TakeTurn) => Promise<T>,
  ): Promise<T> {
    const delay = SHARED.includes(endpoint) ? this.#sharedDelay : this.#delayOf(signal);
    const refusals = new Refusals();
    let sentAt = 0;
    const wait = async (to: Endpoint, isWanted: () => boolean): Promise<Turn | undefined> => {
      const turn = await delay.time(unlessAborted(this.#turn(to, isWanted, signal), signal));
      sentAt = performance.now();
      return turn;
    };
    function takeTurn(to: Endpoint): Promise<Turn>;
    function takeTurn(to: Endpoint, isWanted: () => boolean): Promise<Turn | undefined>;
    function takeTurn(to: Endpoint, isWanted = (): boolean => true): Promise<Turn | undefined> {
      return wait(to, isWanted);
    }

    for (;;) {
      try {
        const result = await attempt(takeTurn);
        this.#slowdown.accepted();
        if (optional) this.#optionalRefusalsInARow = 0;
        return result;
      } catch (error) {
        if (!isUntimedLimit(error)) throw error;
        if (optional && ++this.#optionalRefusalsInARow > MOST_OPTIONAL_REFUSALS) throw error;
        const pause = this.#slowdown.refused(refusals, sentAt, optional ? PATIENCE_IF_OPTIONAL : PATIENCE);
        if (pause === undefined) throw error.with({ retry: "later" });
        // A single refusal is a passing fault like any other.
        if (!optional && ++this.#refusals === 2) this.#reportSlowdown();
        await delay.time(sleep(pause, signal));
      }
    }
  }

  #delayOf(signal: AbortSignal): Stopwatch {
    const delay = this.#delays.get(signal) ?? new Stopwatch();
    this.#delays.set(signal, delay);
    return delay;
  }

  /** Each endpoint has a queue, so that one whose quota is spent holds up no other. */
  #turn(endpoint: Endpoint, isWanted: () => boolean, signal: AbortSignal): Promise<Turn | undefined> {
    const { buckets = {}, quotas = {} } = this.#rates;
    const bucketName = endpoint in buckets ? endpoint : "other";
    const size = buckets[bucketName];
    const bucket = remember(this.#buckets, bucketName, () => (size ? [new Bucket(...size)] : []));
    const windows = remember(
      this.#quotas,
      endpoint,
      () => quotas[endpoint]?.map((each) => new SlidingWindow(each)) ?? [],
    );
    const counters = [...bucket, ...windows, ...this.#overall];

    return this.#inQueue([endpoint], async () => {
      const spent = windows.find((window) => window.readyAt() > performance.now() + LONGEST_WAIT);
      if (spent) throw this.#quotaError(endpoint, spent.rate);
      await whenReady([...bucket, ...windows], signal);
      return this.#inQueue(["all"], async () => {
        await whenReady(counters, signal);
        if (!isWanted()) return undefined;
        const ends = counters.map((counter) => counter.count());
        const end = (): void => {
          for (const each of ends) each?.();
        };
        return { use: (send) => send().finally(end) };
      });
    });
  }

  /** The next run counts from nothing, so it must not start before the whole quota is free again. */
  #quotaError(endpoint: Endpoint, { requests, per }: Rate): AcmakeError {
    const quota = `${requests} ${endpoint === "newOrder" ? "orders" : `${endpoint} requests`} in ${formatDuration(per)}`;
    return new AcmakeError("rate-limited", `acmake is keeping to ${this.#host}'s quota of ${quota}`, {
      retry: "later",
      retryAt: this.#runtime.now() + per,
      hint: "a later run goes on; to go on sooner, name another CA in request.fallback",
    });
  }

  #reportSlowdown(): void {
    this.#runtime.report({
      type: "notice",
      message: `${this.#host} is limiting requests, so acmake slows down`,
      hint: "set request.rate-limit to keep within its rate from the start",
    });
  }
}

async function whenReady(counters: Counter[], signal: AbortSignal): Promise<void> {
  for (;;) {
    signal.throwIfAborted();
    const wait = Math.max(...counters.map((counter) => counter.readyAt())) - performance.now();
    if (wait <= 0) return;
    await sleep(Math.ceil(Math.min(wait, Math.max(wait / 4, WHOLE_SLEEP))), signal);
  }
}

function isUntimedLimit(error: unknown): error is AcmakeError {
  return error instanceof AcmakeError && error.code === "rate-limited" && error.retry === "soon" && !error.retryAt;
}
