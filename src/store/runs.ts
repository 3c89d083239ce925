// The only writer of runs.json.
import { SECOND } from "../base/time.ts";
import type { Store } from "./store.ts";

/** Every reply gives a slightly different offset, and such changes are not worth a write. */
const JITTER = 10 * SECOND;

export function recordRun(store: Store, at: number, ok: boolean): Promise<void> {
  return store.change("runs", [["last", { at, ok, clockOffset: store.ledgers.runs.get("last")?.clockOffset ?? 0 }]]);
}

/** `clockOffset` is a CA's clock less this machine's. */
export async function recordClockOffset(store: Store, clockOffset: number): Promise<void> {
  const last = store.ledgers.runs.get("last") ?? { at: 0, ok: true, clockOffset: 0 };
  if (Math.abs(clockOffset - last.clockOffset) > JITTER)
    await store.change("runs", [["last", { ...last, clockOffset }]]);
}
