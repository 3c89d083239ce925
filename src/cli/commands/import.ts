import { defineCommand } from "../command.ts";
import { importClient } from "../run-import.ts";

export default defineCommand({
  usage: "certbot|dehydrated|acme.sh|lego [DIR]",
  summary: "Take over another client's certificates",
  description:
    "Copies its accounts, keys and certificates, and writes a target for each certificate. DIR is left untouched; by default it is /etc/letsencrypt, /etc/dehydrated, ~/.acme.sh or ./.lego. What cannot be carried over is listed. Nothing is ordered, and the next reconcile makes the links in live/.",
  flags: {
    provider: { type: "string", value: "URL", multiple: true, help: "lego's --server, which it does not record" },
  },
  examples: ["acmake import certbot", "acmake import lego /var/lib/lego"],
  run: ({ flags, args: [client = "", directory] }, context) => importClient(context, client, directory, flags.provider),
});
