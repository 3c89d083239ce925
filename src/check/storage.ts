// Checks that a run could lock the state directory, keep a certificate in it, and install the copies.
import { resolve } from "node:path";
import { type AcmakeError, asError, errno } from "../base/error.ts";
import { nearestExisting } from "../base/read.ts";
import { isRoot } from "../base/users.ts";
import type { ValidPlan } from "../plan/plan.ts";
import { foreseeCopies } from "../run/install.ts";
import { checkLocking } from "../store/lock.ts";
import { readPermissions } from "../store/permissions.ts";
import { checkVolume } from "../store/volume.ts";
import { makesKeys } from "../target/target.ts";
import { type Finding, finding } from "./finding.ts";

export async function checkStorage(stateDir: string, plans: ValidPlan[], signal: AbortSignal): Promise<Finding[]> {
  const root = resolve(stateDir);
  const errors = [...(await volumeErrors(root, plans, signal)), ...plans.flatMap((plan) => foreseeCopies(root, plan))];
  // Whoever renews may be another user.
  return errors.map((error) =>
    finding("target", errno(error.cause) === "EACCES" && !isRoot() ? "warning" : "failed", error),
  );
}

async function volumeErrors(root: string, plans: ValidPlan[], signal: AbortSignal): Promise<AcmakeError[]> {
  try {
    await checkLocking(nearestExisting(root), signal);
    checkVolume(
      root,
      readPermissions(root),
      plans.some(({ claim }) => makesKeys(claim.target)),
    );
    return [];
  } catch (thrown) {
    signal.throwIfAborted();
    return [asError(thrown, root)];
  }
}
