// The errors that a run would meet on this machine, whatever the CA says.
import { AcmakeError, asError, errno } from "../base/error.ts";
import { findHooks } from "../hooks/find.ts";
import type { TargetPlan } from "../plan/plan.ts";
import { staleCopies } from "../reconcile/install.ts";
import type { Survey } from "../report/survey.ts";
import { checkReplaceable } from "../store/live.ts";
import { readPermissions } from "../store/permissions.ts";

export function findObstacles(survey: Survey): AcmakeError[] {
  const { snapshot, plans, hookDirs } = survey;
  return [
    ...settingsObstacles(survey),
    ...plans.flatMap((plan) => targetObstacles(plan, survey)).filter((error) => error !== snapshot.defaults),
    ...findHooks(hookDirs).problems,
  ];
}

export function settingsObstacles({ snapshot: { defaults }, stateDir }: Survey): AcmakeError[] {
  const { error } = readPermissions(stateDir);
  return [...(defaults instanceof AcmakeError ? [defaults] : []), ...(error && isCertain(error) ? [error] : [])];
}

export function targetObstacles(plan: TargetPlan, { snapshot, stateDir }: Survey): AcmakeError[] {
  if (plan.state === "invalid") return [plan.error];
  const blocked = plan.claim.links.flatMap((link) => linkObstacle(link, { snapshot, stateDir }) ?? []);
  return [...blocked, ...staleCopies(snapshot, stateDir, plan.claim).errors].filter(isCertain);
}

export function linkObstacle(
  link: string,
  { snapshot, stateDir }: Pick<Survey, "snapshot" | "stateDir">,
): AcmakeError | undefined {
  try {
    if (snapshot.live.get(link) === "") checkReplaceable(stateDir, link);
    return undefined;
  } catch (error) {
    return asError(error);
  }
}

/** Someone who may not read a file, such as a key or its copy, has to take it on trust. */
function isCertain({ cause }: AcmakeError): boolean {
  return errno(cause) !== "EACCES";
}
