import { AcmakeError } from "../../base/error.ts";
import { shellWord } from "../../base/text.ts";
import { survey } from "../../run/survey.ts";
import { isStaging, PROVIDERS } from "../../target/providers.ts";
import { providerArgument, usageError } from "../arguments.ts";
import { defineCommand } from "../command.ts";
import { stateDirectory } from "../context.ts";
import { JSON_FLAG } from "../flags.ts";

export const checkCommand = defineCommand({
  name: "check",
  usage: "[TARGET...]",
  summary: "Test all that an order needs, without ordering",
  description: `Publishes a made-up token or record for each name and fetches it as a CA would. It also checks CAA
    records, the CA and what it demands, the clock, the hooks and the timer, and exits 1 if any of that fails. With
    --batch it prints only what is wrong. It writes nothing in the state directory, and may be used during a run: it waits while the
    run has challenges published, and gives way when the run needs to publish some.

    Hostnames that have no target yet are tried as one certificate, as want would order it with conf/target's settings.`,
  flags: {
    rehearse: { type: "string", value: "TEST-CA", help: "Also order from this test CA, with a throw-away account" },
    json: JSON_FLAG,
  },
  examples: [
    "acmake check",
    "acmake check new.example.com  # before acmake want",
    "acmake check shop.example.com --rehearse letsencrypt-staging",
  ],
  async run({ flags, args }, context) {
    const rehearse = flags.rehearse === undefined ? undefined : testProvider(flags.rehearse);
    const { isNewTarget, selectOrPropose } = await import("../../check/new-target.ts");
    const all = await survey(context, {});
    const state = args.length > 0 ? await selectOrPropose(all, args) : all;
    const { check } = await import("../../check/check.ts");
    const checkup = await check(state, { ...context, rehearse }, context.runtime);

    const { checkJson, describeFailures } = await import("../../report/check.ts");
    const { showCheck } = await import("../view/check.ts");
    if (flags.json) context.stdout.json(checkJson(checkup, state.snapshot));
    else showCheck(context.stdout, checkup, context.batch);
    const failures = describeFailures(checkup);
    if (failures) throw new AcmakeError("challenge", failures);

    const names = state.plans.find(isNewTarget)?.names;
    if (!names || flags.json || context.batch) return;
    const elsewhere = context.stateDir === stateDirectory(undefined) ? [] : ["--state", context.stateDir];
    context.stdout.line(`To get the certificate: acmake want ${[...names, ...elsewhere].map(shellWord).join(" ")}`);
  },
});

function testProvider(text: string): string {
  const provider = providerArgument(text, "--rehearse");
  if (isStaging(provider) || ![...PROVIDERS.values()].includes(provider)) return provider;
  throw usageError(`--rehearse needs a test CA, and ${text} would spend real rate limits`, "use letsencrypt-staging");
}
