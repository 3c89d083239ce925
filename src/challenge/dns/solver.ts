import { setMaxListeners } from "node:events";
import { keyedLock } from "../../base/concurrency.ts";
import { readSecret } from "../../base/secret.ts";
import type { Transport } from "../../net/transport.ts";
import type { SolverContext } from "../context.ts";
import type { Challenge, Route, Solver } from "../solver.ts";
import { type Batch, createBatch } from "./batch.ts";
import { createClaims } from "./claims.ts";
import { NameServer } from "./name-server.ts";
import type { Shared } from "./provider.ts";

export function createDnsSolver({ now, report, hooks, openTransport }: SolverContext): Solver {
  const claim = createClaims();
  const secrets = new Set<string>();
  const presented = new Map<string, Batch>();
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

  return {
    async present(route, challenges, signal) {
      // Every question and call under way listens to it.
      setMaxListeners(0, signal);
      const batch = createBatch({ ...shared, route, challenges });
      presented.set(keyOf(route, challenges), batch);
      await batch.publish(claim, signal);
      return { check: () => batch.check(signal) };
    },

    async cleanUp(route, challenges) {
      // Clean-up goes on after an interrupt; each step has a time limit of its own.
      const { signal } = new AbortController();
      setMaxListeners(0, signal);
      const own = presented.get(keyOf(route, challenges));
      presented.delete(keyOf(route, challenges));
      const batch = own ?? createBatch({ ...shared, route, challenges });
      if (!own) await batch.adopt(signal);
      await batch.remove(signal);
    },

    async close() {
      await Promise.all([transport?.close(), shared.nameServer.close()]);
    },
  };
}

function keyOf({ file }: Route, challenges: Challenge[]): string {
  return JSON.stringify([file, challenges]);
}
