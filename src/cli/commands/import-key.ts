import { parseKey } from "../../pki/keys.ts";
import { withStore } from "../../store/store.ts";
import { defineCommand } from "../command.ts";
import { readInput } from "../input.ts";

export default defineCommand({
  usage: "FILE",
  summary: "Import a certificate key in PEM form",
  description: "Copies the key to keys/ and prints its ID. To use it, give that ID as request.key.id in a target.",
  flags: {},
  examples: ["acmake import-key /etc/ssl/private/mail.key"],
  async run({ args: [file = ""] }, context) {
    const { importKey } = await import("../../import/import.ts");
    const key = parseKey(await readInput(file), file);
    context.stdout.line(await withStore(context, context.runtime, (store) => importKey(store, key, context.runtime)));
  },
});
