import { abridge, count, shellWord } from "../../base/text.ts";
import type { State, TargetPlan } from "../../plan/plan.ts";
import type { Action } from "../../report/json-schemas.ts";
import type { Forecast } from "../../report/plan.ts";
import type { Step } from "../../report/steps.ts";
import type { Output, Style } from "../output.ts";
import { needsNothing, noTargets, STATE_STYLES } from "./state.ts";

const IDLE: Partial<Record<State, string>> = { invalid: "invalid", waiting: "wait", shadowed: "skip" };
const MARGIN = " ".repeat(9);

/** In order of precedence. */
const VERBS: Record<Action, string> = {
  order: "order",
  collect: "collect",
  link: "link",
  placeholder: "link",
  repair: "repair",
  install: "install",
};

export function showPlan(out: Output, forecast: Forecast): void {
  const { plans, steps, uncollected, revocations, notificationsOwed: owed, ariChecks } = forecast;
  const entry = (verb: string, style: Style, subject: string | undefined, text: string): void =>
    out.paragraph([{ text: verb.padEnd(MARGIN.length), style }], text, { subject });
  const stepsOf = ({ file }: TargetPlan): Step[] => steps.get(file) ?? [];
  const changing = plans.filter((plan) => stepsOf(plan).length > 0);
  // What matters most comes last, where it stays on the screen.
  const rank = (plan: TargetPlan): number => (stepsOf(plan).length > 0 ? 2 : Number(!needsNothing(plan)));

  for (const plan of plans.toSorted((a, b) => rank(a) - rank(b))) {
    const verb = verbFor(stepsOf(plan));
    entry(verb ?? idleWord(plan), verb ? "yellow" : STATE_STYLES[plan.state], plan.file, plan.reason);
    for (const { detail } of stepsOf(plan)) out.paragraph([MARGIN], detail);
    for (const note of plan.state === "invalid" ? [] : plan.notes) out.paragraph([MARGIN], note);
  }
  for (const id of uncollected)
    entry("collect", "yellow", `certs/${id}`, "acmetool ordered it, which may spare an order");
  for (const id of revocations) entry("revoke", "yellow", `certs/${id}`, "it is marked to be revoked");
  if (owed.length > 0) entry("notify", "yellow", undefined, `hooks are still owed the change of ${abridge(owed)}`);
  if (ariChecks > 0) {
    entry("ask", "dim", undefined, `the CA about ${count(ariChecks, "certificate")}; it may bring a renewal forward`);
  }

  const idle = changing.length + uncollected.length + revocations.length + owed.length === 0;
  if (plans.length > 0 || !idle) out.line();
  if (plans.length === 0) out.paragraph([], noTargets(forecast.stateDir));
  else if (idle) out.paragraph([], whyIdle(plans));
  else out.line(`${changing.length} of ${count(plans.length, "target")} would change.`);
}

/** That a run would do nothing does not mean that all is as the targets ask. */
function whyIdle(plans: TargetPlan[]): string {
  const unmet = plans.filter((plan) => !needsNothing(plan)).length;
  if (unmet > 0) return `Nothing would change, though ${count(unmet, "target is", "targets are")} not up to date.`;
  const later = plans.filter((plan) => plan.state === "ok" && plan.changesAtRenewal).map(({ file }) => file);
  if (later.length === 0) return "Nothing would change.";
  const which = later.length > 1 ? "TARGET" : shellWord(later.join());
  return `Nothing would change before the next renewal. To renew now: acmake reconcile --force ${which}`;
}

function verbFor(steps: Step[]): string | undefined {
  const actions = new Set<string>(steps.map(({ action }) => action));
  return Object.entries(VERBS).find(([action]) => actions.has(action))?.[1];
}

/** An order that is due and has no step is one that cannot be placed. */
function idleWord(plan: TargetPlan): string {
  return IDLE[plan.state] ?? (plan.state !== "invalid" && plan.order ? "fail" : "keep");
}
