import { count } from "../../base/text.ts";
import { formatDate } from "../../base/time.ts";
import { reconcileJson } from "../../report/json.ts";
import { type Outcome, type ReconcileOptions, reconcile } from "../../run/reconcile.ts";
import type { Context } from "../command.ts";
import { defineCommand } from "../command.ts";
import { JSON_FLAG } from "../flags.ts";
import type { Output } from "../output.ts";
import { needsNothing } from "../view/state.ts";

export const reconcileCommand = defineCommand({
  name: "reconcile",
  usage: "[TARGET...]",
  summary: "Obtain what is missing or due (the default command)",
  description: `A TARGET is a file in desired/ or a hostname; without any, all targets are reconciled. New certificates
    are linked in live/, copied to their install paths, and announced to the hooks.

    A target that failed waits 1, 10 and 100 minutes, then a day, but only in runs with --batch that name no target.`,
  flags: {
    force: { type: "boolean", help: "Renew the named targets now, even if the CA has asked for a wait" },
    json: JSON_FLAG,
  },
  examples: ["acmake reconcile --batch  # from cron or a timer", "acmake reconcile --force example.com"],
  async run({ flags, args }, context) {
    await reconcileAndReport(context, { targets: args, force: flags.force, json: flags.json });
  },
});

/** What the global flags say about a run. */
export function reconcileOptions(context: Context): ReconcileOptions {
  const { stateDir, hookDirs, batch, jobs, lockTimeout, hookTimeout, orderTimeout, prompter, responses } = context;
  return { stateDir, hookDirs, batch, jobs, lockTimeout, hookTimeout, orderTimeout, prompter, responses };
}

export async function reconcileAndReport(
  context: Context,
  { targets, force, json }: { targets?: string[]; force?: boolean; json?: boolean },
): Promise<Outcome> {
  const outcome = await reconcile({ ...reconcileOptions(context), targets, force }, context.runtime);
  reportOutcome(context, outcome, json);
  return outcome;
}

/** Prints the JSON document if it was asked for, and a closing summary for someone who is watching. */
export function reportOutcome({ stdout, stderr, batch }: Context, outcome: Outcome, json = false): void {
  if (json) stdout.json(reconcileJson(outcome));
  if (!batch) summarize(stderr, outcome);
}

function summarize(out: Output, { targets, changed, errors, attention }: Outcome): void {
  if (targets.length + errors.length === 0) {
    out.line("no targets; add one with: acmake want NAME");
    return;
  }
  const unmet = targets.filter((plan) => !needsNothing(plan)).length;
  const renewals = targets.flatMap((plan) => (plan.state === "ok" && plan.due ? plan.due.at : []));
  const next = renewals.reduce((first, time) => Math.min(first, time), Infinity);
  const parts = [
    `${unmet > 0 ? `${targets.length - unmet} of ` : ""}${count(targets.length, "target")} up to date`,
    changed.length > 0 && `${count(changed.length, "link")} changed`,
    errors.length > 0 && count(errors.length, "error"),
    errors.length === 0 && attention.length > 0 && `${count(attention.length, "thing needs", "things need")} attention`,
    errors.length + unmet === 0 && next < Infinity && `next renewal on ${formatDate(next)}`,
  ];
  out.line({ text: parts.filter(Boolean).join(", "), style: errors.length > 0 ? "red" : "bold" });
}
