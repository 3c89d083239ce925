import { setMaxListeners } from "node:events";
import { keyedLock } from "../../base/concurrency.ts";
import { readSecret } from "../../base/secret.ts";
import type { Transport } from "../../net/transport.ts";
import type { SolverContext } from "../context.ts";
import { withoutRepeats } from "../explain.ts";
import type { Challenge, Solver } from "../solver.ts";
import { type Batch, createBatch } from "./batch.ts";
import { createClaims } from "./claims.ts";
import { NameServer } from "./name-server.ts";
import type { Shared } from "./provider.ts";
import { createVisits } from "./visits.ts";

export function createDnsSolver({ now, report, hooks, openTransport }: SolverContext): Solver {
  const claim = createClaims();
  const visits = createVisits(now);
  const secrets = new Set<string>();
  const batches = new WeakMap<Challenge, Batch>();
  let transport: Transport | undefined;
  const shared: Shared = {
    now,
    report,
    hooks,
    nameServer: new NameServer(),
    lock: keyedLock(),
    transport: () => (transport ??= openTransport()),
    secret(path, setting) {
      const secret = readSecret(path, `request.challenge.dns.${setting}`, secrets.has(path) ? () => {} : report);
      secrets.add(path);
      return secret;
    },
  };

  const batchOf = ([first]: Challenge[]): Batch | undefined => first && batches.get(first);

  return {
    async present(route, challenges, signal) {
      // Every question and call under way listens to it.
      setMaxListeners(0, signal);
      const batch = createBatch({ ...shared, report: withoutRepeats(report), route, challenges });
      for (const challenge of challenges) batches.set(challenge, batch);
      await batch.publish(claim, signal);
      return { check: () => batch.check(signal) };
    },

    handOver: async (challenges, signal) => batchOf(challenges)?.handOver(challenges, visits, signal),

    async cleanUp(route, challenges) {
      // Clean-up goes on after an interrupt; each step has a time limit of its own.
      const { signal } = new AbortController();
      setMaxListeners(0, signal);
      const own = batchOf(challenges);
      const batch = own ?? createBatch({ ...shared, route, challenges });
      if (!own) await batch.adopt(signal);
      await batch.remove(signal);
    },

    async close() {
      await Promise.all([transport?.close(), shared.nameServer.close()]);
    },
  };
}
