import { defineCommand } from "../command.ts";
import { providerArgument } from "../editing.ts";
import { importAccountKey } from "../run-import.ts";

export default defineCommand({
  usage: "PROVIDER FILE",
  summary: "Import an account key in PEM form",
  description: "PROVIDER is the directory URL or the name of the CA that has the account.",
  flags: {},
  examples: ["acmake import-pem-account letsencrypt account.key"],
  async run({ args: [provider = "", file = ""] }, context) {
    const { readKey } = await import("../../import/found.ts");
    await importAccountKey(context, providerArgument(provider), readKey(file));
  },
});
