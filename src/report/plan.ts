// What a run would do, in the terms that `plan` gives it.
import { abridge } from "../base/text.ts";
import type { TargetPlan } from "../plan/plan.ts";
import { staleCopies } from "../reconcile/install.ts";
import { awaitingRevocation } from "../store/revocation.ts";
import { targetJson } from "./json.ts";
import type { Action, PlanJson } from "./json-schemas.ts";
import type { Survey } from "./survey.ts";

export interface Step {
  action: Action;
  detail: string;
}

export function stepsOf(plan: TargetPlan, survey: Survey): Step[] {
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

export function revocations({ snapshot, now, whole }: Survey): string[] {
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
