// The only writer of failures.json: each target's back-off, and the waits that its CAs have asked for.
// plan/backoff.ts reads them. A wait outlasts the failure that brought it, in an entry with a count of 0.
import type { AcmakeError } from "../base/error.ts";
import { DAY } from "../base/time.ts";
import { isEditedSince, isInFuture, standingWaits } from "../plan/backoff.ts";
import type { Entry } from "../store/ledgers.ts";
import { followRenames, type Snapshot, targetFiles } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import type { StoredTarget } from "../store/target-reader.ts";
import type { ChallengeType } from "../target/target.ts";

type Failure = Entry<"failures">;

interface Subject {
  store: Store;
  target: StoredTarget;
  now(): number;
}

/** A target may have been mended without an order, and what went wrong months ago is no reason to wait a day now. */
const LONGEST_GAP = 7 * DAY;

export function recordWait(subject: Subject, provider: string, until: number, error: AcmakeError): Promise<void> {
  const entry = failureInARow(subject) ?? newEntry(subject, 0, error);
  const retryAfter = { ...standingWaits(lastEntry(subject), subject.now()), [provider]: until };
  return write(subject, { ...entry, retryAfter });
}

export function recordFailure(subject: Subject, error: AcmakeError, failed: ChallengeType[] = []): Promise<void> {
  const last = failureInARow(subject);
  const awaitsRecords = error.records ? true : undefined;
  // Runs that only waited for records must not lengthen the back-off of a real failure.
  const count = last?.awaitsRecords && !awaitsRecords ? 0 : (last?.count ?? 0);
  const failedTypes = last?.failedTypes ?? [];
  const types = [...failedTypes.filter((type) => !failed.includes(type)), ...failed];
  return write(subject, {
    ...newEntry(subject, count + 1, error),
    awaitsRecords,
    ...(types.length > 0 && { failedTypes: types }),
  });
}

/** Ends the back-off, and the wait of the CA that has issued. Other CAs' waits stand. */
export function recordSuccess(subject: Subject, provider: string | undefined): Promise<void> {
  const last = lastEntry(subject);
  const waits = Object.entries(standingWaits(last, subject.now())).filter(([other]) => other !== provider);
  const stays = last && waits.length > 0;
  return write(
    subject,
    stays
      ? { ...last, count: 0, failedTypes: undefined, at: subject.now(), retryAfter: Object.fromEntries(waits) }
      : undefined,
  );
}

/** Forgets the targets that are gone, and the entries that only held a wait which has ended. */
export async function pruneFailures(store: Store, snapshot: Snapshot, now: number): Promise<void> {
  await store.change("failures", followRenames(snapshot, store.ledgers.failures));
  const files = targetFiles(snapshot);
  const matters = (entry: Failure): boolean => entry.count > 0 || Object.keys(standingWaits(entry, now)).length > 0;
  await store.keepOnly("failures", (file, entry) => files.has(file) && matters(entry));
}

function lastEntry({ store, target }: Subject): Failure | undefined {
  return store.ledgers.failures.get(target.file);
}

/** The last failure, if the next would count as one more in a row. */
function failureInARow(subject: Subject): Failure | undefined {
  const [last, now] = [lastEntry(subject), subject.now()];
  if (!last?.count || isEditedSince(subject.target, last) || isInFuture(last, now)) return undefined;
  return now - last.at < LONGEST_GAP ? last : undefined;
}

function newEntry(subject: Subject, count: number, { code, message, hint }: AcmakeError): Failure {
  const at = subject.now();
  const retryAfter = standingWaits(lastEntry(subject), at);
  return { count, at, edit: subject.target.settingsHash, error: { code, message, hint }, retryAfter };
}

function write({ store, target }: Subject, entry: Failure | undefined): Promise<void> {
  return store.change("failures", [[target.file, entry]]);
}
