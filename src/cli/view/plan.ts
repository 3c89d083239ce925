import { abridge, count } from "../../base/text.ts";
import type { State, TargetPlan } from "../../plan/plan.ts";
import { staleCopies } from "../../reconcile/install.ts";
import { awaitingRevocation } from "../../store/revocation.ts";
import { targetJson } from "../json.ts";
import type { Action, PlanJson } from "../json-schemas.ts";
import type { Output, Style } from "../output.ts";
import type { Survey } from "../survey.ts";
import { hanging, STATE_STYLES } from "./state.ts";

interface Step {
  action: Action;
  detail: string;
}

function stepsOf(plan: TargetPlan, survey: Survey): Step[] {
  if (plan.state === "invalid") return [];
  const { order, relink, placeholders, claim } = plan;
  const live = (links: string[]): string => abridge(links.map((link) => `live/${link}`));
  const steps: Step[] = [];
  if (placeholders.length > 0)
    steps.push({ action: "placeholder", detail: `${live(placeholders)} gets a placeholder` });
  if (relink.length > 0) steps.push({ action: "link", detail: `${live(relink)} moves to a stored certificate` });
  const copies = staleCopies(survey.snapshot, survey.stateDir, claim).stale.map(({ path }) => path);
  if (copies.length > 0) steps.push({ action: "install", detail: `writes ${abridge(copies)}` });
  if (order) {
    const providers = order.issuers.map(({ provider }) => provider).join(", else ");
    const detail = `${abridge(claim.target.requestNames)} from ${providers}`;
    steps.push({ action: order.collectOnly ? "collect" : "order", detail });
  }
  return steps;
}

function revocations({ snapshot, now, whole }: Survey): string[] {
  return whole ? awaitingRevocation(snapshot, now).map(({ id }) => id) : [];
}

export function planJson(survey: Survey): PlanJson {
  return {
    targets: survey.plans.map((plan) => ({
      ...targetJson(plan),
      actions: stepsOf(plan, survey).map(({ action }) => action),
    })),
    revocations: revocations(survey),
    notificationsOwed: survey.owed,
  };
}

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
