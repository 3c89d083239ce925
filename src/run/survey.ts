import { DEFAULT_HOOK_DIRS } from "../base/defaults.ts";
import type { Runtime } from "../base/events.ts";
import { type PlanOptions, planTargets, type TargetPlan } from "../plan/plan.ts";
import { readSnapshot, type Snapshot } from "../store/snapshot.ts";
import { planOptions } from "./reconcile.ts";
import type { RunOptions } from "./run.ts";

export interface SurveyContext {
  stateDir: string;
  hookDirs?: string[] | undefined;
  runtime: Runtime;
}

export interface Survey extends PlanOptions {
  stateDir: string;
  hookDirs: string[];
  snapshot: Snapshot;
  plans: TargetPlan[];
}

/** Plans as a run with these options would, or with `respectBackoff` as a timer's. Takes no lock, writes nothing. */
export async function survey(
  { stateDir, hookDirs = DEFAULT_HOOK_DIRS, runtime }: SurveyContext,
  { respectBackoff, ...run }: Pick<RunOptions, "targets" | "force" | "batch"> & { respectBackoff?: true },
): Promise<Survey> {
  const snapshot = await readSnapshot(stateDir);
  for (const warning of snapshot.warnings) runtime.report({ type: "warning", ...warning });
  const options = { respectBackoff, ...planOptions(snapshot, { batch: respectBackoff, ...run }), now: runtime.now() };
  return { ...options, stateDir, hookDirs, snapshot, plans: planTargets(snapshot, options) };
}
