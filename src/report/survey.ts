import { AcmakeError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { type PlanOptions, planTargets, type TargetPlan } from "../plan/plan.ts";
import { selectTargets } from "../plan/select.ts";
import { readSnapshot, type Snapshot } from "../store/snapshot.ts";

export interface Survey {
  stateDir: string;
  now: number;
  snapshot: Snapshot;
  plans: TargetPlan[];
  /** No targets were named, so these are all of them. */
  whole: boolean;
  /** The links of these targets whose change some hook has still to take. */
  owed: string[];
  /** What is wrong with the target files, each fault once. */
  faults: AcmakeError[];
}

/** Plans for the targets that `words` name, or else for all. Takes no lock and writes nothing. */
export async function survey(
  { stateDir, runtime }: { stateDir: string; runtime: Runtime },
  words: string[],
  options: Pick<PlanOptions, "force" | "patient">,
): Promise<Survey> {
  const snapshot = await readSnapshot(stateDir);
  for (const warning of snapshot.warnings) runtime.report({ type: "warning", ...warning });
  const now = runtime.now();
  const only = words.length > 0 ? selectTargets(snapshot, words) : undefined;
  const plans = planTargets(snapshot, { ...options, now, only });

  const links = new Set(plans.flatMap((plan) => (plan.state === "invalid" ? [] : plan.claim.links)));
  const owed = [...snapshot.memory.notifications.keys()].filter((link) => !only || links.has(link)).sort();
  const faults =
    snapshot.defaults instanceof AcmakeError
      ? [snapshot.defaults]
      : plans.flatMap((plan) => (plan.state === "invalid" ? [plan.error] : []));
  return { stateDir, now, snapshot, plans, whole: !only, owed, faults };
}
