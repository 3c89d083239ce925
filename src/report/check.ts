import type { Checkup } from "../check/check.ts";
import type { Finding } from "../check/finding.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { targetJson } from "./json.ts";
import type { CheckJson } from "./json-schemas.ts";

export function withStatus({ targets, findings }: Checkup, wanted: Finding["status"]): Finding[] {
  return [...targets.flatMap((target) => target.findings), ...findings].filter(({ status }) => status === wanted);
}

export function checkJson(checkup: Checkup, snapshot: Snapshot): CheckJson {
  const json = (findings: Finding[]): CheckJson["findings"] =>
    findings.map((finding) => ({ ...finding, subject: finding.subject ?? null, hint: finding.hint ?? null }));
  return {
    ok: withStatus(checkup, "failed").length === 0,
    targets: checkup.targets.map(({ plan, findings }) => ({ ...targetJson(plan, snapshot), findings: json(findings) })),
    findings: json(checkup.findings),
  };
}
