import { count } from "../../base/text.ts";
import type { Checkup } from "../../check/check.ts";
import type { Finding } from "../../check/finding.ts";
import type { CheckJson } from "../../report/check-schema.ts";
import { targetJson } from "../../report/json.ts";
import type { Output, Style } from "../output.ts";
import { hanging } from "./state.ts";

const STYLES: Record<Finding["status"], Style> = { ok: "green", warning: "yellow", failed: "red" };
const MARGIN = 11;

export function withStatus({ targets, findings }: Checkup, wanted: Finding["status"]): Finding[] {
  return [...targets.flatMap((target) => target.findings), ...findings].filter(({ status }) => status === wanted);
}

export function checkJson(checkup: Checkup): CheckJson {
  const json = (findings: Finding[]): CheckJson["findings"] =>
    findings.map((finding) => ({ ...finding, subject: finding.subject ?? null, hint: finding.hint ?? null }));
  return {
    ok: withStatus(checkup, "failed").length === 0,
    targets: checkup.targets.map(({ plan, findings }) => ({ ...targetJson(plan), findings: json(findings) })),
    findings: json(checkup.findings),
  };
}

export function showCheck(out: Output, checkup: Checkup): void {
  const section = (heading: string, findings: Finding[]): void => {
    out.line({ text: heading, style: "bold" });
    for (const { check, status, subject, message, details, hint } of findings) {
      const about = subject ?? (message.toLowerCase().includes(check) ? undefined : check);
      hanging(
        out,
        { text: `  ${status}`.padEnd(MARGIN), style: STYLES[status] },
        about ? `${about}: ${message}` : message,
      );
      // Evidence may be indented, or be text to copy, so it is not wrapped.
      for (const detail of details) out.line(" ".repeat(MARGIN), detail);
      if (hint) hanging(out, " ".repeat(MARGIN), `hint: ${hint}`);
    }
    out.line();
  };
  for (const { plan, findings } of checkup.targets) section(plan.file, findings);
  section("This machine", checkup.findings);
  const [passed, warnings, failed] = (["ok", "warning", "failed"] as const).map(
    (each) => withStatus(checkup, each).length,
  );
  out.line(`${passed} passed, ${failed} failed, ${count(warnings ?? 0, "warning")}.`);
}
