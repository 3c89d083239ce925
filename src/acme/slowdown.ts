// Finding the rate of a CA that answers 429 and names no time. Times are those of performance.now().

import type { Counter } from "../base/counters.ts";
import { clamp, SECOND } from "../base/time.ts";

/** A refusal pauses all requests and doubles the gap between them, and each request that is accepted narrows it. */
const PAUSE = SECOND;
const FIRST_GAP = SECOND / 10;
const WIDEST_GAP = 4 * SECOND;
const NARROWING = 0.95;

/** A request that is refused this often while others are accepted is refused for its own sake, not for the rate. */
const SINGLED_OUT = 3;
const MOST_TIMES_PASSED_OVER = 8;
const LONGEST_OWN_PAUSE = 8 * SECOND;

/** What has become of one request, over all its repeats. */
export class Refusals {
  count = 0;
  firstAt = 0;
  /** How many of them came after the CA had accepted other requests. */
  passedOver = 0;
  /** How many requests the CA had accepted by the last. */
  acceptedBefore = 0;
  widenedGap = false;
}

export class Slowdown implements Counter {
  #gap = 0;
  #lastSentAt = 0;
  #accepted = 0;
  #lastRefusalAt = 0;
  #last: { at: number; cause: Refusals } | undefined;
  /** The first refusal since a request was last accepted. */
  #refusingSince: number | undefined;

  readyAt(): number {
    return Math.max(this.#gap >= 1 ? this.#lastSentAt + this.#gap : 0, this.#last ? this.#last.at + PAUSE : 0);
  }

  count(): undefined {
    this.#lastSentAt = performance.now();
  }

  accepted(): void {
    this.#accepted++;
    this.#refusingSince = undefined;
    this.#gap *= NARROWING;
  }

  /** How long the request is to pause before it queues again. Undefined if it has been refused beyond `patience`. */
  refused(request: Refusals, sentAt: number, patience: number): number | undefined {
    const now = performance.now();
    // Refusals from before a long silence, such as a wait for DNS, say nothing of how the CA answers now.
    if (now - this.#lastRefusalAt > patience) this.#refusingSince = undefined;
    this.#lastRefusalAt = now;
    this.#refusingSince ??= now;
    if (now - this.#refusingSince > patience) {
      // No rate suits this CA. Each request that is left gets one try, and the run ends soon.
      this.#gap = FIRST_GAP;
      return undefined;
    }

    if (request.count++ === 0) request.firstAt = now;
    else if (request.acceptedBefore < this.#accepted) request.passedOver++;
    request.acceptedBefore = this.#accepted;
    if (request.passedOver >= MOST_TIMES_PASSED_OVER && now - request.firstAt > patience) return undefined;

    const isSingledOut = request.passedOver >= SINGLED_OUT;
    if (isSingledOut && request.widenedGap) {
      request.widenedGap = false;
      this.#gap /= 2;
    }
    if (isSingledOut || this.#last?.cause === request) return Math.min(PAUSE * request.count, LONGEST_OWN_PAUSE);

    // One that was on its way at the last slowdown says nothing about the new pace.
    if (!this.#last || sentAt > this.#last.at) {
      this.#last = { at: now, cause: request };
      this.#gap = clamp(2 * this.#gap, FIRST_GAP, WIDEST_GAP);
      request.widenedGap = true;
    }
    return 0;
  }
}
