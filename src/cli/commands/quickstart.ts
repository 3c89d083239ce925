import type { Runtime } from "../../base/events.ts";
import type { Store } from "../../store/store.ts";
import type { Issuer } from "../../target/target.ts";
import { defineCommand } from "../command.ts";

export const quickstartCommand = defineCommand({
  name: "quickstart",
  usage: "",
  summary: "Set up the account, challenges, hooks and renewal job",
  description:
    "It asks first and writes afterwards, and is safe to run again. With --batch, the response file gives the answers.",
  flags: {
    expert: { type: "boolean", help: "Also ask for the key type, and offer the optional hooks" },
  },
  examples: ["acmake quickstart", "acmake quickstart --batch --response-file answers.yaml"],
  async run({ flags }, context) {
    const { quickstart } = await import("../../setup/quickstart.ts");
    const { done, nextSteps } = await quickstart({
      ...context,
      expert: flags.expert ? context.prompter : context.responses,
      login: (store, issuer) => login(context.runtime, store, issuer),
    });
    if (context.dialog() !== "none") context.stderr.line();
    context.stdout.text([done.join("\n"), ...nextSteps].join("\n\n"));
  },
});

async function login(runtime: Runtime, store: Store, issuer: Issuer): Promise<string> {
  const { thumbprint } = await import("../../acme/client.ts");
  const { withAuthorities } = await import("../../ca/authorities.ts");
  const { account } = await withAuthorities(store, [issuer], runtime, (all) => all.get(issuer).accounts.login());
  return thumbprint(account.key);
}
