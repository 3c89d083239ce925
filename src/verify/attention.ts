import type { AttentionItem } from "../base/attention.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { Snapshot } from "../store/snapshot.ts";

export function serverAttention(_plan: ValidPlan, _snapshot: Snapshot): AttentionItem[] {
  return [];
}
