import { count } from "../../base/text.ts";
import type { Checkup } from "../../check/check.ts";
import type { Finding } from "../../check/finding.ts";
import { isNewTarget, titleOf } from "../../check/new-target.ts";
import { withStatus } from "../../report/check.ts";
import type { Output, Style } from "../output.ts";
import { showMessage } from "./message.ts";

const STYLES: Record<Finding["status"], Style> = { ok: "green", warning: "yellow", failed: "red" };
const MARGIN = 11;

/** With more targets than this, those that pass would bury those that do not. */
const MOST_LISTED = 10;

/** Under `batch`, only what is wrong. */
export function showCheck(out: Output, checkup: Checkup, batch: boolean): void {
  const section = (heading: string, findings: Finding[]): void => {
    const shown = findings.filter(({ status }) => !batch || status !== "ok");
    if (shown.length === 0) return;
    out.line({ text: heading, style: "bold" });
    for (const { check, status, subject, ...rest } of shown) {
      const about = subject ?? (rest.message.toLowerCase().includes(check) ? undefined : check);
      const lead = { text: `  ${status}`.padEnd(MARGIN), style: STYLES[status] };
      showMessage(out, [lead], { ...rest, subject: about }, MARGIN, MARGIN);
    }
    out.line();
  };
  const { targets } = checkup;
  const listed = targets.filter(
    ({ plan, findings }) =>
      targets.length <= MOST_LISTED || isNewTarget(plan) || findings.some(({ status }) => status !== "ok"),
  );
  for (const { plan, findings } of listed) section(titleOf(plan), findings);
  if (listed.length < targets.length) {
    const heading = count(targets.length - listed.length, listed.length > 0 ? "other target" : "target");
    section(heading, [{ check: "target", status: "ok", message: "each target passed every check", details: [] }]);
  }
  section("This machine", checkup.findings);

  const total = (status: Finding["status"]): number => withStatus(checkup, status).length;
  if (batch && total("failed") + total("warning") === 0) return;
  out.line(`${total("ok")} passed, ${total("failed")} failed, ${count(total("warning"), "warning")}.`);
}
