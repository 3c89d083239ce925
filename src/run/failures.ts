// Telling of targets that go without a certificate.
import { groupBy, unique } from "../base/collections.ts";
import type { AcmakeError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { abridge, printable } from "../base/text.ts";
import { type Limit, limitKey } from "../plan/limits.ts";
import type { DuePlan, TargetPlan } from "../plan/plan.ts";
import type { HeldBack, Run } from "./run.ts";

export function reportFailure(run: Run, file: string, error: AcmakeError, limit: Limit | undefined): void {
  run.failed.set(file, error);
  reportOrHold(run, { error, words: error.message, limit });
}

/** The targets that a CA's limit holds back share one error, which comes when all of them are known. */
export function reportOrHold({ heldBack, report }: Run, entry: HeldBack): void {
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
export async function announceFailures({ failed, hooks, signal, report }: Run, plans: TargetPlan[]): Promise<void> {
  const invalid = plans.flatMap((plan) => (plan.state === "invalid" ? [[plan.file, plan.error] as const] : []));
  if (invalid.length + failed.size === 0) return;
  const stdin = [...invalid, ...failed]
    .map(([file, { message }]) => `${printable(file)}\t${printable(message)}\n`)
    .join("");
  for (const hook of hooks.hooks) {
    if (signal.aborted) return;
    await hooks.run(hook, { args: ["renewal-failed"], stdin, signal }).catch((error) => warn(report, error));
  }
}
