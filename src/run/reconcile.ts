// A whole run: lock, read, plan, order in parallel, link, install, notify.
import { setMaxListeners } from "node:events";
import { settleAll } from "../base/concurrency.ts";
import { AcmakeError } from "../base/error.ts";
import { type Runtime, warn } from "../base/events.ts";
import { inquiries, isUrgedByCa } from "../plan/inquiries.ts";
import { type PlanOptions, planTarget, planTargets, type TargetPlan, type ValidPlan } from "../plan/plan.ts";
import { selectTargets } from "../plan/select.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import { awaitingRevocation } from "../store/revocation.ts";
import { type Snapshot, takeSnapshot } from "../store/snapshot.ts";
import { type Store, withStore } from "../store/store.ts";
import { announceFailures, recordFailure, reportObstacles } from "./failure.ts";
import { deploy, followChanges } from "./link.ts";
import { warnIfUnheard } from "./notify.ts";
import type { Online } from "./online.ts";
import { tidy } from "./recover.ts";
import { type Run, type RunOptions, startRun } from "./run.ts";

export interface ReconcileOptions extends RunOptions {
  stateDir: string;
  lockTimeout?: number | undefined;
}

export interface Outcome {
  /** How each target stands now, as `status` would show it. */
  targets: TargetPlan[];
  /** The links in live/ that moved. */
  changed: string[];
  /** Each was also reported as an event. With none, all that was asked holds. */
  errors: AcmakeError[];
  snapshot: Snapshot;
}

/** Throws only if it cannot begin, or is interrupted. */
export async function reconcile(options: ReconcileOptions, runtime: Runtime): Promise<Outcome> {
  // Not only after the wait for the lock.
  checkForce(options);
  return withStore(options, runtime, async (store) =>
    reconcileStore(store, await takeSnapshot(store), options, runtime),
  );
}

/** For a command that already holds the lock. */
export async function reconcileStore(
  store: Store,
  snapshot: Snapshot,
  options: RunOptions,
  runtime: Runtime,
): Promise<Outcome> {
  const scope = planOptions(snapshot, options);
  const run = startRun(store, snapshot, options, runtime);
  setMaxListeners(0, run.signal);
  let opening: Promise<Online> | undefined;
  const online = (): Promise<Online> => (opening ??= import("./online.ts").then(({ goOnline }) => goOnline(run)));

  try {
    await tidy(run, online);
    const marked = scope.only ? [] : awaitingRevocation(snapshot, run.now());
    if (marked.length > 0) await run.attempt(undefined, async () => (await online()).revokeMarked(marked));

    let plans = planTargets(snapshot, { ...scope, now: run.now() });
    reportObstacles(run, plans);
    await deploy(run, plans.filter(needsNoOrderFirst));

    await settleAll([renewDue(run, online, plans), heedAdvice(run, online, plans, scope)]);
    if (opening || run.changed.size > 0) {
      // One target's new certificate may be the best for another as well.
      plans = planTargets(snapshot, { now: run.now(), only: scope.only, patient: true });
      await deploy(run, plans);
      if (scope.only) await followChanges(run);
    }

    await run.notifier.deliver();
    warnIfUnheard(run);
    await announceFailures(run);
    run.signal.throwIfAborted();
    await recordRun(run, scope);
    return { targets: plans, changed: [...run.changed].sort(), errors: run.errors, snapshot };
  } finally {
    await run.notifier.close();
    await (await opening)?.close();
  }
}

/** How a run with these options plans. The `plan` command uses the same. */
export function planOptions(snapshot: Snapshot, options: RunOptions): Omit<PlanOptions, "now"> {
  const { targets = [], force, batch } = options;
  checkForce(options);
  return targets.length > 0 ? { only: selectTargets(snapshot, targets), force } : { patient: batch };
}

/** Renewing everything at once is never what was meant. */
function checkForce({ force, targets = [] }: RunOptions): void {
  if (!force || targets.length > 0) return;
  const hint = "acmake reconcile --force example.com";
  throw new AcmakeError("usage", "--force needs the targets to renew", { hint });
}

function needsNoOrderFirst(plan: TargetPlan): boolean {
  return plan.state !== "invalid" && (!plan.order || plan.placeholders.length > 0);
}

async function renewDue(run: Run, online: () => Promise<Online>, plans: TargetPlan[]): Promise<void> {
  const due = plans.filter((plan): plan is ValidPlan => plan.state !== "invalid" && plan.order !== undefined);
  if (due.length === 0) return;
  // A server that waited for its placeholder may be the one that answers the challenges.
  if (due.some(({ placeholders }) => placeholders.length > 0)) await run.notifier.deliver();
  run.report({ type: "queued", targets: due.map(({ file }) => file) });
  await settleAll(due.map(async (plan) => renew(run, await online(), plan)));
}

/** Asks the CAs about the certificates that are not due, and renews those that are due after all. */
async function heedAdvice(
  run: Run,
  online: () => Promise<Online>,
  plans: TargetPlan[],
  scope: Omit<PlanOptions, "now">,
): Promise<void> {
  const certificates = inquiries(plans, run.snapshot, run.now());
  if (certificates.length === 0) return;
  await run.attempt(undefined, async () => (await online()).consult(certificates));
  const only = new Set(plans.filter(({ state }) => state === "ok").map(({ file }) => file));
  await renewDue(run, online, planTargets(run.snapshot, { ...scope, only, now: run.now() }));
}

/** Gets one target its certificate and puts that live, without waiting for any other. */
async function renew(run: Run, online: Online, plan: ValidPlan): Promise<void> {
  const { file, claim, covering } = plan;
  const inherited = run.store.ledgers.orders.get(file)?.edit ?? claim.target.edit;
  if (isUrgedByCa(plan, run.snapshot, run.now())) run.report({ type: "notice", subject: file, message: plan.reason });
  let certificate: StoredCertificate | undefined;
  let next: ValidPlan;
  try {
    // A disk that could not keep the certificate shows here, before the CA is troubled.
    await run.store.save("orders");
    certificate = await online.obtain(plan);
    if (!certificate) return run.report({ type: "done", target: file });
    run.report({ type: "issued", target: file, names: certificate.names, notAfter: certificate.notAfter });
    next = planTarget(claim, [...covering, certificate], run.snapshot, { now: run.now() });
  } catch (error) {
    return recordFailure(run, plan, error);
  }
  await deploy(run, [next]);
  await run.attempt(file, () => run.store.forget("failures", [file]));
  run.notifier.deliverSoon();
  await run.attempt(file, () => online.consultOnNew(certificate));
  // That was an order from before the target was edited, and it may not be what is wanted now.
  if (next.order && inherited !== claim.target.edit) await renew(run, online, next);
}

/** A run over some targets says nothing about whether the timer works, so it updates only the clock's offset. */
async function recordRun({ store, errors, now, report }: Run, { only }: Pick<PlanOptions, "only">): Promise<void> {
  const last = store.ledgers.runs.get("last");
  if (only && !last) return;
  if (!only)
    store.ledgers.runs.set("last", { at: now(), ok: errors.length === 0, clockOffset: last?.clockOffset ?? 0 });
  await store.save("runs").catch((error) => warn(report, error));
}
