import { parseKey } from "../../pki/keys.ts";
import { providerArgument } from "../arguments.ts";
import { defineCommand } from "../command.ts";
import { readInput } from "../input.ts";
import { importAccountKey } from "../run-import.ts";

export default defineCommand({
  usage: "PROVIDER FILE",
  summary: "Import an account key in PEM form",
  description: "PROVIDER is the directory URL or the name of the CA that has the account.",
  flags: {},
  examples: ["acmake import-pem-account letsencrypt account.key"],
  async run({ args: [provider = "", file = ""] }, context) {
    await importAccountKey(context, providerArgument(provider), parseKey(await readInput(file), file));
  },
});
