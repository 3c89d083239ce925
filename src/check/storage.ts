// Checks that a run could lock the state directory, and keep a certificate in it.
import { resolve } from "node:path";
import { asError, errno } from "../base/error.ts";
import { nearestExisting } from "../base/read.ts";
import { isRoot } from "../base/users.ts";
import type { ValidPlan } from "../plan/plan.ts";
import { checkLocking } from "../store/lock.ts";
import { readPermissions } from "../store/permissions.ts";
import { checkVolume } from "../store/volume.ts";
import { makesKeys } from "../target/target.ts";
import { type Finding, finding } from "./finding.ts";

export async function checkStorage(stateDir: string, plans: ValidPlan[], signal: AbortSignal): Promise<Finding[]> {
  const root = resolve(stateDir);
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
    const error = asError(thrown, root);
    // Whoever renews may be another user.
    return [finding("target", errno(error.cause) === "EACCES" && !isRoot() ? "warning" : "failed", error)];
  }
}
