import { withStore } from "../../store/store.ts";
import { defineCommand } from "../command.ts";

export default defineCommand({
  usage: "FILE",
  summary: "Import a certificate key in PEM form",
  description: "Copies the key to keys/ and prints its ID. To use it, give that ID as request.key.id in a target.",
  flags: {},
  examples: ["acmake import-key /etc/ssl/private/mail.key"],
  async run({ args: [file = ""] }, context) {
    const { readKey } = await import("../../import/found.ts");
    const { importKey } = await import("../../import/import.ts");
    const key = readKey(file);
    context.stdout.line(await withStore(context, context.runtime, (store) => importKey(store, key, context.runtime)));
  },
});
