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

/** Runs `work` with a signal that aborts when `parent` does, or with `expired()` after `duration`. */
export async function withTimeout<T>(
  duration: number,
  parent: AbortSignal,
  expired: () => Error,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  parent.throwIfAborted();
  const controller = new AbortController();
  // All the requests of a large order listen at once.
  setMaxListeners(0, controller.signal);
  const follow = (): void => controller.abort(parent.reason);
  const timer = setTimeout(() => controller.abort(expired()), Math.min(duration, LONGEST_TIMER));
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
