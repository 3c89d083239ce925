// Telling of targets that go without a certificate.
import { groupBy, unique } from "../base/collections.ts";
import { AcmakeError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { abridge, printable } from "../base/text.ts";
import { formatTime } from "../base/time.ts";
import { type Limit, limitKey } from "../plan/limits.ts";
import type { DuePlan, TargetPlan, ValidPlan } from "../plan/plan.ts";
import type { HeldBack, Run } from "./run.ts";

/** Reports what this run cannot put right: files that do not read, and targets that must wait. */
export function reportObstacles(run: Run, plans: TargetPlan[]): void {
  const { snapshot, store, report, failed } = run;
  for (const warning of snapshot.warnings) report({ type: "warning", ...warning });
  for (const error of store.problems) report({ type: "error", error });
  const { defaults } = snapshot;
  if (defaults instanceof AcmakeError) {
    const details = [...defaults.details, "nothing is ordered until this is corrected"];
    report({ type: "error", error: defaults.with({ details }) });
  }
  for (const plan of plans) {
    if (plan.state === "invalid") {
      failed.set(plan.file, plan.error);
      if (plan.error !== defaults) report({ type: "error", error: plan.error });
    } else if (plan.state === "expired" && !plan.order) {
      report({ type: "warning", subject: plan.file, message: plan.reason, hint: "keep the clock right with NTP" });
    }
  }
  reportWaiting(run, plans);
}

export function reportWaiting(run: Run, plans: TargetPlan[]): void {
  for (const plan of plans) {
    if (plan.state === "invalid" || !plan.retryAt) continue;
    const { limit, failure, retryAt } = plan;
    const cause = (limit ?? failure)?.error;
    if (cause) reportOrHold(run, { error: stillWaiting(plan, cause, retryAt), words: cause.message, limit });
  }
}

function stillWaiting(
  plan: ValidPlan,
  last: Pick<AcmakeError, "code" | "message"> & { hint?: string },
  retryAt: number,
): AcmakeError {
  const insisted =
    plan.limit !== undefined ||
    plan.claim.target.issuers.every(({ provider }) => (plan.failure?.retryAfter[provider] ?? 0) >= retryAt);
  const command = `acmake reconcile ${insisted ? "--force " : ""}${plan.file}`;
  return new AcmakeError(last.code, `waiting until ${formatTime(retryAt)}${insisted ? ", as the CA asked" : ""}`, {
    subject: plan.file,
    details: [plan.limit ? last.message : `the last attempt failed: ${last.message}`],
    hint: `${last.hint ? `${last.hint}; ` : ""}to try now: ${command}`,
    retryAt,
  });
}

export function reportFailure(run: Run, file: string, error: AcmakeError, limit: Limit | undefined): void {
  run.failed.set(file, error);
  reportOrHold(run, { error, words: error.message, limit });
}

/** The targets that a CA's limit holds back share one error, which comes when all of them are known. */
function reportOrHold({ heldBack, report }: Run, entry: HeldBack): void {
  if (entry.error.code === "rate-limited") heldBack.push(entry);
  else report({ type: "error", error: entry.error });
}

/** A run that knows of a limit from before says, once, why it turns to other CAs. */
export function reportDiversions({ report }: Run, plans: DuePlan[]): void {
  for (const [limit, diverted] of groupBy(plans, ({ order }) => order.divertedBy)) {
    if (!limit) continue;
    const fallbacks = unique(diverted.flatMap(({ order }) => order.issuers[0]?.provider ?? []));
    const subject = abridge(diverted.map(({ file }) => file));
    report({ type: "warning", subject, message: `${limit.error.message}; trying ${fallbacks.join(", ")}` });
  }
}

export function reportLimits({ heldBack, report }: Run): void {
  // A refusal for which no limit is stored belongs with those that came in the same words.
  const limits = new Map(heldBack.flatMap(({ limit }) => (limit ? [[limit.error.message, limit] as const] : [])));
  const groups = groupBy(heldBack, ({ words, limit = limits.get(words) }) => (limit ? limitKey(limit) : words));
  for (const [first, ...others] of groups.values()) {
    if (!first) continue;
    const files = [first, ...others].flatMap(({ error }) => error.subject ?? []).sort();
    const all = others.length > 0 ? [`this holds back ${files.length} targets: ${abridge(files)}`] : [];
    report({ type: "error", error: first.error.with({ details: [...first.error.details, ...all] }) });
  }
}

/** The `renewal-failed` event. How a hook ends on it never fails a run, as older hooks do not know it. */
export async function announceFailures({ failed, hooks, signal, report }: Run): Promise<void> {
  if (failed.size === 0) return;
  const stdin = [...failed].map(([file, { message }]) => `${printable(file)}\t${printable(message)}\n`).join("");
  for (const hook of hooks.hooks) {
    if (signal.aborted) return;
    await hooks.run(hook, { args: ["renewal-failed"], stdin, signal }).catch((error) => warn(report, error));
  }
}
