// How far apart runs are, going by the job that starts them and by the gaps on record. store/runs.ts writes both.
import { countRun, GAPS_KEPT, type Gap } from "../base/gaps.ts";
import { formatDuration, HOUR } from "../base/time.ts";
import type { Entry } from "../store/ledgers.ts";

type Runs = Entry<"runs">;
export type Job = NonNullable<Runs["job"]>;

export interface Schedule {
  /** The longest that the next run is expected to take to come. */
  wait: number;
  job: Job | undefined;
  /** Runs have been further apart than any job accounts for, and `wait` is what was seen. */
  observed: boolean;
  /** Oldest first. */
  gaps: Gap[];
}

/** The daemon runs at least hourly. */
const DAEMON_SILENCE = 2 * HOUR;

/** As a run that started at `now` would find it. Undefined if nothing is known, or the daemon keeps the time. */
export function scheduleAt(runs: Runs | undefined, now: number): Schedule | undefined {
  if (!runs || hasDaemon(runs, now)) return undefined;
  const { job } = runs;
  const { gaps } = countRun(runs, now);
  const configured = job ? job.interval + job.delay : 0;
  const [longest = 0, second = 0] = gaps.map(({ length }) => length).sort((a, b) => b - a);
  // A gap that has no like is an outage, or a jump of the clock.
  const seen = second >= 0.75 * longest ? longest : second;
  // Runs never come to the second, and that is no reason to doubt the job.
  const observed = seen > 1.1 * configured;
  const wait = observed ? seen : configured;
  return wait > 0 ? { wait, job, observed, gaps } : undefined;
}

export function hasDaemon({ daemonAt }: Runs, now: number): boolean {
  return daemonAt !== undefined && Math.abs(now - daemonAt) < DAEMON_SILENCE;
}

/**
 * A gap between runs that outlasts a certificate of this lifetime, if there is good evidence of one: the only job has
 * it, or it has happened three times. Neither counts while the latest runs come often enough.
 */
export function fatalGap({ job, gaps }: Schedule, lifetime: number): { length: number; job?: Job } | undefined {
  const isFatal = ({ length }: Gap): boolean => length >= lifetime;
  if (gaps.length >= GAPS_KEPT && !gaps.slice(-GAPS_KEPT).some(isFatal)) return undefined;
  if (job?.alone && job.interval >= lifetime) return { length: job.interval, job };
  const fatal = gaps.filter(isFatal).map(({ length }) => length);
  return fatal.length >= 3 ? { length: Math.min(...fatal) } : undefined;
}

/** From this time on, a run that leaves a certificate to the next leaves no run to spare before it expires. */
export function lastSpareRun(notAfter: number, { wait }: Schedule): number {
  return notAfter - 2 * withLeeway(wait);
}

/** A renewal should get this many tries before the certificate expires. */
export const TRIES = 3;

/** How often to run, in words, for a certificate that falls due `span` before it expires. */
export function oftenEnough(span: number): string {
  return span / TRIES >= HOUR ? "hourly" : `every ${formatDuration(span / TRIES)}`;
}

/** Timers are not punctual, and an order takes time. */
export function withLeeway(wait: number): number {
  return Math.round(1.05 * wait);
}
