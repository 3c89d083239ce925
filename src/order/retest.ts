// Testing http-01 with a made-up token, for names where another type has stood in.
import { randomInt } from "node:crypto";
import { settleEach, unlessAborted } from "../base/concurrency.ts";
import { AcmakeError } from "../base/error.ts";
import { SECOND, withTimeout } from "../base/time.ts";
import { allows, readPolicy } from "../challenge/caa.ts";
import { faultAfter, type Sighting } from "../challenge/luck.ts";
import { PARALLEL_TESTS } from "../challenge/reach.ts";
import { isIp } from "../pki/names.ts";
import type { ValidPlan } from "../plan/plan.ts";
import { mapChallenges, type Target } from "../target/target.ts";
import { requesterAt, thumbprintFor } from "./account.ts";
import type { OrderContext } from "./attempt.ts";
import { knownFaults, recordSightings, type StandIn } from "./routes.ts";

export interface Retest {
  plan: ValidPlan;
  standIns: StandIn[];
  withHooks: boolean;
}

/** For all of a run's retests together. It leaves time for some after the longest wait for the turn. */
const TIME_LIMIT = 45 * SECOND;

export async function retest(context: OrderContext, retests: Retest[]): Promise<void> {
  // Each run starts somewhere else, so that the same targets are not always the ones that the time is too short for.
  const first = randomInt(retests.length);
  const inTurn = [...retests.slice(first), ...retests.slice(0, first)];
  const late = new AcmakeError("timeout", "there is no time to test the other routes in this run");
  try {
    await withTimeout(
      TIME_LIMIT,
      context.signal,
      () => late,
      (signal) => settleEach(inTurn, PARALLEL_TESTS, (each) => retestTarget({ ...context, signal }, each)),
    );
  } catch (error) {
    if (error !== late) throw error;
    context.report({ type: "info", message: late.message });
  }
}

async function retestTarget(context: OrderContext, { plan, standIns, withHooks }: Retest): Promise<void> {
  const { store, snapshot, solvers, httpTested, signal } = context;
  const { target } = plan.claim;
  const { file, issuers } = target;
  const untested = standIns.filter(({ name }) => !httpTested.has(`${file} ${name}`));
  if (untested.length === 0) return;
  signal.throwIfAborted();

  const [{ provider }] = issuers;
  const probes = await solvers.probe(
    mapChallenges(target, (each) => ({ ...each, types: ["http-01"], hooks: withHooks ? each.hooks : [] })),
    untested.map(({ name }) => name),
    {
      thumbprint: await thumbprintFor({ stateDir: store.root, snapshot }, plan, provider),
      requester: requesterAt(provider, undefined),
      signal,
    },
  );
  const known = new Map(knownFaults(store, target).map((fault) => [fault.name, fault]));
  const sightings: Sighting[] = [];
  for (const [at, standIn] of untested.entries()) {
    const { httpTest, contested } = probes[at] ?? {};
    const sighting = { ...standIn, httpTest };
    const fault = known.get(standIn.name);
    if (httpTest?.status !== "passed") {
      if (contested) return;
      if (fault?.byHook && !withHooks) continue;
      if (!fault && faultAfter(sighting) && (await caaRulesOutHttp(context, target, standIn.name))) continue;
    }
    sightings.push(sighting);
  }
  await recordSightings(store, target, sightings);
}

/** As for an order, records that cannot be looked up rule out nothing. */
async function caaRulesOutHttp(context: OrderContext, target: Target, name: string): Promise<boolean> {
  const { solvers, authorities, signal } = context;
  const [issuer] = target.issuers;
  try {
    const found = isIp(name) ? undefined : await unlessAborted(solvers.findCaa(target, name), signal);
    if (!found) return false;
    const directory = await authorities.get(issuer).client.directory(signal);
    const policy = readPolicy(name, found, requesterAt(issuer.provider, directory));
    return allows(policy, undefined) && !allows(policy, "http-01");
  } catch {
    signal.throwIfAborted();
    return false;
  }
}
