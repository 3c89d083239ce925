import { DEFAULT_ORDER_TIMEOUT } from "../base/defaults.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { pollPause } from "../base/retry.ts";
import { formatDuration, MINUTE, sleep, withTimeout } from "../base/time.ts";
import type { Run } from "../run/run.ts";

/** What one look at a resource gave: the end of the wait, or else when the CA would like the next look. */
export interface Sight<T> {
  result?: T;
  retryAt?: number | undefined;
}

/** A CA's replicas may not have heard of a new resource yet. This many looks give them a second and a half. */
const LOOKS_WHILE_ABSENT = 6;

/** The time that one order may spend waiting for the CA in a run. Hooks and DNS have limits of their own. */
export class Patience {
  readonly #run: Run;
  readonly #limit: number;
  #spent = 0;

  /** It has --order-timeout, or `most` if that is less. */
  constructor(run: Run, most = Number.POSITIVE_INFINITY) {
    this.#run = run;
    this.#limit = Math.min(run.options.orderTimeout ?? DEFAULT_ORDER_TIMEOUT, most);
  }

  get left(): number {
    return this.#limit - this.#spent;
  }

  /** `awaited` completes "the CA did not…". */
  async spend<T>(awaited: string, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const start = performance.now();
    const expired = (): Error => timeout(`the CA did not ${awaited} within ${formatDuration(this.#limit)}`);
    try {
      return await withTimeout(Math.max(this.left, 1), this.#run.signal, expired, work);
    } finally {
      this.#spent += performance.now() - start;
    }
  }

  /** Reads something that the CA has only just made. */
  fetch<T>(awaited: string, read: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.poll(awaited, undefined, async (signal) => ({ result: await read(signal) }));
  }

  /** Has `look` read something until it gives a result: at once, then less and less often, never before `retryAt`. */
  poll<T>(
    awaited: string,
    retryAt: number | undefined,
    look: (signal: AbortSignal, looks: number) => Promise<Sight<T>>,
  ): Promise<T> {
    const deadline = performance.now() + this.left;
    return this.spend(awaited, async (signal) => {
      for (let looks = 0, next = retryAt; ; looks++) {
        const asked = Math.max((next ?? 0) - this.#run.now(), 0);
        if (asked > 0 && performance.now() + asked > deadline) {
          const error = timeout(`the CA did not ${awaited} yet, and asks for ${formatDuration(asked)} more`);
          // A short wait is over before any later run, and should not turn away one that is started by hand.
          throw asked > MINUTE ? error.with({ retryAt: next }) : error;
        }
        await sleep(Math.max(asked, looks === 0 ? 0 : pollPause(looks - 1)), signal);
        const seen = await look(signal, looks).catch((error): Sight<T> => {
          if (asError(error).problem?.status === 404 && looks < LOOKS_WHILE_ABSENT) return {};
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
