import { abridge, count } from "../../base/text.ts";
import type { State } from "../../plan/plan.ts";
import { revocations, stepsOf } from "../../report/plan.ts";
import type { Survey } from "../../report/survey.ts";
import type { Output, Style } from "../output.ts";
import { hanging, STATE_STYLES } from "./state.ts";

const IDLE: Partial<Record<State, string>> = { invalid: "invalid", waiting: "wait", shadowed: "skip" };
const MARGIN = 9;

export function showPlan(out: Output, survey: Survey): void {
  const entry = (verb: string, style: Style, text: string, details: string[] = []): void => {
    hanging(out, { text: `${verb} `.padEnd(MARGIN), style }, text);
    for (const detail of details) hanging(out, " ".repeat(MARGIN), detail);
  };
  let changes = 0;
  for (const plan of survey.plans) {
    const steps = stepsOf(plan, survey);
    const action = steps.at(-1)?.action;
    const details = [...steps.map(({ detail }) => detail), ...(plan.state === "invalid" ? [] : plan.notes)];
    const style = action ? "yellow" : STATE_STYLES[plan.state];
    entry(action ?? IDLE[plan.state] ?? "keep", style, `${plan.file}: ${plan.reason}`, details);
    if (action) changes++;
  }
  const revoked = revocations(survey);
  for (const id of revoked) entry("revoke", "yellow", `certs/${id}: it is marked to be revoked`);
  if (survey.owed.length > 0) entry("notify", "yellow", `hooks are still owed the change of ${abridge(survey.owed)}`);

  if (survey.plans.length > 0) out.line();
  if (changes + revoked.length + survey.owed.length === 0) out.line("Nothing would change.");
  else out.line(`${changes} of ${count(survey.plans.length, "target")} would change.`);
}
