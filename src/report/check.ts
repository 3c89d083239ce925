import { groupBy, unique } from "../base/collections.ts";
import { abridge, count } from "../base/text.ts";
import type { Checkup } from "../check/check.ts";
import type { Finding } from "../check/finding.ts";
import { isNewTarget } from "../check/new-target.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { targetJson } from "./json.ts";
import type { CheckJson } from "./json-schemas.ts";

export function withStatus({ targets, findings }: Checkup, wanted: Finding["status"]): Finding[] {
  return [...targets.flatMap((target) => target.findings), ...findings].filter(({ status }) => status === wanted);
}

/** "2 checks failed: a.test, https://ca.example/dir (for desired/a, desired/b)". Undefined if none did. */
export function describeFailures(checkup: Checkup): string | undefined {
  const failed = withStatus(checkup, "failed");
  const subjects = [...groupBy(failed, ({ subject, check }) => subject ?? check)].map(([subject, findings]) => {
    const targets = unique(findings.flatMap(({ concerns = [] }) => concerns));
    return targets.length > 0 ? `${subject} (for ${abridge(targets)})` : subject;
  });
  return failed.length > 0 ? `${count(failed.length, "check")} failed: ${abridge(subjects)}` : undefined;
}

export function checkJson(checkup: Checkup, snapshot: Snapshot): CheckJson {
  const json = (findings: Finding[]): CheckJson["findings"] =>
    findings.map(({ check, status, subject = null, message, details, hint = null }) => ({
      check,
      status,
      subject,
      message,
      details,
      hint,
    }));
  const proposed = checkup.targets.find(({ plan }) => isNewTarget(plan));
  const written = checkup.targets.filter((each) => each !== proposed);
  return {
    ok: withStatus(checkup, "failed").length === 0,
    targets: written.map(({ plan, findings }) => ({ ...targetJson(plan, snapshot), findings: json(findings) })),
    newTarget: proposed ? { names: proposed.plan.names, findings: json(proposed.findings) } : null,
    findings: json(checkup.findings),
  };
}
