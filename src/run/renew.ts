// The step that orders: each target that is due gets its certificate and goes live, without waiting for any other.
import { settleAll } from "../base/concurrency.ts";
import { asError } from "../base/error.ts";
import { formatTime } from "../base/time.ts";
import { recordFailure, recordSuccess } from "../order/failures.ts";
import type { IssueResult } from "../order/issue.ts";
import type { Failure } from "../order/setback.ts";
import { dueForAriCheck, isUrgedByCa } from "../plan/ari.ts";
import { isEditedSince } from "../plan/backoff.ts";
import { recordedOrders } from "../plan/orders.ts";
import { type DuePlan, isDue, type PlanOptions, planTarget, planTargets, type TargetPlan } from "../plan/plan.ts";
import { makesKeys } from "../target/target.ts";
import { reportDiversions, reportFailure } from "./failures.ts";
import { deploy } from "./link.ts";
import type { Run } from "./run.ts";

export async function renewDue(run: Run, plans: TargetPlan[]): Promise<void> {
  const due = plans.filter(isDue);
  if (due.length === 0) return;
  // A server that waited for its placeholder may be the one that answers the challenges.
  if (due.some(({ placeholders }) => placeholders.length > 0)) await run.notifier.deliver();
  reportDiversions(run, due);
  run.report({ type: "queued", targets: due.map(({ file }) => file) });
  await settleAll(due.map((plan) => renew(run, plan)));
}

/** Asks the CAs about the certificates that are not due, and renews those that are due after all. */
export async function renewOnCaRequest(run: Run, plans: TargetPlan[], scope: Omit<PlanOptions, "now">): Promise<void> {
  const certificates = dueForAriCheck(plans, run.snapshot, run.now());
  if (certificates.length === 0) return;
  await run.tryStep(undefined, async () => (await run.online()).fetchRenewalInfo(certificates));
  const only = new Set(plans.filter(({ state }) => state === "ok").map(({ file }) => file));
  await renewDue(run, planTargets(run.snapshot, { ...scope, only, now: run.now() }));
}

async function renew(run: Run, plan: DuePlan, mayRepeat = true): Promise<void> {
  const { store, snapshot, now, report } = run;
  const { file, claim, covering } = plan;
  const { target } = claim;
  if (isUrgedByCa(plan, snapshot, now())) report({ type: "notice", subject: file, message: plan.reason });
  const hadOlderOrder = recordedOrders(store.ledgers, file).some((order) => isEditedSince(target, order));

  const result = await obtain(run, plan);
  if (result.status === "nothing") return report({ type: "done", target: file });
  if (result.status === "failed") return fail(run, plan, result);

  const { certificate } = result;
  report({ type: "issued", target: file, names: certificate.names, notAfter: certificate.notAfter });
  const next = planTarget(claim, [...covering, certificate], snapshot, { now: now() });
  await deploy(run, [next]);
  const provider = store.ledgers.origins.get(certificate.id)?.provider;
  await run.tryStep(file, () => recordSuccess({ store, target, now }, provider));
  run.notifier.deliverSoon();
  await run.tryStep(file, async () => (await run.online()).fetchFirstRenewalInfo(certificate));

  // An order from before the target was edited may not be what is wanted now.
  if (mayRepeat && hadOlderOrder && isDue(next)) await renew(run, next, false);
}

async function obtain(run: Run, plan: DuePlan): Promise<IssueResult> {
  try {
    // A disk that could not keep the certificate shows here, before the CA is troubled.
    await run.store.checkWritable(makesKeys(plan.claim.target));
    return await (await run.online()).issue(plan);
  } catch (thrown) {
    const error = asError(thrown);
    return { status: "failed", error, backOff: error.code !== "system" };
  }
}

async function fail(run: Run, { file, claim }: DuePlan, failure: Failure): Promise<void> {
  const { error: cause, backOff, limit, failedTypes } = failure;
  const { store, signal, now, report } = run;
  if (signal.aborted) return;
  const about = cause.subject && cause.subject !== file ? `${cause.subject}: ` : "";
  const waits = cause.retryAt ? [`the CA asks not to be tried again before ${formatTime(cause.retryAt)}`] : [];
  const error = cause.with({ subject: file, message: about + cause.message, details: [...cause.details, ...waits] });
  reportFailure(run, file, error, limit);
  report({ type: "failed", target: file });
  if (backOff) await run.tryStep(file, () => recordFailure({ store, target: claim.target, now }, error, failedTypes));
}
