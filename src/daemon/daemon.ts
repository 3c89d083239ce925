// Reconciles, sleeps until there may be something to do, and repeats.
import { type AcmakeError, asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { formatTime, HOUR, MINUTE } from "../base/time.ts";
import { nextInquiry } from "../plan/inquiries.ts";
import { type Outcome, type ReconcileOptions, reconcile } from "../run/reconcile.ts";
import { withStore } from "../store/store.ts";
import type { Alarm } from "./alarm.ts";
import { watchTargets } from "./watch.ts";

/** Some changes give no event: a deleted certificate, a stale copy, an edit on another NFS client. */
const LONGEST_SLEEP = HOUR;

/** After runs in a row with trouble for which the planner has no back-off, such as a failing hook or a full disk. */
const PAUSES = [MINUTE, 10 * MINUTE];

interface DaemonOptions extends ReconcileOptions {
  alarm: Alarm;
  /** Called after each run, with what kept it from taking place if anything did. */
  onRun(fault: AcmakeError | undefined): void;
}

/** Returns when the signal aborts. Throws only at the start, if the state directory cannot be used. */
export async function runDaemon({ alarm, onRun, ...options }: DaemonOptions, runtime: Runtime): Promise<void> {
  const { now, signal, report } = runtime;
  let troubled = 0;

  /** Gives the time of the next run, and nothing that would keep this one's snapshot in memory. */
  async function cycle(): Promise<number> {
    const started = now();
    let times: number[] = [];
    try {
      const outcome = await reconcile({ ...options, batch: true }, runtime);
      times = comingUp(outcome, started).filter((time) => time > started);
      troubled = outcome.errors.some(({ retryAt }) => !retryAt) ? troubled + 1 : 0;
      onRun(undefined);
    } catch (thrown) {
      if (signal.aborted) return started;
      const error = asError(thrown);
      report({ type: "error", error });
      troubled++;
      onRun(error);
    }
    const next = times.reduce((first, time) => Math.min(first, time), now() + (PAUSES[troubled - 1] ?? LONGEST_SLEEP));
    report({ type: "info", message: `sleeping until ${formatTime(next)}` });
    return next;
  }

  // This also makes the directories, so that they can be watched from before the first run.
  await withStore(options, runtime, async () => {});
  let unwatch = (): void => {};
  try {
    while (!signal.aborted) {
      // Anew each time, as a directory may have been replaced; and before the old watch ends, to miss nothing.
      const unwatchOld = unwatch;
      unwatch = watchTargets(options.stateDir, alarm.ringWhenQuiet, report);
      unwatchOld();
      await alarm.sleepUntil(await cycle());
    }
  } finally {
    unwatch();
  }
}

/** When certificates fall due, waits end, and CAs are to be asked for their advice again. */
function comingUp({ targets, snapshot }: Outcome, now: number): number[] {
  return targets.flatMap((plan) => {
    if (plan.state === "invalid") return [];
    const inquiry = plan.certificate && nextInquiry(plan.certificate, snapshot, now);
    return [plan.due?.at, plan.retryAt, inquiry].filter((time) => time !== undefined);
  });
}
