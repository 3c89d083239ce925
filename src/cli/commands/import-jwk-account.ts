import { providerArgument } from "../arguments.ts";
import { defineCommand } from "../command.ts";
import { readInput } from "../input.ts";
import { importAccountKey } from "../run-import.ts";

export default defineCommand({
  usage: "PROVIDER FILE",
  summary: "Import an account key in JWK form",
  description: "PROVIDER is the directory URL or the name of the CA that has the account.",
  flags: {},
  examples: ["acmake import-jwk-account letsencrypt private_key.json"],
  async run({ args: [provider = "", file = ""] }, context) {
    const { parseJwk } = await import("../../import/json.ts");
    await importAccountKey(context, providerArgument(provider), parseJwk(await readInput(file), file));
  },
});
