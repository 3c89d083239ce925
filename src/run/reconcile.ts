// A whole run: lock, read, plan, order in parallel, link, install, notify, verify, alert.

import { setMaxListeners } from "node:events";
import { existsSync } from "node:fs";
import type { AttentionItem } from "../base/attention.ts";
import { settleAll } from "../base/concurrency.ts";
import { exceededLimit } from "../base/confinement.ts";
import { DEFAULT_HOOK_DIRS } from "../base/defaults.ts";
import { AcmakeError, asError, refuseHidden } from "../base/error.ts";
import { type Runtime, warn } from "../base/events.ts";
import { isDue, planTargets, type TargetPlan } from "../plan/plan.ts";
import { awaitingRevocation } from "../store/certificates.ts";
import { recordRun } from "../store/runs.ts";
import { type Snapshot, takeSnapshot } from "../store/snapshot.ts";
import { type Store, withStore } from "../store/store.ts";
import { alert } from "./alert.ts";
import { deploy, followChanges } from "./link.ts";
import { warnIfNoHooks, warnOfDoomedPrograms } from "./notify.ts";
import { recover } from "./recover.ts";
import { renewDue, renewOnCaRequest } from "./renew.ts";
import { retestRoutes } from "./routes.ts";
import { type RunOptions, startRun } from "./run.ts";
import { gaugeSchedule } from "./schedule.ts";
import { alertOfStoppedRun } from "./send-alerts.ts";
import { checkForce, planOptions } from "./survey.ts";
import { verify } from "./verify.ts";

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
  /** What `status` would list for these targets. */
  attention: AttentionItem[];
  snapshot: Snapshot;
}

/** Throws only if it cannot begin, or is interrupted. */
export async function reconcile(options: ReconcileOptions, runtime: Runtime): Promise<Outcome> {
  // Check the flags first, so that a usage error does not wait for the lock.
  checkForce(options);
  // A new, empty directory would have nothing to renew, and nothing to complain of.
  if (!existsSync(options.stateDir)) refuseHidden(options.stateDir, "write");
  try {
    return await withStore(options, runtime, async (store) =>
      reconcileStore(store, await takeSnapshot(store), options, runtime),
    );
  } catch (thrown) {
    const overrun = runtime.signal.aborted ? overrunError() : undefined;
    // systemd leaves time to clean up, and will stop the next run at the same point unless someone hears of it.
    const signal = overrun ? new AbortController().signal : runtime.signal;
    if (options.batch && !options.targets?.length) {
      await alertOfStoppedRun(overrun ?? asError(thrown), options, { ...runtime, signal });
    }
    throw overrun ?? thrown;
  }
}

function overrunError(): AcmakeError | undefined {
  const { limit, hint } = exceededLimit() ?? {};
  const details = ["what it had obtained is kept, and the next run takes up its open orders"];
  return limit ? new AcmakeError("timeout", `systemd stopped the run after ${limit}`, { details, hint }) : undefined;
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
  try {
    const wereHooksOwed = store.ledgers.notifications.size > 0;
    await recover(run);
    const marked = scope.only ? [] : awaitingRevocation(snapshot, run.now());
    if (marked.length > 0) await run.tryStep(undefined, async () => (await run.online()).revokeMarked(marked));

    await run.tryStep(undefined, () => gaugeSchedule(run, options));
    let plans = planTargets(snapshot, { ...scope, now: run.now() });
    await deploy(run, plans.filter(needsNoOrderFirst));
    // What an earlier run left the hooks owed must not wait for an order that outlasts every run's time limit.
    if (wereHooksOwed) run.notifier.deliverSoon();

    await settleAll([renewDue(run, plans), renewOnCaRequest(run, plans, scope)]);
    if (run.wentOnline() || run.changed.size > 0) {
      // One target's new certificate may be the best for another as well.
      const later = planTargets(snapshot, { now: run.now(), only: scope.only, respectBackoff: true });
      await deploy(run, later);
      if (scope.only) await followChanges(run);
      plans = keepWaiting(plans, later);
    }

    await run.notifier.deliver();
    if (run.changed.size > 0) warnIfNoHooks(run, options.hookDirs);
    run.signal.throwIfAborted();

    const { hookDirs = DEFAULT_HOOK_DIRS } = options;
    // A hook may have changed any copy.
    const installed = run.notifier.told.size === 0 ? run.installed : undefined;
    const survey = { stateDir: store.root, hookDirs, snapshot, plans, installed, only: scope.only, now: run.now() };
    await run.tryStep(undefined, () => verify(run, survey));
    await run.tryStep(undefined, () => retestRoutes(run, survey));
    run.signal.throwIfAborted();
    const attention = await alert(run, survey);
    warnOfDoomedPrograms(run);
    run.recorder.settle(attention, scope.only);
    run.signal.throwIfAborted();
    // A run over some targets says nothing about whether the timer works.
    if (!scope.only)
      await recordRun(store, run.now(), run.errors.length === 0).catch((error) => warn(run.report, error));
    return { targets: plans, changed: [...run.changed].sort(), errors: run.errors, attention, snapshot };
  } finally {
    await run.close();
  }
}

function needsNoOrderFirst(plan: TargetPlan): boolean {
  return plan.state !== "invalid" && (!plan.order || plan.placeholders.length > 0);
}

/** A target whose wait ended while the run was busy has not been tried, so what held it back is still its trouble. */
function keepWaiting(earlier: TargetPlan[], later: TargetPlan[]): TargetPlan[] {
  const waited = new Map(earlier.filter(({ state }) => state === "waiting").map((plan) => [plan.file, plan]));
  return later.map((plan) => (isDue(plan) ? (waited.get(plan.file) ?? plan) : plan));
}
