// Telling of targets that go without a certificate, and remembering it for their back-off.
import { AcmakeError, asError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { printable } from "../base/text.ts";
import { DAY, formatTime } from "../base/time.ts";
import { retryAfterEnd } from "../plan/backoff.ts";
import type { TargetPlan, ValidPlan } from "../plan/plan.ts";
import type { Run } from "./run.ts";

/** Reports what this run cannot put right: files that do not read, and targets that must wait. */
export function reportObstacles({ snapshot, store, report, failed }: Run, plans: TargetPlan[]): void {
  for (const warning of snapshot.warnings) report({ type: "warning", ...warning });
  for (const error of store.problems) report({ type: "error", error });
  const { defaults } = snapshot;
  if (defaults instanceof AcmakeError) {
    const details = [...defaults.details, "nothing is ordered until this is corrected"];
    report({ type: "error", error: defaults.with({ details }) });
  }
  for (const plan of plans) {
    if (plan.state === "invalid") {
      failed.set(plan.file, plan.error);
      if (plan.error !== defaults) report({ type: "error", error: plan.error });
    } else if (plan.failure && plan.retryAt) {
      report({ type: "error", error: stillWaiting(plan, plan.failure.error, plan.retryAt) });
    } else if (plan.state === "expired" && !plan.order) {
      report({ type: "warning", subject: plan.file, message: plan.reason, hint: "keep the clock right with NTP" });
    }
  }
}

function stillWaiting(
  plan: ValidPlan,
  last: Pick<AcmakeError, "code" | "message"> & { hint?: string },
  retryAt: number,
): AcmakeError {
  const insisted = plan.claim.target.issuers.every(
    ({ provider }) => (plan.failure?.retryAfter[provider] ?? 0) >= retryAt,
  );
  const command = `acmake reconcile ${insisted ? "--force " : ""}${plan.file}`;
  return new AcmakeError(last.code, `waiting until ${formatTime(retryAt)}${insisted ? ", as the CA asked" : ""}`, {
    subject: plan.file,
    details: [`the last attempt failed: ${last.message}`],
    hint: `${last.hint ? `${last.hint}; ` : ""}to try now: ${command}`,
    retryAt,
  });
}

export async function recordFailure(run: Run, { file, claim, order }: ValidPlan, thrown: unknown): Promise<void> {
  const { store, report, signal } = run;
  if (signal.aborted) return;
  const cause = asError(thrown);
  const about = cause.subject && cause.subject !== file ? `${cause.subject}: ` : "";
  const waits = cause.retryAt ? [`the CA asks not to be tried again before ${formatTime(cause.retryAt)}`] : [];
  const error = cause.with({ subject: file, message: about + cause.message, details: [...cause.details, ...waits] });
  run.failed.set(file, error);
  report({ type: "error", error });
  report({ type: "failed", target: file });

  // A failing disk or unanswered terms cost the CA nothing, so once that is mended there is no reason to wait.
  if (error.code === "system" || (error.code === "terms" && !error.problem)) return;
  const { edit, issuers } = claim.target;
  const last = store.ledgers.failures.get(file);
  // A target may have been mended without an order, and what went wrong months ago is no reason to wait a day now.
  const inARow = last?.edit === edit && run.now() - last.at < 7 * DAY;
  // Only the CAs that were passed over keep their waits: one that has ended must not start again with this failure.
  const resting = issuers
    .filter((issuer) => !order?.issuers.includes(issuer))
    .map(({ provider }): [string, number] => [provider, retryAfterEnd(last, provider, run.now())]);
  store.ledgers.failures.set(file, {
    count: inARow ? last.count + 1 : 1,
    at: run.now(),
    edit,
    error: { code: error.code, message: error.message, hint: error.hint },
    retryAfter: { ...Object.fromEntries(resting), ...run.retryAfter.get(file) },
  });
  await run.attempt(file, () => store.save("failures"));
}

/** The `renewal-failed` event. How a hook ends on it never fails a run, as older hooks do not know it. */
export async function announceFailures({ failed, hooks, signal, report }: Run): Promise<void> {
  if (failed.size === 0) return;
  const stdin = [...failed].map(([file, { message }]) => `${printable(file)}\t${printable(message)}\n`).join("");
  for (const hook of hooks.hooks) {
    if (signal.aborted) return;
    await hooks.run(hook, { args: ["renewal-failed"], stdin, signal }).catch((error) => warn(report, error));
  }
}
