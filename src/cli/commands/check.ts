import { unique } from "../../base/collections.ts";
import { AcmakeError } from "../../base/error.ts";
import { abridge, count } from "../../base/text.ts";
import { checkJson, withStatus } from "../../report/check.ts";
import { survey } from "../../run/survey.ts";
import { isStaging, PROVIDERS } from "../../target/providers.ts";
import { providerArgument, usageError } from "../arguments.ts";
import { defineCommand } from "../command.ts";
import { JSON_FLAG } from "../flags.ts";
import { showCheck } from "../view/check.ts";

export const checkCommand = defineCommand({
  name: "check",
  usage: "[TARGET...]",
  summary: "Test all that an order needs, without ordering",
  description: `Publishes a made-up token or record for each name and fetches it as a CA would. It also checks CAA
    records, the CA and what it demands, the clock, the hooks and the timer, and exits 1 if any of that fails. With
    --batch it prints only what is wrong. It writes nothing in the state directory, and may be used during a run: it waits while the
    run has challenges published, and gives way when the run needs to publish some.`,
  flags: {
    rehearse: { type: "string", value: "PROVIDER", help: "Also order from this test CA, with a throw-away account" },
    json: JSON_FLAG,
  },
  examples: ["acmake check", "acmake check shop.example.com --rehearse letsencrypt-staging"],
  async run({ flags, args }, context) {
    const rehearse = flags.rehearse === undefined ? undefined : testProvider(flags.rehearse);
    const state = await survey(context, { targets: args });
    const { check } = await import("../../check/check.ts");
    const checkup = await check(state, { ...context, rehearse }, context.runtime);
    if (flags.json) context.stdout.json(checkJson(checkup, state.snapshot));
    else showCheck(context.stdout, checkup, context.batch);

    const failed = withStatus(checkup, "failed");
    if (failed.length === 0) return;
    const subjects = abridge(unique(failed.map(({ subject, check }) => subject ?? check)));
    throw new AcmakeError("challenge", `${count(failed.length, "check")} failed: ${subjects}`);
  },
});

function testProvider(text: string): string {
  const provider = providerArgument(text, "--rehearse");
  if (isStaging(provider) || ![...PROVIDERS.values()].includes(provider)) return provider;
  throw usageError(`--rehearse needs a test CA, and ${text} would spend real rate limits`, "use letsencrypt-staging");
}
