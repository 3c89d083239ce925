import { survey } from "../../run/survey.ts";
import { requireStateDir } from "../arguments.ts";
import { defineCommand } from "../command.ts";
import { JSON_FLAG } from "../flags.ts";

export const showCommand = defineCommand({
  name: "show",
  usage: "NAME",
  takesLabels: true,
  summary: "Show one certificate in full",
  description: `A NAME is a hostname, NAME:LABEL or a file in desired/. It takes no lock, writes nothing, uses no network
    and prints no private key. It works for a user who cannot read the keys, but then leaves out the last events.`,
  flags: { json: JSON_FLAG },
  examples: ["acmake show example.com", "acmake show example.com:rsa --json"],
  async run({ flags, args: [word = ""] }, context) {
    const { stateDir, stdout, runtime } = context;
    requireStateDir(stateDir);
    const state = await survey(context, { respectBackoff: true });
    const { locate } = await import("../../report/locate.ts");
    const located = locate(word, state);

    const { gatherDetails, showJson } = await import("../../report/show.ts");
    const details = gatherDetails(located, state, runtime.report);
    if (flags.json) return stdout.json(showJson(details));
    const { showDetails } = await import("../view/show.ts");
    showDetails(stdout, details);
  },
});
