import { forecast, planJson } from "../../report/plan.ts";
import { survey } from "../../run/survey.ts";
import { defineCommand } from "../command.ts";
import { JSON_FLAG } from "../flags.ts";
import { showPlan } from "../view/plan.ts";

export const planCommand = defineCommand({
  name: "plan",
  usage: "[TARGET...]",
  summary: "Show what reconcile would do, and why",
  description: `Give it the same arguments and flags as reconcile, --batch included. It takes no lock, writes nothing
    and uses no network, so it knows a CA's renewal window as of the last run, and assumes that orders succeed.
    It exits 1 if the run would meet an error on this machine, such as an invalid target file.`,
  flags: { force: { type: "boolean", help: "Plan as for reconcile --force" }, json: JSON_FLAG },
  examples: ["acmake plan", "acmake plan --batch  # what the next unattended run would do"],
  async run({ flags: { force, json }, args }, context) {
    const result = forecast(await survey(context, { targets: args, force, batch: context.batch }));
    if (json) context.stdout.json(planJson(result));
    else showPlan(context.stdout, result);
    for (const error of result.errors) context.runtime.report({ type: "error", error });
  },
});
