// The only writer of routes.json: the names for which http-01 does not work, so that another type stands in.
import { faultAfter, type Sighting, standingFaults, standsInForHttp } from "../challenge/luck.ts";
import { lastChallenge, type TargetPlan, type ValidPlan } from "../plan/plan.ts";
import type { RouteFault } from "../store/ledger-schemas.ts";
import { followRenames, type Snapshot, targetFiles } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import type { StoredTarget } from "../store/target-reader.ts";

export type StandIn = Pick<Sighting, "name" | "used">;

export function knownFaults({ ledgers }: Pick<Snapshot, "ledgers">, target: StoredTarget): RouteFault[] {
  return standingFaults(target, ledgers.routes.get(target.file)?.faults);
}

/** The names for which http-01 was passed over, going by the one type that is on record for the certificate. */
export function standIns(plan: ValidPlan, snapshot: Snapshot): StandIn[] {
  const { target } = plan.claim;
  const used = lastChallenge(plan, snapshot);
  if (!used) return [];
  return target.requestNames.flatMap((name) => (standsInForHttp(target, name, used) ? { name, used } : []));
}

export function recordSightings(store: Store, target: StoredTarget, sightings: Sighting[]): Promise<void> {
  const known = new Map(knownFaults(store, target).map((fault) => [fault.name, fault]));
  const seen = new Map(sightings.map((sighting) => [sighting.name, sighting]));
  const faults = target.requestNames.flatMap((name) => {
    const sighting = seen.get(name);
    return (sighting ? faultAfter(sighting, known.get(name)) : known.get(name)) ?? [];
  });
  return write(store, target, faults);
}

/** For names that the CA has just validated by http-01. */
export async function recordWorking(store: Store, target: StoredTarget, names: string[]): Promise<void> {
  if (!store.ledgers.routes.has(target.file)) return;
  const faults = knownFaults(store, target).filter(({ name }) => !names.includes(name));
  await write(store, target, faults);
}

/** Follows renames and edits, and forgets the targets that are gone or have no stand-in any more. */
export async function pruneRoutes(store: Store, snapshot: Snapshot, plans: TargetPlan[]): Promise<void> {
  const { routes } = store.ledgers;
  if (routes.size === 0) return;
  await store.change("routes", followRenames(snapshot, routes));
  const files = targetFiles(snapshot);
  await store.keepOnly("routes", (file) => files.has(file));
  const changes = plans.flatMap((plan) => {
    const entry = routes.get(plan.file);
    if (!entry || plan.state === "invalid") return [];
    const { target } = plan.claim;
    const faults = knownFaults(store, target);
    const kept =
      faults.length > 0 || standIns(plan, snapshot).length > 0 ? { edit: target.settingsHash, faults } : undefined;
    return kept?.edit === entry.edit ? [] : [[plan.file, kept] as const];
  });
  await store.change("routes", changes);
}

/** A retest that finds nothing new writes nothing. */
async function write(store: Store, { file, settingsHash }: StoredTarget, faults: RouteFault[]): Promise<void> {
  const entry = { edit: settingsHash, faults };
  if (JSON.stringify(entry) !== JSON.stringify(store.ledgers.routes.get(file)))
    await store.change("routes", [[file, entry]]);
}
