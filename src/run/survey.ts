import { DEFAULT_HOOK_DIRS } from "../base/defaults.ts";
import { AcmakeError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { selectTargets } from "../plan/claims.ts";
import { type PlanOptions, planTargets, type TargetPlan } from "../plan/plan.ts";
import { readSnapshot, type Snapshot } from "../store/snapshot.ts";
import type { RunOptions } from "./run.ts";
import { withSchedule } from "./schedule.ts";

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
  /** The targets whose `install` copies a run has just found current, and need not be read again. */
  installed?: ReadonlySet<string> | undefined;
}

/** Plans as a run with these options would, or with `respectBackoff` as a timer's. Takes no lock, writes nothing. */
export async function survey(
  { stateDir, hookDirs = DEFAULT_HOOK_DIRS, runtime }: SurveyContext,
  { respectBackoff, ...run }: Pick<RunOptions, "targets" | "force" | "batch"> & { respectBackoff?: true },
): Promise<Survey> {
  const snapshot = withSchedule(await readSnapshot(stateDir), stateDir, runtime.now());
  for (const warning of snapshot.warnings) runtime.report({ type: "warning", ...warning });
  const options = { respectBackoff, ...planOptions(snapshot, { batch: respectBackoff, ...run }), now: runtime.now() };
  return { ...options, stateDir, hookDirs, snapshot, plans: planTargets(snapshot, options) };
}

/** How a run with these options plans. */
export function planOptions(snapshot: Snapshot, options: RunOptions): Omit<PlanOptions, "now"> {
  const { targets = [], force, batch } = options;
  checkForce(options);
  return targets.length > 0 ? { only: selectTargets(snapshot, targets), force } : { respectBackoff: batch };
}

/** Renewing everything at once is never what was meant. */
export function checkForce({ force, targets = [] }: RunOptions): void {
  if (!force || targets.length > 0) return;
  const hint = "acmake reconcile --force example.com";
  throw new AcmakeError("usage", "--force needs the targets to renew", { hint });
}
