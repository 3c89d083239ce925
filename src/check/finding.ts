import type { Message } from "../base/events.ts";

export const CHECKS = [
  "target",
  "route",
  "caa",
  "ca",
  "clock",
  "hooks",
  "server",
  "alerts",
  "timer",
  "rehearsal",
] as const;
export const FINDING_STATUSES = ["ok", "warning", "failed"] as const;

/** One thing that `check` looked at, and what it saw. */
export interface Finding {
  check: (typeof CHECKS)[number];
  /** A warning is something that may be wrong, or that could not be looked at. */
  status: (typeof FINDING_STATUSES)[number];
  subject?: string | undefined;
  message: string;
  details: string[];
  hint?: string | undefined;
  /** For one about a CA, whose subject does not tell: the targets that order there. */
  concerns?: string[];
}

export function finding(check: Finding["check"], status: Finding["status"], about: Message): Finding {
  const { subject, message, details = [], hint } = about;
  return { check, status, subject, message, details, hint };
}

/** A fallback CA that cannot be used is only a warning, because the first CA may still issue. */
export function softenForFallback(verdict: Finding, issuerIndex: number): Finding {
  return issuerIndex > 0 && verdict.status === "failed" ? { ...verdict, status: "warning" } : verdict;
}
