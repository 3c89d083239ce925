import { defineCommand } from "../command.ts";
import { importClient } from "../run-import.ts";

export default defineCommand({
  usage: "[DIR]",
  summary: "The same as import certbot",
  flags: {},
  examples: ["acmake import-le /etc/letsencrypt"],
  run: ({ args: [directory] }, context) => importClient(context, "certbot", directory, []),
});
