import { setTimeout as sleep } from "node:timers/promises";

/** Seconds, or a number with a unit: "90d", "-5m", "+1y". */
export type Duration = number | string;

const UNITS: Record<string, number> = { s: 1, m: 60, h: 3600, d: 86_400, y: 365 * 86_400 };

export function seconds(duration: Duration): number {
  if (typeof duration === "number") return duration;
  const value = Number(duration.slice(0, -1)) * (UNITS[duration.slice(-1)] ?? Number.NaN);
  if (Number.isNaN(value)) throw new Error(`not a duration: ${duration}`);
  return value;
}

/** A date as it is, or a duration counted from now. */
export function moment(when: Date | Duration): Date {
  return when instanceof Date ? when : new Date(Date.now() + seconds(when) * 1000);
}

/** Polls every `pause` ms until `condition` gives something truthy, and returns that. Throwing counts as "not yet". */
export async function waitFor<T>(
  condition: () => T | Promise<T>,
  timeout: Duration = "30s",
  pause = 20,
): Promise<NonNullable<T>> {
  const deadline = performance.now() + seconds(timeout) * 1000;
  let cause: unknown;
  do {
    try {
      const value = await condition();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    await sleep(pause);
  } while (performance.now() < deadline);
  throw new Error(`gave up waiting for ${condition}`, { cause });
}
