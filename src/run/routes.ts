import type { AttentionItem } from "../base/attention.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Run } from "./run.ts";
import type { Survey } from "./survey.ts";

export async function retestRoutes(_run: Run, _survey: Survey): Promise<void> {}

export function routeAttention(_plan: ValidPlan, _snapshot: Snapshot): AttentionItem[] {
  return [];
}
