import { AcmakeError } from "../../base/error.ts";
import { count } from "../../base/text.ts";
import { formatMetrics } from "../../report/metrics.ts";
import { gatherStatus, statusJson } from "../../report/status.ts";
import { survey } from "../../run/survey.ts";
import { usageError } from "../arguments.ts";
import { defineCommand } from "../command.ts";
import { JSON_FLAG } from "../flags.ts";
import { condense, showStatus } from "../view/status.ts";

export const statusCommand = defineCommand({
  name: "status",
  usage: "[TARGET...]",
  summary: "Show targets, most urgent first, accounts and hooks",
  description: "It takes no lock, writes nothing and uses no network. It works for a user who cannot read the keys.",
  flags: {
    check: { type: "boolean", help: "Exit 1 if anything needs attention; with --batch, print only that" },
    json: JSON_FLAG,
    prometheus: { type: "boolean", help: "Print metrics in Prometheus's text format" },
  },
  examples: ["acmake status", "acmake status --check --batch", "acmake status --json example.com"],
  async run({ flags, args }, context) {
    if (flags.json && flags.prometheus) throw usageError("--json and --prometheus cannot be combined");
    const { stdout, batch } = context;
    const status = gatherStatus(await survey(context, { targets: args, respectBackoff: true }));
    const { attention } = status;
    const quiet = flags.check && batch;

    if (flags.json) stdout.json(statusJson(status));
    else if (flags.prometheus) stdout.text(formatMetrics(status, attention));
    else if (!quiet) showStatus(stdout, status);

    if (!flags.check || attention.length === 0) return;
    const details = (quiet ? condense(attention) : []).flatMap(({ subject, message, details = [] }) => [
      `${subject}: ${message}`,
      ...details.map((detail) => `  ${detail}`),
    ]);
    throw new AcmakeError("damaged", `${count(attention.length, "thing needs", "things need")} attention`, { details });
  },
});
