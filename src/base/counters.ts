// The counting that tells when the next request is within a rate. Times are those of performance.now().
import { SECOND } from "./time.ts";

/** At most so many requests in any span of `per` milliseconds. */
export interface Rate {
  requests: number;
  per: number;
}

export interface Counter {
  /** When the next request may go. A reply can bring this forward. */
  readyAt(): number;
  /** Counts a request that goes now. Call what it returns, if anything, when the request has ended. */
  count(): (() => void) | undefined;
}

export class Bucket implements Counter {
  readonly #interval: number;
  readonly #burst: number;
  #fullAt = 0;

  constructor(perSecond: number, burst: number) {
    this.#interval = SECOND / perSecond;
    this.#burst = burst;
  }

  readyAt(): number {
    return this.#fullAt - (this.#burst - 1) * this.#interval;
  }

  count(): undefined {
    this.#fullAt = Math.max(this.#fullAt, performance.now()) + this.#interval;
  }
}

const LONGEST_JOURNEY = 3 * SECOND;

/** The CA counts a request when it arrives, which may be as late as its reply. So that is when it counts here. */
export class SlidingWindow implements Counter {
  readonly rate: Rate;
  #arrivals: { at: number }[] = [];

  constructor({ requests, per }: Rate) {
    const whole = Math.max(Math.floor(requests), 1);
    this.rate = { requests: whole, per: (per * whole) / requests };
  }

  readyAt(): number {
    const { requests, per } = this.rate;
    this.#arrivals = this.#arrivals.filter(({ at }) => at + per > performance.now());
    return this.#arrivals.length < requests ? 0 : Math.min(...this.#arrivals.map(({ at }) => at)) + per;
  }

  count(): () => void {
    // A request that is never answered must not hold up the others for as long as it stalls.
    const arrival = { at: performance.now() + Math.max(LONGEST_JOURNEY, this.rate.per / 4) };
    this.#arrivals.push(arrival);
    return () => {
      arrival.at = Math.min(arrival.at, performance.now());
    };
  }
}
