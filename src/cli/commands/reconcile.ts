import { defineCommand } from "../command.ts";
import { JSON_FLAG } from "../global-flags.ts";
import { reconcileAndReport } from "../run-reconcile.ts";

export default defineCommand({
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
