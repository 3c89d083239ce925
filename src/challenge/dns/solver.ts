import { keyedLock, settleAll } from "../../base/concurrency.ts";
import { readSecret } from "../../base/secret.ts";
import type { Transport } from "../../net/transport.ts";
import type { SolverContext } from "../context.ts";
import type { Challenge, Route, Solver } from "../solver.ts";
import { type Batch, createBatch } from "./batch.ts";
import { createClaims } from "./claims.ts";
import type { Shared } from "./provider.ts";

export function createDnsSolver({ now, report, hooks, openTransport }: SolverContext): Solver {
  const claims = createClaims();
  const secrets = new Set<string>();
  const presented = new Map<string, { batch: Batch; challenge: Challenge }>();
  let transport: Transport | undefined;
  const shared: Shared = {
    now,
    report,
    hooks,
    lock: keyedLock(),
    transport: () => (transport ??= openTransport()),
    secret(path, setting) {
      const secret = readSecret(path, `request.challenge.dns.${setting}`, secrets.has(path) ? () => {} : report);
      secrets.add(path);
      return secret;
    },
  };

  function start(route: Route, challenges: Challenge[]): Batch {
    const batch = createBatch({ ...shared, route, challenges });
    for (const challenge of challenges) presented.set(keyOf(route, challenge), { batch, challenge });
    return batch;
  }

  return {
    async present(route, challenges, signal) {
      const batch = start(route, challenges);
      await batch.publish(claims, signal);
      return { check: () => batch.check(signal) };
    },

    async cleanUp(route, challenges) {
      // Clean-up goes on after an interrupt; each step has a time limit of its own.
      const { signal } = new AbortController();
      const strangers = challenges.filter((challenge) => !presented.has(keyOf(route, challenge)));
      if (strangers.length > 0) await start(route, strangers).adopt(signal);
      await settleAll(
        challenges.map(async (challenge) => {
          const found = presented.get(keyOf(route, challenge));
          presented.delete(keyOf(route, challenge));
          await found?.batch.remove(found.challenge, signal);
        }),
      );
    },

    async close() {
      await transport?.close();
    },
  };
}

function keyOf({ file }: Route, { name, wildcard, keyAuthorization }: Challenge): string {
  return JSON.stringify([file, name, wildcard, keyAuthorization]);
}
