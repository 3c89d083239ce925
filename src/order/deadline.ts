import { AcmakeError, asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { pollPause } from "../base/retry.ts";
import { formatDuration, MINUTE, sleep, withTimeout } from "../base/time.ts";

/** What one poll gave: the end of the wait, or else when the CA would like the next poll. */
export interface PollResult<T> {
  result?: T;
  retryAt?: number | undefined;
}

/** A CA's replicas may not have heard of a new resource yet. This many polls give them a second and a half. */
const POLLS_WHILE_ABSENT = 6;

/** The time that one order may spend waiting for the CA in a run. Hooks and DNS have limits of their own. */
export class OrderDeadline {
  readonly #runtime: Runtime;
  readonly #limit: number;
  #spent = 0;

  constructor(runtime: Runtime, limit: number) {
    this.#runtime = runtime;
    this.#limit = limit;
  }

  get left(): number {
    return this.#limit - this.#spent;
  }

  /** Gives `work` the time that is left. `awaited` completes "the CA did not…". */
  async within<T>(awaited: string, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const start = performance.now();
    const expired = (): Error => timeout(`the CA did not ${awaited} within ${formatDuration(this.#limit)}`);
    try {
      return await withTimeout(Math.max(this.left, 1), this.#runtime.signal, expired, work);
    } finally {
      this.#spent += performance.now() - start;
    }
  }

  /** Reads something that the CA has only just made. */
  fetch<T>(awaited: string, read: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.poll(awaited, undefined, async (signal) => ({ result: await read(signal) }));
  }

  /** Calls `read` until it gives a result: at once, then less and less often, and never before `retryAt`. */
  poll<T>(
    awaited: string,
    retryAt: number | undefined,
    read: (signal: AbortSignal, polls: number) => Promise<PollResult<T>>,
  ): Promise<T> {
    const end = performance.now() + this.left;
    return this.within(awaited, async (signal) => {
      for (let polls = 0, next = retryAt; ; polls++) {
        const asked = Math.max((next ?? 0) - this.#runtime.now(), 0);
        if (asked > 0 && performance.now() + asked > end) {
          const error = timeout(`the CA did not ${awaited} yet, and asks for ${formatDuration(asked)} more`);
          // A short wait is over before any later run, and should not turn away one that is started by hand.
          throw asked > MINUTE ? error.with({ retryAt: next }) : error;
        }
        await sleep(Math.max(asked, polls === 0 ? 0 : pollPause(polls - 1)), signal);
        const seen = await read(signal, polls).catch((error): PollResult<T> => {
          if (asError(error).problem?.status === 404 && polls < POLLS_WHILE_ABSENT) return {};
          throw error;
        });
        if (seen.result !== undefined) return seen.result;
        next = seen.retryAt;
      }
    });
  }
}

function timeout(message: string): AcmakeError {
  return new AcmakeError("timeout", message, { hint: "a later run takes it up again; --order-timeout sets the wait" });
}
