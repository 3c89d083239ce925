// A short record of the gaps between runs.
import { unique } from "./collections.ts";
import { DAY, MINUTE } from "./time.ts";

export interface Gap {
  /** When it ended. */
  at: number;
  length: number;
}

interface GapRecord {
  /** When the open gap began; 0 before the first run. */
  countedAt: number;
  /** Oldest first. */
  gaps: Gap[];
}

/** Runs that are closer together than this count as one. */
const SHORTEST_GAP = 10 * MINUTE;

/** The record holds this many of the longest gaps, and as many of the latest. */
export const GAPS_KEPT = 4;

/** The record with one more run. An older release leaves only `at`, the time of its last. */
export function countRun(
  { at, countedAt = at, gaps = [] }: { at: number } & Partial<GapRecord>,
  now: number,
): GapRecord {
  const length = now - countedAt;
  const ended = countedAt !== 0 && length >= SHORTEST_GAP ? [{ at: now, length }] : [];
  const all = [...gaps, ...ended].filter((gap) => isRemembered(gap, now));
  const longest = all.toSorted((a, b) => b.length - a.length || b.at - a.at).slice(0, GAPS_KEPT);
  return {
    countedAt: Math.abs(length) < SHORTEST_GAP ? countedAt : now,
    gaps: unique([...longest, ...all.slice(-GAPS_KEPT)]).sort((a, b) => a.at - b.at),
  };
}

/**
 * A gap is forgotten by its age, so that no number of runs by hand can push it out. It stays long enough for two more
 * of its length to follow, and for one weekend to meet the next. One in the future is from a clock that was put back.
 */
function isRemembered({ at, length }: Gap, now: number): boolean {
  return at < now + SHORTEST_GAP && now - at <= 2 * length + Math.min(4 * length, 14 * DAY);
}
