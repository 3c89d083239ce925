// The errors that a run would meet on this machine, whatever the CA says.
import { join } from "node:path";
import { AcmakeError, asError, errno } from "../base/error.ts";
import { refuseDangling } from "../base/read.ts";
import { findHooks } from "../hooks/find.ts";
import { prepareRequest } from "../order/request.ts";
import type { TargetPlan, ValidPlan } from "../plan/plan.ts";
import { checkReplaceable, originalOf } from "../store/live.ts";
import { DIRECTORIES, readPermissions } from "../store/permissions.ts";
import { staleCopies } from "./install.ts";
import type { Survey } from "./survey.ts";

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
  const dangling = danglingObstacle(stateDir);
  const consequence = "nothing is ordered until this is corrected";
  return [
    ...(dangling ? [dangling] : []),
    ...(defaults instanceof AcmakeError ? [defaults.with({ details: [...defaults.details, consequence] })] : []),
    ...(error && isCertain(error) ? [error] : []),
  ];
}

/** Such a directory reads as an empty one, but stops a run. */
export function danglingObstacle(stateDir: string): AcmakeError | undefined {
  return thrownBy(() => {
    for (const directory of [".acmake", ...DIRECTORIES]) refuseDangling(join(stateDir, directory));
  }, stateDir);
}

/** Faults of the key matter only to an order, so they count only while one is due, or with `asIfDue`. */
export function targetObstacles(plan: TargetPlan, survey: Survey, asIfDue = false): AcmakeError[] {
  if (plan.state === "invalid") return [plan.error];
  const ordering = asIfDue ? plan.state !== "shadowed" : plan.order !== undefined;
  return [
    ordering ? keyObstacle(plan, survey) : undefined,
    ...plan.claim.links.map((link) => linkObstacle(link, survey)),
    ...copiesOf(plan, survey).errors.filter(isCertain),
  ].filter((error) => error !== undefined);
}

export function copiesOf(
  { file, claim }: ValidPlan,
  { snapshot, stateDir, installed }: Survey,
): ReturnType<typeof staleCopies> {
  return installed?.has(file) ? { stale: [], broken: [], errors: [] } : staleCopies(snapshot, stateDir, claim);
}

export function keyObstacle(plan: ValidPlan, { snapshot, stateDir }: Survey): AcmakeError | undefined {
  return thrownBy(() => prepareRequest({ store: { root: stateDir }, snapshot, report: () => {} }, plan), plan.file);
}

export function linkObstacle(link: string, { snapshot, stateDir }: Survey): AcmakeError | undefined {
  const error = snapshot.live.get(link) === "" ? thrownBy(() => checkReplaceable(stateDir, link)) : undefined;
  const original = error && originalOf(stateDir, `live/${link}`, snapshot.certificates);
  return original ? error.with({ hint: "it is a copy of one in certs/, so acmake reconcile links it again" }) : error;
}

function thrownBy(step: () => unknown, subject?: string): AcmakeError | undefined {
  try {
    step();
    return undefined;
  } catch (thrown) {
    const error = asError(thrown, subject);
    return isCertain(error) ? error : undefined;
  }
}

/** That this user may not read a key or its copy does not mean that a run, usually by root, will fail. */
function isCertain({ cause }: AcmakeError): boolean {
  return errno(cause) !== "EACCES";
}
