// Before planning: notes what starts the runs, so that the planner can tell when the next will come.
import { DAY } from "../base/time.ts";
import { isRoot } from "../base/users.ts";
import { hashId } from "../pki/id.ts";
import { hasDaemon, type Job } from "../plan/schedule.ts";
import { findJobs, jobPaths, longestWait } from "../setup/find-jobs.ts";
import { stampOf } from "../store/cache.ts";
import type { Entry } from "../store/ledgers.ts";
import { amendRuns, lastRun } from "../store/runs.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Run, RunOptions } from "./run.ts";

export interface ScheduleOptions extends RunOptions {
  /** The caller wakes when something falls due, so nothing need be done ahead of time. */
  daemon?: boolean | undefined;
}

type Runs = Entry<"runs">;

export async function gaugeSchedule({ store, now }: Run, { daemon }: ScheduleOptions): Promise<void> {
  const changes = daemon ? { daemonAt: now() } : lookForJob(lastRun(store), store.root, now());
  // The planner sees the change even if it cannot be saved, and the end of the run says so if runs.json is unwritable.
  if (changes) await Promise.allSettled([amendRuns(store, changes)]);
}

/** For commands that only read: the snapshot as a run would have it after `gaugeSchedule`. */
export function withSchedule(snapshot: Snapshot, stateDir: string, now: number): Snapshot {
  const runs = lastRun(snapshot);
  const changes = lookForJob(runs, stateDir, now);
  // Only root sees every crontab, so another user who finds no job goes by the one that a run has found.
  if (!changes || (!changes.job && !isRoot())) return snapshot;
  return { ...snapshot, ledgers: { ...snapshot.ledgers, runs: new Map([["last", { ...runs, ...changes }]]) } };
}

/** A look reads every crontab and unit and may start programs, so it is repeated only daily, or after a change there. */
function lookForJob(runs: Runs, stateDir: string, now: number): Partial<Runs> | undefined {
  const { look, job: old } = runs;
  const stamp = (job: Job | undefined): string => hashId(stampOf(jobPaths(job?.file)).join()).slice(0, 16);
  if (hasDaemon(runs, now) || (look && Math.abs(now - look.at) < DAY && look.stamp === stamp(old))) return undefined;
  const job = mostFrequentJob(stateDir);
  // The gaps under another job say nothing about this one.
  const isNew = look && job && (job.interval !== old?.interval || job.delay !== old.delay);
  return { look: { at: now, stamp: stamp(job) }, job, ...(isNew && { gaps: [], countedAt: 0 }) };
}

function mostFrequentJob(stateDir: string): Job | undefined {
  const jobs = findJobs(stateDir).filter(({ missing, interval }) => !missing && interval !== undefined);
  const [first] = jobs.sort((a, b) => longestWait(a) - longestWait(b));
  if (!first?.interval) return undefined;
  return { file: first.file, interval: first.interval, delay: first.delay, alone: jobs.length === 1 };
}
