// The only writer of runs.json.
import { countRun } from "../base/gaps.ts";
import { HOUR, SECOND } from "../base/time.ts";
import type { Entry } from "./ledgers.ts";
import type { Store } from "./store.ts";

type Runs = Entry<"runs">;

const NO_RUNS: Runs = { at: 0, ok: true, clockOffset: 0 };

/** Every reply gives a slightly different offset, and such changes are not worth a write. */
const JITTER = 10 * SECOND;

/** Hourly runs then tell hooks of a lasting failure about twice a day, and runs twice a day still do each time. */
const ANNOUNCEMENT_GAP = 10.5 * HOUR;

export function lastRun({ ledgers }: Pick<Store, "ledgers">): Runs {
  return ledgers.runs.get("last") ?? NO_RUNS;
}

export function amendRuns(store: Store, changes: Partial<Runs>): Promise<void> {
  return store.change("runs", [["last", { ...lastRun(store), ...changes }]]);
}

/** For a run over all targets, as it ends. */
export function recordRun(store: Store, at: number, ok: boolean): Promise<void> {
  return amendRuns(store, { at, ok, ...countRun(lastRun(store), at), ...(ok && { announced: undefined }) });
}

/** Whether hooks have heard of all these failing targets too lately for a timer's run to tell them again. */
export function wasAnnounced(store: Store, files: string[], now: number): boolean {
  const { announced } = lastRun(store);
  const told = new Set(announced && Math.abs(now - announced.at) < ANNOUNCEMENT_GAP ? announced.files : []);
  return files.every((file) => told.has(file));
}

/** `clockOffset` is a CA's clock less this machine's. */
export async function recordClockOffset(store: Store, clockOffset: number): Promise<void> {
  if (Math.abs(clockOffset - lastRun(store).clockOffset) > JITTER) await amendRuns(store, { clockOffset });
}
