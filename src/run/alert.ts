// The last step: prints what needs attention, so that the exit status follows that list, and sends the alerts.
// The only writer of errors.json.

import { isFailedWay } from "../alert/attention.ts";
import type { AttentionItem } from "../base/attention.ts";
import { AcmakeError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { isDue } from "../plan/plan.ts";
import { findSymptoms, type RunErrors, type Symptom, withCauses } from "./attention.ts";
import { announceFailures, reportLimits, reportOrHold } from "./failures.ts";
import type { Run } from "./run.ts";
import { sendAlerts } from "./send-alerts.ts";
import type { Survey } from "./survey.ts";

export async function alert(run: Run, survey: Survey): Promise<AttentionItem[]> {
  // A target that fell due while the run was busy has nothing wrong with it: the next run renews it.
  const untried = survey.plans.filter((plan) => isDue(plan) && !run.failed.has(plan.file));
  const files = new Set(untried.map(({ file }) => file));
  const symptoms = findSymptoms(survey).filter(
    ({ kind, severity, subject }) => !(kind === "renewal" && severity === "warning" && files.has(subject)),
  );

  const errors = sortErrors(run, symptoms, survey);
  await recordErrors(run, errors, survey).catch((error) => warn(run.report, error));
  // A way that failed last time is about to be tried again.
  const settled = symptoms.filter((item) => !isFailedWay(item));
  reportRest(run, settled, errors, survey);
  const attention = await sendAlerts(run, survey, withCauses(symptoms, errors, survey));
  for (const { subject, message, details, hint } of attention.filter(isFailedWay)) {
    run.report({ type: "warning", subject, message, details, hint });
  }
  await announceFailures(run, survey.plans);
  return attention;
}

/** Keeps the errors that say why something is on the list, and those that the list would otherwise lack. */
function sortErrors(run: Run, symptoms: Symptom[], { stateDir }: Survey): RunErrors {
  const causes = new Set(symptoms.flatMap(({ causedAt = [] }) => causedAt));
  const listed = new Set(
    symptoms.flatMap(({ severity, subject, target = subject }) => (severity === "error" ? [subject, target] : [])),
  );
  const kept = [...run.errors, ...run.failed.values()].flatMap(
    ({ subject = stateDir, code, message, details, hint }) =>
      causes.has(subject) || !listed.has(subject)
        ? [[subject, { code, message, details, hint, alone: !causes.has(subject) }] as const]
        : [],
  );
  // The first error about a subject is the likeliest cause of the rest.
  return new Map(kept.reverse());
}

/** A run over some targets only adds causes: what else fails in it was asked for by someone who is watching. */
async function recordErrors({ store }: Run, errors: RunErrors, { only }: Survey): Promise<void> {
  const over = only ? [] : [...store.ledgers.errors.keys()].filter((subject) => !errors.has(subject));
  // Details may be a hook's output, and anyone can read the ledger.
  const entries = [...errors].flatMap(([subject, { details: _, ...entry }]) =>
    only && entry.alone ? [] : [[subject, entry] as const],
  );
  await store.change("errors", [...over.map((subject) => [subject, undefined] as const), ...entries]);
}

/** Reports the items that no step of this run has. */
function reportRest(run: Run, symptoms: Symptom[], errors: RunErrors, { plans }: Survey): void {
  const planOf = new Map(plans.map((plan) => [plan.file, plan]));
  for (const symptom of symptoms) {
    const { kind, severity, code, target = "", causedAt = [], urgent } = symptom;
    const { subject, message, details, hint, retryAt } = symptom;
    const attempted = (kind === "renewal" || kind === "settings") && run.failed.has(target);
    // No step's error says that a certificate is revoked.
    if (!urgent && (attempted || causedAt.some((each) => errors.has(each)))) continue;
    if (severity === "warning") {
      run.report({ type: "warning", subject, message, details, hint });
      continue;
    }
    const plan = planOf.get(target);
    const { limit, failure } = plan?.state === "waiting" && !urgent ? plan : {};
    const error = new AcmakeError(code, message, { subject, details, hint, retryAt });
    reportOrHold(run, { error, words: (limit ?? failure)?.error.message ?? message, limit });
  }
  reportLimits(run);
}
