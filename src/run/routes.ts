// Routes that work by luck: the step that sees whether they are mended, and their items for the list.
import type { AttentionItem } from "../base/attention.ts";
import { abridge } from "../base/text.ts";
import { isPinnedToHooks } from "../challenge/hooks.ts";
import { acceptStandIn, retestCommand, risks, thenRun } from "../challenge/luck.ts";
import type { Retest } from "../order/retest.ts";
import { knownFaults, pruneRoutes, standIns } from "../order/routes.ts";
import type { TargetPlan, ValidPlan } from "../plan/plan.ts";
import type { RouteFault } from "../store/ledger-schemas.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { challengeFor, type Target } from "../target/target.ts";
import type { Run } from "./run.ts";
import type { Survey } from "./survey.ts";

export async function retestRoutes(run: Run, { snapshot, plans }: Survey): Promise<void> {
  await pruneRoutes(run.store, snapshot, plans);
  const retests = plans.flatMap((plan) => retestFor(run, plan) ?? []);
  if (retests.length > 0) await (await run.online()).retest(retests);
}

/** A target with no entry, such as one whose certificate an earlier release obtained, is looked into once. */
function retestFor({ snapshot, changed }: Run, plan: TargetPlan): Retest | undefined {
  if (plan.state === "invalid" || !hasCertificate(plan)) return undefined;
  const { target, links } = plan.claim;
  const suspects = snapshot.ledgers.routes.has(plan.file)
    ? knownFaults(snapshot, target).filter(({ seenBy }) => seenBy === "self-test")
    : standIns(plan, snapshot);
  // A run calls no hook for a target that it has left as it was.
  const withHooks = links.some((link) => changed.has(link));
  const testable = suspects.filter(
    ({ name }) => withHooks || !isPinnedToHooks({ challenge: challengeFor(target, name) }),
  );
  return testable.length > 0 ? { plan, standIns: testable, withHooks } : undefined;
}

export function routeAttention(plan: ValidPlan, snapshot: Snapshot): AttentionItem[] {
  if (!snapshot.ledgers.routes.has(plan.file) || !hasCertificate(plan)) return [];
  const { target } = plan.claim;
  const item = describeFaults(
    target,
    knownFaults(snapshot, target).filter(({ dormant }) => !dormant),
  );
  return item ? [item] : [];
}

/** One item for a target, with the cause for its first name: a hundred names mostly fail for one reason. */
export function describeFaults(target: Target, faults: RouteFault[]): AttentionItem | undefined {
  const [first] = faults;
  if (!first) return undefined;
  const { used, seenBy, causes, advice } = first;
  const byHook = faults.some((fault) => fault.byHook);
  const hint =
    seenBy === "ca"
      ? `${advice}; then set request.challenge.types to [http-01, ${used}], which ends this warning`
      : `${thenRun(advice, retestCommand(target, byHook))}; ${acceptStandIn(used)}`;
  return {
    kind: "route",
    severity: "warning",
    code: seenBy === "ca" ? "validation" : "challenge",
    subject: target.file,
    target: target.file,
    message: `http-01 does not work for ${abridge(faults.map(({ name }) => name))}; ${used} was used instead`,
    details: [...causes, ...risks(target, first.name, used)],
    hint,
  };
}

/** Until it has one, a target is on the list for that. */
function hasCertificate({ certificate, served }: ValidPlan): boolean {
  return certificate !== undefined || (served !== undefined && !served.placeholder);
}
