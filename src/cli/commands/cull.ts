import { cull, findSpent } from "../../manage/cull.ts";
import { planTargets } from "../../plan/plan.ts";
import { targetJson } from "../../report/json.ts";
import type { CullJson } from "../../report/json-schemas.ts";
import { readSnapshot, type Snapshot, takeSnapshot } from "../../store/snapshot.ts";
import { type Store, withStore } from "../../store/store.ts";
import { defineCommand } from "../command.ts";
import { JSON_FLAG } from "../flags.ts";

export const cullCommand = defineCommand({
  name: "cull",
  usage: "",
  summary: "Remove expired certificates and unused keys",
  description: `It keeps whatever live/ leads to, keys that a target pins or an order needs, keys imported in the last 30
    days, and any file that it cannot read.`,
  flags: {
    simulate: { type: "boolean", short: "n", help: "Only list what would be removed" },
    retired: {
      type: "boolean",
      help: "Also remove links that no target wants; a server that names one will not start",
    },
    json: JSON_FLAG,
  },
  examples: ["acmake cull", "acmake cull --retired -n  # see first what would go"],
  async run({ flags: { simulate, retired, json } }, context) {
    const { stateDir, runtime, stdout } = context;
    async function cullSnapshot(snapshot: Snapshot, store?: Store): Promise<void> {
      for (const warning of snapshot.warnings) runtime.report({ type: "warning", ...warning });
      const spent = findSpent(stateDir, snapshot, retired, runtime);
      if (store) await cull(store, spent, runtime);
      const removed = [
        ...spent.links.map((link) => `live/${link}`),
        ...spent.certificates.map((id) => `certs/${id}`),
        ...spent.keys.map((id) => `keys/${id}`),
      ];
      if (json) {
        const plans = planTargets(snapshot, { now: runtime.now(), respectBackoff: true });
        const targets = plans.map((plan) => targetJson(plan, snapshot));
        stdout.json({ targets, simulated: simulate, removed } satisfies CullJson);
      } else if (simulate || !context.batch) {
        for (const path of removed) stdout.line(`${simulate ? "would remove" : "removed"} ${path}`);
        if (removed.length === 0) context.stderr.line("Nothing to remove.");
      }
    }
    if (simulate) await cullSnapshot(await readSnapshot(stateDir));
    else await withStore(context, runtime, async (store) => cullSnapshot(await takeSnapshot(store), store));
  },
});
