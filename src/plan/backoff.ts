// When a target that failed may be tried again.
import { DAY, HOUR, MINUTE } from "../base/time.ts";
import type { Entry } from "../store/ledgers.ts";
import type { StoredTarget } from "../store/target-reader.ts";
import { lastSpareRun, type Schedule } from "./schedule.ts";

type Failure = Entry<"failures">;

const WAITS = [MINUTE, 10 * MINUTE, 100 * MINUTE];

/** Let's Encrypt allows five failed validations of a name in an hour. */
const HURRIED_WAIT = 15 * MINUTE;

/** The end of our own back-off. `notAfter` is when the certificate being served expires. */
export function backoffEnd(
  failure: Failure,
  target: StoredTarget,
  notAfter: number | undefined,
  schedule: Schedule | undefined,
  now: number,
): number {
  if (failure.count === 0 || isEditedSince(target, failure) || isInFuture(failure, now)) return 0;
  // Looking for the records costs the CA no order and no validation.
  if (failure.awaitsRecords) return 0;
  const wait = WAITS[failure.count - 1] ?? DAY;
  const lifeLeft = notAfter === undefined ? undefined : notAfter - failure.at;
  // A week after expiry the hurry is over, and keeping it up would get the name paused by the CA.
  if (lifeLeft === undefined || lifeLeft < -7 * DAY) return failure.at + wait;
  const end = failure.at + Math.min(wait, Math.max(lifeLeft / 10, HURRIED_WAIT));
  if (!schedule) return end;
  // When few runs are left before expiry, none of them can be spent on waiting.
  const least = failure.count <= WAITS.length ? MINUTE : HURRIED_WAIT;
  return Math.min(end, Math.max(lastSpareRun(failure.at + lifeLeft, schedule), failure.at + least));
}

/** By provider, until when CAs have asked to be left alone about this target. Waits that have ended are left out. */
export function standingWaits(failure: Failure | undefined, now: number): Record<string, number> {
  if (!failure || isInFuture(failure, now)) return {};
  return Object.fromEntries(Object.entries(failure.retryAfter).filter(([, until]) => until > now));
}

/** Whether the target's settings have changed since an entry was written. Older entries hold its files' times. */
export function isEditedSince({ settingsHash, fileTimes }: StoredTarget, { edit }: { edit: string }): boolean {
  return edit !== settingsHash && edit !== fileTimes;
}

/** The clock has been put back since. */
export function isInFuture({ at }: { at: number }, now: number): boolean {
  return at > now + HOUR;
}
