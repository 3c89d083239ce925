// The record of published challenge answers, by which the run after a crash takes them down.
import { randomUUID } from "node:crypto";
import { warn } from "../base/events.ts";
import type { Journal } from "../challenge/context.ts";
import type { Store } from "../store/store.ts";
import type { OnlineRun } from "./online.ts";

export function journalIn(store: Store): Journal {
  return {
    async add(entry) {
      const id = randomUUID();
      store.ledgers.challenges.set(id, entry);
      await store.save("challenges");
      return id;
    },
    remove: (id) => store.forget("challenges", [id]),
  };
}

/** Each gets one more try. A stale answer does little harm, and does not deserve a warning on every run. */
export async function removeLeftovers({ store, snapshot, solvers, signal, report }: OnlineRun): Promise<void> {
  const defaults = "challenge" in snapshot.defaults ? snapshot.defaults : undefined;
  for (const [id, { route, challenges }] of [...store.ledgers.challenges]) {
    signal.throwIfAborted();
    const env = (snapshot.targets.find(({ file }) => file === route.file) ?? defaults)?.challenge.env ?? {};
    const restored = { file: route.file, challenge: { ...route.challenge, env } };
    await solvers.cleanUp({ route: restored, challenges }).catch((error) => warn(report, error, route.file));
    await store.forget("challenges", [id]);
  }
}
