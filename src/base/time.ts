import { setMaxListeners } from "node:events";

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const UNITS: Record<string, number> = { ns: 1e-6, us: 1e-3, ms: 1, s: SECOND, m: MINUTE, h: HOUR, d: DAY };
const PART = /(\d+(?:\.\d+)?) *(ns|us|ms|s|m|h|d) */g;

/** Node fires a timer that is set for longer than this at once. */
const LONGEST_TIMER = 2 ** 31 - 1;

/** Reads a Go duration such as 1m30s, with `d` for days, as milliseconds. A bare number is seconds. */
export function parseDuration(input: string): number | undefined {
  const text = input.trim().replace(/^[\d.]+$/, "$&s");
  if (text === "" || text.replace(PART, "") !== "") return undefined;
  return [...text.matchAll(PART)].reduce((sum, [, count, unit = ""]) => sum + Number(count) * (UNITS[unit] ?? 0), 0);
}

/** A length of time in the largest unit that gives at least two of it: "3 days", "90 minutes". */
export function formatDuration(duration: number): string {
  const length = Math.abs(duration);
  if (length >= 2 * DAY) return `${Math.round(length / DAY)} days`;
  if (length >= 2 * HOUR) return `${Math.round(length / HOUR)} hours`;
  if (length >= 2 * MINUTE) return `${Math.round(length / MINUTE)} minutes`;
  return length === SECOND ? "1 second" : `${Number((length / SECOND).toFixed(length < 2 * SECOND ? 2 : 0))} seconds`;
}

/** "2027-05-03 14:20 UTC" */
export function formatTime(time: number): string {
  return `${new Date(time).toISOString().slice(0, 16).replace("T", " ")} UTC`;
}

/** "2027-05-03" */
export function formatDate(time: number): string {
  return new Date(time).toISOString().slice(0, 10);
}

export function clamp(value: number, least: number, most: number): number {
  return Math.min(Math.max(value, least), most);
}

/** Waits, or throws the signal's reason. */
export function sleep(duration: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const abort = (): void => {
      clearTimeout(timer);
      reject(signal.reason);
    };
    const wake = (): void => {
      signal.removeEventListener("abort", abort);
      resolve();
    };
    const timer = setTimeout(wake, Math.min(duration, LONGEST_TIMER));
    signal.addEventListener("abort", abort, { once: true });
  });
}

/** Adds up the time in which at least one of the things given to it was under way. */
export class Stopwatch {
  #total = 0;
  #running = 0;
  #since = 0;

  get elapsed(): number {
    return this.#total + (this.#running > 0 ? performance.now() - this.#since : 0);
  }

  async time<T>(work: Promise<T>): Promise<T> {
    if (this.#running++ === 0) this.#since = performance.now();
    try {
      return await work;
    } finally {
      if (--this.#running === 0) this.#total += performance.now() - this.#since;
    }
  }
}

/** A time limit that is all but over is not looked at more often than this while it stands still. */
const SHORTEST_EXTENSION = 20;

/**
 * Runs `work` with a signal that aborts when `parent` does, or with `expired()` after `duration`. The limit is put off
 * by as much as `uncounted` grows meanwhile.
 */
export async function withTimeout<T>(
  duration: number,
  parent: AbortSignal,
  expired: () => Error,
  work: (signal: AbortSignal) => Promise<T>,
  uncounted: (signal: AbortSignal) => number = () => 0,
): Promise<T> {
  parent.throwIfAborted();
  const controller = new AbortController();
  // All the requests of a large order listen at once.
  setMaxListeners(0, controller.signal);
  const follow = (): void => controller.abort(parent.reason);
  let madeUp = uncounted(controller.signal);
  const check = (): void => {
    const owed = uncounted(controller.signal) - madeUp;
    madeUp += owed;
    if (owed > 1) timer = setTimeout(check, clamp(owed, SHORTEST_EXTENSION, LONGEST_TIMER));
    else controller.abort(expired());
  };
  let timer = setTimeout(check, Math.min(duration, LONGEST_TIMER));
  parent.addEventListener("abort", follow, { once: true });
  try {
    return await work(controller.signal);
  } catch (error) {
    // Libraries wrap the reason in errors of their own.
    throw controller.signal.aborted ? controller.signal.reason : error;
  } finally {
    clearTimeout(timer);
    parent.removeEventListener("abort", follow);
  }
}
