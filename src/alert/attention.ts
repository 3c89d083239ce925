// What the alerts have for the list of things that need attention: faults in conf/alerts, and ways that have failed.
import type { AttentionItem } from "../base/attention.ts";
import type { AcmakeError } from "../base/error.ts";
import type { Survey } from "../run/survey.ts";
import { ALERTS_FILE, type Way } from "../store/alerts-reader.ts";

export function alertAttention({ snapshot: { alerts, ledgers } }: Survey): AttentionItem[] {
  if (!alerts) return [];
  const recorded = [...ledgers.alerts.values()].flatMap(({ item, endedAt }) =>
    item.kind === "alerts" && endedAt === undefined ? item : [],
  );
  const faults = alerts.faults.flatMap(({ denied, ...fault }): AttentionItem[] => {
    if (!denied) return [{ ...fault, kind: "alerts", severity: "error" }];
    // What this user may not read is taken to be as the last run found it.
    return recorded.filter(({ part, subject }) => !part && [ALERTS_FILE, subject].includes(fault.subject));
  });
  return [...faults, ...recorded.filter(({ part }) => alerts.named.some((way) => way === part))];
}

export function failedWay(way: Way, { code, message, details, hint }: AcmakeError): AttentionItem {
  return {
    kind: "alerts",
    severity: "warning",
    code,
    subject: ALERTS_FILE,
    part: way,
    message: `the last alert by ${way} could not be sent: ${message}`,
    details,
    hint: `${hint ? `${hint}; ` : ""}each run tries again, and acmake test-alert tries now`,
  };
}

export function isFailedWay({ kind, part }: AttentionItem): boolean {
  return kind === "alerts" && part !== undefined;
}

export function isFailureOf(way: Way, { kind, part }: AttentionItem): boolean {
  return kind === "alerts" && part === way;
}
