import type { ErrorCode } from "./error.ts";
import type { Message } from "./events.ts";

/** Kinds appear in JSON, metrics and alerts, so none ever changes its meaning. docs/monitoring.md explains each. */
export const ATTENTION_KINDS = [
  "settings",
  "renewal",
  "route",
  "files",
  "hooks",
  "server",
  "revocation",
  "alerts",
  "run",
] as const;

export const SEVERITIES = ["error", "warning"] as const;

/** One thing that needs attention. run/attention.ts makes the list of them. */
export interface AttentionItem extends Message {
  kind: (typeof ATTENTION_KINDS)[number];
  /** An error makes a run exit 1. */
  severity: (typeof SEVERITIES)[number];
  code: ErrorCode;
  subject: string;
  /** The file of the target that it concerns, if it concerns one. */
  target?: string | undefined;
  /** Tells it from others of its kind about the same thing, as a server's address does. */
  part?: string | undefined;
  /** The target's certificate is revoked, or its CA wants it replaced now. That is news, whatever was wrong before. */
  urgent?: boolean | undefined;
  /** When the next attempt may be made. */
  retryAt?: number | undefined;
}

/** The same for as long as the trouble lasts, although its words may change. */
export function attentionKey({ kind, subject, target, part }: AttentionItem): string {
  const withoutLine = subject.replace(/:\d+$/, "");
  return [kind, target ?? withoutLine, part].filter(Boolean).join(" ");
}
