import { AcmakeError, asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { LONGEST_WAIT, pollPause } from "../base/retry.ts";
import { formatDuration, MINUTE, SECOND, sleep, withTimeout } from "../base/time.ts";
import type { Authority } from "../ca/authorities.ts";

/** What one poll gave: the end of the wait, or else when the CA would like the next poll. */
export interface PollResult<T> {
  result?: T;
  retryAt?: number | undefined;
}

/** A CA's replicas may not have heard of a new resource yet. This many polls give them a second and a half. */
const POLLS_WHILE_ABSENT = 6;

/** However slow the pace, an order gets this many polls. Some steps learn what went wrong only from a later one. */
const FEWEST_POLLS = 3;

/** A CA that fails and asks for a longer wait than this is down, rather than at fault for a moment. */
const LONGEST_FAULT = 2 * MINUTE;

/** One may be the fault of a single target. After a second, the CA's fault is not a passing one. */
const MOST_WAITS_IN_VAIN = 2;

/** What must be left after a wait, for the order to be worth going on with. */
const TIME_TO_GO_ON = 5 * SECOND;

type Context = Runtime & { authority: Pick<Authority, "pace" | "outage">; batch?: boolean };

/** Whose order it is. Work that is not for a certificate that is due sits out no fault. */
interface Owner {
  target: string;
  /** Another CA is left to try. */
  hasFallback: boolean;
  /** The order replaces one that the CA lost to a fault, which was sat out. */
  isReplacement: boolean;
}

/**
 * The time that one order may spend waiting for the CA in a run. Hooks and DNS have limits of their own, and the time
 * for which acmake's own pace holds a request back does not count.
 */
export class OrderDeadline {
  readonly #context: Context;
  readonly #limit: number;
  readonly #owner: Owner | undefined;
  #spent = 0;
  #hasWaited = false;

  constructor(context: Context, limit: number, owner?: Owner) {
    this.#context = context;
    this.#limit = limit;
    this.#owner = owner;
  }

  get left(): number {
    return this.#limit - this.#spent;
  }

  /** Whether a fault has been sat out. */
  get hasWaited(): boolean {
    return this.#hasWaited;
  }

  /**
   * Gives `work` the time that is left. `awaited` completes "the CA did not…". If the CA fails and asks for a wait
   * that there is time for, `work` is done again after it.
   */
  async within<T>(awaited: string, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { authority, batch, signal, report } = this.#context;
    for (let waits = 0; ; waits++) {
      try {
        return await this.#spend(awaited, work);
      } catch (thrown) {
        const error = asError(thrown);
        const wait = this.#faultWait(error);
        if (wait === undefined || !this.#owner) throw thrown;
        const { target, hasFallback, isReplacement } = this.#owner;
        const hasRoom = wait + TIME_TO_GO_ON <= this.left;
        const mayWait = waits === 0 ? authority.outage.waitsInVain < MOST_WAITS_IN_VAIN : !hasFallback;
        if (!hasRoom || !mayWait || isReplacement) {
          if (waits > 0) authority.outage.waitsInVain++;
          throw thrown;
        }
        this.#hasWaited = true;
        const length = formatDuration(wait);
        report({
          type: batch ? "info" : "notice",
          subject: target,
          message: `${error.message}; trying again in ${length}`,
        });
        report({ type: "progress", target, step: `waiting ${length}, as the CA failed` });
        // A timer may fire a little early, and until the wait is over a shared failure is not tried again.
        await sleep(wait + SECOND / 10, signal);
        // The wait may have passed while other requests queued. It costs time even so, or the repeats would not end.
        this.#spent += Math.max(wait, LONGEST_WAIT);
        report({ type: "progress", target, step: `waiting for the CA to ${awaited}` });
      }
    }
  }

  /** The wait that a passing fault asks for, if it was too long for the request's own retries. */
  #faultWait({ code, retry, retryAt }: AcmakeError): number | undefined {
    if (code !== "unreachable" || retry !== "soon" || !retryAt) return undefined;
    const wait = Math.max(retryAt - this.#context.now(), 0);
    return wait <= LONGEST_FAULT ? wait : undefined;
  }

  #spend<T>(awaited: string, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { authority, signal } = this.#context;
    const counting = async (limit: AbortSignal): Promise<T> => {
      const start = this.#clock(limit);
      try {
        return await work(limit);
      } finally {
        this.#spent += Math.max(this.#clock(limit) - start, 0);
      }
    };
    return withTimeout(Math.max(this.left, 1), signal, () => this.#expired(awaited), counting, authority.pace.delay);
  }

  /** Stands still while the pace holds back work under `signal`. */
  #clock(signal: AbortSignal): number {
    return performance.now() - this.#context.authority.pace.delay(signal);
  }

  #expired(awaited: string): AcmakeError {
    return timeout(`the CA did not ${awaited} within ${formatDuration(this.#limit)}`);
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
    return this.within(awaited, async (signal) => {
      const end = this.#clock(signal) + this.left;
      // The CA works on while a poll waits for its turn. Were that time left out, a stuck order could poll for hours.
      const lastPoll = performance.now() + this.left;
      for (let polls = 0, next = retryAt; ; polls++) {
        const asked = Math.max((next ?? 0) - this.#context.now(), 0);
        if (asked > 0 && this.#clock(signal) + asked > end) {
          const error = timeout(`the CA did not ${awaited} yet, and asks for ${formatDuration(asked)} more`);
          // A short wait is over before any later run, and should not turn away one that is started by hand.
          throw asked > MINUTE ? error.with({ retryAt: next }) : error;
        }
        await sleep(Math.max(asked, polls === 0 ? 0 : pollPause(polls - 1)), signal);
        const isLast = performance.now() > lastPoll && polls >= FEWEST_POLLS;
        const seen = await read(signal, polls).catch((error): PollResult<T> => {
          if (asError(error).problem?.status === 404 && polls < POLLS_WHILE_ABSENT) return {};
          throw error;
        });
        if (seen.result !== undefined) return seen.result;
        if (isLast) throw this.#expired(awaited);
        next = seen.retryAt;
      }
    });
  }
}

function timeout(message: string): AcmakeError {
  return new AcmakeError("timeout", message, { hint: "a later run takes it up again; --order-timeout sets the wait" });
}
