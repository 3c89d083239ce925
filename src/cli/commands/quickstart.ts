import type { Runtime } from "../../base/events.ts";
import type { Store } from "../../store/store.ts";
import type { Issuer } from "../../target/target.ts";
import { defineCommand } from "../command.ts";

export const quickstartCommand = defineCommand({
  name: "quickstart",
  usage: "",
  summary: "Set up the account, challenges, hooks and renewal job",
  description: `It asks first and writes afterwards, then tests the challenge method, and is safe to run again. With
    --batch, the response file gives the answers.`,
  flags: {
    expert: { type: "boolean", help: "Also ask about the webroot, key, hooks, job and alerts" },
  },
  examples: ["acmake quickstart", "acmake quickstart --batch --response-file answers.yaml"],
  async run({ flags }, context) {
    const { quickstart } = await import("../../setup/quickstart.ts");
    let isFirstLine = true;
    await quickstart({
      ...context,
      attended: context.dialog() !== "none",
      expert: flags.expert ? context.prompter : context.responses,
      login: (store, issuer) => login(context.runtime, store, issuer),
      say(...paragraphs) {
        for (const paragraph of paragraphs) {
          context.stdout.text(isFirstLine ? paragraph : `\n${paragraph}`);
          isFirstLine = false;
        }
      },
    });
  },
});

async function login(runtime: Runtime, store: Store, issuer: Issuer): Promise<string> {
  const { thumbprint } = await import("../../acme/client.ts");
  const { withAuthorities } = await import("../../ca/authorities.ts");
  const { account } = await withAuthorities(store, [issuer], runtime, (all) => all.get(issuer).accounts.login());
  return thumbprint(account.key);
}
