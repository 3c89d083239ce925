import { AcmakeError } from "../../base/error.ts";
import type { Runtime } from "../../base/events.ts";
import { pollPause } from "../../base/retry.ts";
import { formatDuration, sleep, withTimeout } from "../../base/time.ts";

/** The time that one order may spend waiting for the CA in a run. Hooks and DNS have limits of their own. */
export class Patience {
  readonly #runtime: Runtime;
  readonly #limit: number;
  #spent = 0;

  constructor(limit: number, runtime: Runtime) {
    this.#limit = limit;
    this.#runtime = runtime;
  }

  /** `awaited` completes "the CA did not…". */
  async spend<T>(awaited: string, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const start = performance.now();
    const expired = (): Error => this.#timeout(`the CA did not ${awaited} within ${formatDuration(this.#limit)}`);
    try {
      return await withTimeout(Math.max(this.#limit - this.#spent, 1), this.#runtime.signal, expired, work);
    } finally {
      this.#spent += performance.now() - start;
    }
  }

  /** Has `look` read something until it gives a result: at once, then less and less often, never before `retryAt`. */
  poll<T>(
    awaited: string,
    retryAt: number | undefined,
    look: (signal: AbortSignal, looks: number) => Promise<{ result?: T; retryAt?: number | undefined }>,
  ): Promise<T> {
    return this.spend(awaited, async (signal) => {
      for (let looks = 0, next = retryAt; ; looks++) {
        const asked = (next ?? 0) - this.#runtime.now();
        if (asked > this.#limit) {
          throw this.#timeout(`the CA needs ${formatDuration(asked)} to ${awaited}`).with({ retryAt: next });
        }
        await sleep(Math.max(asked, looks === 0 ? 0 : pollPause(looks - 1)), signal);
        const seen = await look(signal, looks);
        if (seen.result !== undefined) return seen.result;
        next = seen.retryAt;
      }
    });
  }

  #timeout(message: string): AcmakeError {
    return new AcmakeError("timeout", message, {
      hint: "a later run takes it up again; --order-timeout sets the wait",
    });
  }
}
