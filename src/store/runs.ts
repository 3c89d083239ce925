// The only writer of runs.json.
import { countRun } from "../base/gaps.ts";
import { SECOND } from "../base/time.ts";
import type { Entry } from "./ledgers.ts";
import type { Store } from "./store.ts";

type Runs = Entry<"runs">;

const NO_RUNS: Runs = { at: 0, ok: true, clockOffset: 0 };

/** Every reply gives a slightly different offset, and such changes are not worth a write. */
const JITTER = 10 * SECOND;

export function lastRun({ ledgers }: Pick<Store, "ledgers">): Runs {
  return ledgers.runs.get("last") ?? NO_RUNS;
}

export function amendRuns(store: Store, changes: Partial<Runs>): Promise<void> {
  return store.change("runs", [["last", { ...lastRun(store), ...changes }]]);
}

/** For a run over all targets, as it ends. */
export function recordRun(store: Store, at: number, ok: boolean): Promise<void> {
  return amendRuns(store, { at, ok, ...countRun(lastRun(store), at) });
}

/** `clockOffset` is a CA's clock less this machine's. */
export async function recordClockOffset(store: Store, clockOffset: number): Promise<void> {
  if (Math.abs(clockOffset - lastRun(store).clockOffset) > JITTER) await amendRuns(store, { clockOffset });
}
