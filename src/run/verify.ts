// The step that looks at what servers present. The only writer of looks.json; the list of what needs attention reads it.
import { warn } from "../base/events.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Look } from "../store/ledger-schemas.ts";
import { expected, isLookDue, premises, wasFor } from "../verify/last-look.ts";
import type { Run } from "./run.ts";
import type { Survey } from "./survey.ts";

interface Watched {
  plan: ValidPlan;
  certificate: StoredCertificate;
  last: Look | undefined;
  /** Its servers have been given something new since the last look. */
  reloading: boolean;
}

export async function verify(run: Run, { plans, snapshot, only }: Survey): Promise<void> {
  const { store, signal } = run;
  const now = run.now();
  // What was seen counts in this run even if it cannot be saved, and the next run then looks again.
  const unsaved = (error: unknown): void => warn(run.report, error);
  const watched = plans.flatMap((plan) => (plan.state === "invalid" ? [] : (watch(plan, run) ?? [])));
  const files = new Set(watched.map(({ plan }) => plan.file));
  await store.keepOnly("looks", (file) => files.has(file) || only?.has(file) === false).catch(unsaved);

  const due = watched
    .filter(
      ({ plan, certificate, last, reloading }) => reloading || isLookDue(last, plan.claim.target, certificate, now),
    )
    .sort((a, b) => waitingSince(a) - waitingSince(b));
  if (due.length === 0) return;

  const { readListeners } = await import("../base/sockets.ts");
  const { NO_PROC, ownEndpoints } = await import("../verify/listeners.ts");
  const unlisted = due.filter(({ plan }) => !plan.claim.target.verify);
  const listeners = unlisted.length > 0 ? readListeners() : [];
  if (!listeners && unlisted.some(({ reloading }) => reloading)) run.report({ type: "warning", ...NO_PROC });
  const endpoints = ownEndpoints(listeners);
  // With no listener there is nothing to remember, and the first run after a server starts looks at it.
  const idle = new Set(endpoints.length === 0 ? unlisted.map(({ plan }) => plan.file) : []);
  await store.keepOnly("looks", (file) => !idle.has(file)).catch(unsaved);
  const asked = due.filter(({ plan }) => !idle.has(plan.file));
  if (asked.length === 0) return;

  const { look } = await import("../verify/look.ts");
  // One target's hooks reload the servers of all.
  const grace = watched.some(({ reloading }) => reloading);
  const conclusions = await look(
    asked.map(({ plan }) => plan),
    snapshot,
    { endpoints, grace, signal },
  );
  const entries = asked.map(({ plan, certificate }): [string, Look] => {
    const { fresh = [], faults = [], again = undefined } = conclusions.get(plan.file) ?? {};
    return [
      plan.file,
      {
        at: now,
        ...premises(plan.claim.target, certificate),
        fresh,
        faults: faults.length > 0 ? faults : undefined,
        again,
      },
    ];
  });
  await store.change("looks", entries).catch(unsaved);
}

function watch(plan: ValidPlan, run: Run): Watched | undefined {
  const certificate = expected(plan, run.snapshot);
  if (!certificate) return undefined;
  const last = run.store.ledgers.looks.get(plan.file);
  // The ledger knows of a change even if the run that made it was killed before its look.
  const reloading =
    plan.claim.links.some((link) => run.changed.has(link) || run.notifier.told.has(link)) ||
    (last !== undefined && !wasFor(last, certificate));
  return { plan, certificate, last, reloading };
}

/** The time limit cuts off those that come last, so what it cut off before comes early. */
function waitingSince({ last, reloading }: Watched): number {
  if (reloading) return -1;
  return !last || last.again === "cut-off" ? 0 : last.at;
}
