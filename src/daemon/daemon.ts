// Reconciles, sleeps until there may be something to do, and repeats.

import { type FSWatcher, watch } from "node:fs";
import { join } from "node:path";
import { type AcmakeError, asError } from "../base/error.ts";
import { type Report, type Runtime, warn } from "../base/events.ts";
import { isAbsent } from "../base/read.ts";
import { formatTime, HOUR, MINUTE } from "../base/time.ts";
import { nextAriCheck } from "../plan/ari.ts";
import { type Outcome, type ReconcileOptions, reconcile } from "../run/reconcile.ts";
import type { ScheduleOptions } from "../run/schedule.ts";
import { withStore } from "../store/store.ts";
import type { Alarm } from "./alarm.ts";

/** Some changes give no event: a deleted certificate, a stale copy, an edit on another NFS client. */
const LONGEST_SLEEP = HOUR;

/** The waits after the first and second run in a row with an error that has no back-off, such as a failed hook. */
const RETRY_PAUSES = [MINUTE, 10 * MINUTE];

interface DaemonOptions extends ReconcileOptions {
  alarm: Alarm;
  /** Called after each run, with what kept it from taking place if anything did. */
  onRun(fault: AcmakeError | undefined): void;
}

/** Returns when the signal aborts. Throws only at the start, if the state directory cannot be used. */
export async function runDaemon({ alarm, onRun, ...options }: DaemonOptions, runtime: Runtime): Promise<void> {
  const { now, signal, report } = runtime;
  const runOptions: ReconcileOptions & ScheduleOptions = { ...options, batch: true, daemon: true };
  let failedRuns = 0;

  /** Returns only the time of the next run, so that this run's snapshot does not stay in memory during the sleep. */
  async function cycle(): Promise<number> {
    const started = now();
    let times: number[] = [];
    try {
      const outcome = await reconcile(runOptions, runtime);
      times = upcomingTimes(outcome, started).filter((time) => time > started);
      failedRuns = outcome.errors.some(({ retryAt }) => !retryAt) ? failedRuns + 1 : 0;
      onRun(undefined);
    } catch (thrown) {
      if (signal.aborted) return started;
      const error = asError(thrown);
      report({ type: "error", error });
      failedRuns++;
      onRun(error);
    }
    const next = times.reduce(
      (first, time) => Math.min(first, time),
      now() + (RETRY_PAUSES[failedRuns - 1] ?? LONGEST_SLEEP),
    );
    report({ type: "info", message: `sleeping until ${formatTime(next)}` });
    return next;
  }

  // This also makes the directories, so that they can be watched from before the first run.
  await withStore(options, runtime, async () => {});
  let unwatch = (): void => {};
  try {
    while (!signal.aborted) {
      // Watch again each time, as a directory may have been replaced. The old watch ends last, so no event is lost.
      const unwatchOld = unwatch;
      unwatch = watchTargets(options.stateDir, alarm.ringWhenQuiet, report);
      unwatchOld();
      await alarm.sleepUntil(await cycle());
    }
  } finally {
    unwatch();
  }
}

/** When certificates fall due, waits end, and renewal information is to be fetched again. */
function upcomingTimes({ targets, errors, snapshot }: Outcome, now: number): number[] {
  // A limit starts no back-off, and may be over before the run is. Its error tells when to come back.
  const waits = errors.flatMap(({ retryAt }) => (retryAt ? Math.max(retryAt, now + MINUTE) : []));
  const times = targets.flatMap((plan) => {
    if (plan.state === "invalid") return [];
    const ariCheck = plan.certificate && nextAriCheck(plan.certificate, snapshot, now);
    return [plan.due?.at, plan.limit ? undefined : plan.retryAt, ariCheck].filter((time) => time !== undefined);
  });
  return [...waits, ...times];
}

const WATCHED = ["desired", "conf"];

/** Calls `changed` when something in desired/ or conf/ changes, or either is replaced. Returns a function to stop. */
function watchTargets(stateDir: string, changed: () => void, report: Report): () => void {
  const warnUnlessAbsent = (error: unknown, path: string): void => {
    const hint = "changes there are noticed within the hour, or at once after SIGHUP";
    if (!isAbsent(error)) warn(report, asError(error, path).with({ hint }));
  };
  const open = (path: string, matters: (name: string | null) => boolean): FSWatcher[] => {
    try {
      const watcher = watch(path, (_, name) => matters(name) && changed());
      return [watcher.on("error", (error) => warnUnlessAbsent(error, path))];
    } catch (error) {
      warnUnlessAbsent(error, path);
      return [];
    }
  };
  const watchers = [
    ...open(stateDir, (name) => WATCHED.includes(name ?? "")),
    ...WATCHED.flatMap((directory) => open(join(stateDir, directory), () => true)),
  ];
  return () => {
    for (const watcher of watchers) watcher.close();
  };
}
