import type { AcmakeError } from "../base/error.ts";
import { dueForAriCheck } from "../plan/ari.ts";
import { findObstacles } from "../run/obstacles.ts";
import type { Survey } from "../run/survey.ts";
import { awaitingRevocation } from "../store/certificates.ts";
import { errorJson, targetJson } from "./json.ts";
import type { PlanJson } from "./json-schemas.ts";
import { predictSteps, type Step } from "./steps.ts";

/** All that a run would do. */
export interface Forecast extends Survey, Pick<PlanJson, "uncollected" | "revocations" | "notificationsOwed"> {
  steps: Map<string, Step[]>;
  /** How many certificates it would ask their CA about. */
  ariChecks: number;
  errors: AcmakeError[];
}

export function forecast(survey: Survey): Forecast {
  const { snapshot, now, only } = survey;
  const { plans, steps } = predictSteps(survey);
  return {
    ...survey,
    plans,
    steps,
    ariChecks: dueForAriCheck(plans, snapshot, now).length,
    uncollected: [...snapshot.uncollected.keys()],
    revocations: only ? [] : awaitingRevocation(snapshot, now).map(({ id }) => id),
    notificationsOwed: [...snapshot.ledgers.notifications.keys()].sort(),
    errors: findObstacles({ ...survey, plans }),
  };
}

export function planJson(forecast: Forecast): PlanJson {
  const { plans, snapshot, steps, uncollected, revocations, notificationsOwed, errors } = forecast;
  const targets = plans.map((plan) => ({
    ...targetJson(plan, snapshot),
    actions: steps.get(plan.file)?.map(({ action }) => action) ?? [],
  }));
  return { targets, uncollected, revocations, notificationsOwed, errors: errors.map(errorJson) };
}
