// What a target's plan has for the list of things that need attention.
import type { AttentionItem } from "../base/attention.ts";
import type { ValidPlan } from "./plan.ts";

/** A target that is in need. That is only a warning until an attempt has failed. */
export function renewalAttention(plan: ValidPlan): AttentionItem | undefined {
  const { file, state, reason, order, failure, limit, retryAt, caAsked } = plan;
  if (state === "ok" || state === "shadowed") return undefined;
  const about = { kind: "renewal", subject: file, target: file } as const;
  const cause = (limit ?? failure)?.error;
  if (!cause) {
    const hint = order ? undefined : "keep the clock right with NTP";
    return { ...about, severity: "warning", code: "unmet", message: reason, hint };
  }
  const { code, message, hint } = cause;
  if (!retryAt)
    return { ...about, severity: "error", code, message: `${reason}; the last attempt failed: ${message}`, hint };
  const retry = `to try now: acmake reconcile ${caAsked ? "--force " : ""}${file}`;
  return { ...about, severity: "error", code, message: reason, hint: hint ? `${hint}; ${retry}` : retry, retryAt };
}
