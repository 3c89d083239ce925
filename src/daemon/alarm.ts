import type { Runtime } from "../base/events.ts";
import { MINUTE, SECOND } from "../base/time.ts";

/** Ends the daemon's sleep. A ring that comes while it works ends the next sleep. */
export interface Alarm {
  ring(): void;
  /** Rings once the calls have stopped for a moment, so that a file being written is read whole. */
  ringWhenQuiet(): void;
  /** Returns at `time`, at a ring, or when the signal aborts. */
  sleepUntil(time: number): Promise<void>;
}

const QUIET = SECOND / 2;
const LONGEST_BURST = 10 * SECOND;

export function createAlarm({ now, signal }: Runtime): Alarm {
  let rung = false;
  let wake = (): void => {};
  let burst: { since: number; timer: NodeJS.Timeout } | undefined;
  signal.addEventListener("abort", () => wake(), { once: true });

  const ring = (): void => {
    clearTimeout(burst?.timer);
    burst = undefined;
    rung = true;
    wake();
  };

  return {
    ring,
    ringWhenQuiet() {
      if (!burst) burst = { since: performance.now(), timer: setTimeout(ring, QUIET).unref() };
      else if (performance.now() - burst.since < LONGEST_BURST) burst.timer.refresh();
    },
    async sleepUntil(time) {
      // Timers stand still while a machine is suspended and ignore changes of the clock, so read it each minute.
      const start = now();
      while (!rung && !signal.aborted && now() < time && now() > start - MINUTE) {
        let timer: NodeJS.Timeout | undefined;
        await new Promise<void>((resolve) => {
          wake = resolve;
          timer = setTimeout(resolve, Math.min(time - now(), MINUTE));
        });
        clearTimeout(timer);
      }
      rung = false;
    },
  };
}
