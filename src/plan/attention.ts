// What a target's plan has for the list of things that need attention, and what a list can be trusted to cover.
import type { AttentionItem } from "../base/attention.ts";
import { formatDuration } from "../base/time.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { renewalSpan } from "./due.ts";
import type { PlanOptions, TargetPlan, ValidPlan } from "./plan.ts";
import { fatalGap, oftenEnough } from "./schedule.ts";

type Finding = Omit<AttentionItem, "kind" | "subject" | "target">;

/**
 * A target that is in need, which is only a warning until an attempt has failed; a certificate that the CA has revoked
 * or wants replaced; or one that cannot last from run to run.
 */
export function renewalAttention(plan: TargetPlan): AttentionItem | undefined {
  const finding =
    plan.state === "invalid"
      ? plan.urgency && unmet(plan.reason, `correct the file, then run: acmake reconcile ${plan.file}`)
      : (failed(plan) ?? urgent(plan) ?? outlasted(plan) ?? inNeed(plan));
  return (
    finding && { kind: "renewal", subject: plan.file, target: plan.file, urgent: plan.urgency && true, ...finding }
  );
}

function failed({ file, reason, failure, limit, retryAt, caAsked }: ValidPlan): Finding | undefined {
  const cause = (limit ?? failure)?.error;
  if (!cause) return undefined;
  const { code, message, hint } = cause;
  if (!retryAt) return { severity: "error", code, message: `${reason}; the last attempt failed: ${message}`, hint };
  const retry = `to try now: acmake reconcile ${caAsked ? "--force " : ""}${file}`;
  return { severity: "error", code, message: reason, hint: hint ? `${hint}; ${retry}` : retry, retryAt };
}

function urgent({ file, reason, urgency, order, relink, certificate, served, due }: ValidPlan): Finding | undefined {
  if (!urgency) return undefined;
  if (order || (relink.length > 0 && served && served !== certificate)) {
    return unmet(reason, `run: acmake reconcile ${file}`);
  }
  return { ...unmet(reason, `to replace it now: acmake reconcile --force ${file}`), retryAt: due?.at };
}

function outlasted({ state, reason, claim, certificate, schedule }: ValidPlan): Finding | undefined {
  if (!certificate || !schedule) return undefined;
  const lifetime = certificate.notAfter - certificate.notBefore;
  const gap = fatalGap(schedule, lifetime);
  if (!gap) return undefined;
  const apart = formatDuration(gap.length);
  const cause = gap.job ? `${gap.job.file} waits up to ${apart} between runs` : `runs have been ${apart} apart`;
  const lapse = `its certificates expire between runs: they last ${formatDuration(lifetime)}, and ${cause}`;
  const often = oftenEnough(renewalSpan(certificate, claim.target.margin));
  const hint = `have acmake reconcile --batch run ${often}, or use acmake daemon`;
  return unmet(state === "expired" ? `${reason}; ${lapse}` : lapse, hint);
}

function inNeed({ file, state, reason, order, due }: ValidPlan): Finding | undefined {
  if (state === "ok" || state === "shadowed") return undefined;
  if (order) return { ...unmet(reason, undefined), severity: "warning" };
  // By the CA's clock it was good when it came, and so it may well be still.
  if (due?.cameExpired) return { ...unmet(reason, "keep the clock right with NTP"), severity: "warning" };
  return { ...unmet(reason, `to replace it now: acmake reconcile --force ${file}`), retryAt: due?.at };
}

function unmet(message: string, hint: string | undefined): Finding {
  return { severity: "error", code: "unmet", message, hint };
}

/** Whether a survey's list would have an item if its trouble had lasted. Only then does its absence mean an end. */
export function coverage({
  only,
  snapshot,
}: Pick<PlanOptions, "only"> & { snapshot: Snapshot }): (item: Pick<AttentionItem, "kind" | "target">) => boolean {
  const invalid = new Set(snapshot.invalid.map(({ file }) => file));
  return ({ kind, target }) => {
    // While a target's file or conf/target does not read, nothing else is known about it.
    if (target) return (only?.has(target) ?? true) && !invalid.has(target);
    if (!only || kind === "settings" || kind === "alerts") return true;
    return kind === "hooks" && snapshot.ledgers.notifications.size === 0;
  };
}
