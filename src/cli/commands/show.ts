import { existsSync } from "node:fs";
import { AcmakeError } from "../../base/error.ts";
import type { Located } from "../../report/locate.ts";
import { survey } from "../../run/survey.ts";
import type { Server } from "../../setup/servers.ts";
import { requireStateDir, usageError } from "../arguments.ts";
import { type Context, defineCommand } from "../command.ts";
import { JSON_FLAG } from "../flags.ts";

const SERVERS = ["nginx", "apache", "haproxy", "postfix", "dovecot"] as const satisfies Server[];

export const showCommand = defineCommand({
  name: "show",
  usage: "NAME",
  takesLabels: true,
  summary: "Show one certificate in full",
  description: `A NAME is a hostname, NAME:LABEL or a file in desired/. It takes no lock, writes nothing, uses no network
    and prints no private key. It works for a user who cannot read the keys, but then leaves out the last events.`,
  flags: {
    for: { type: "string", value: "SERVER", choices: SERVERS, help: "Print the TLS lines to paste instead" },
    json: JSON_FLAG,
  },
  examples: ["acmake show example.com", "acmake show example.com --for nginx", "acmake show example.com:rsa --json"],
  async run({ flags, args: [word = ""] }, context) {
    const { stateDir, stdout, runtime } = context;
    if (flags.for && flags.json) throw usageError("show takes --for or --json, not both");
    requireStateDir(stateDir);
    const state = await survey(context, { respectBackoff: true });
    const { locate } = await import("../../report/locate.ts");
    const located = locate(word, state);
    if (flags.for) return showLines(flags.for, located, context);

    const { gatherDetails, showJson } = await import("../../report/show.ts");
    const details = gatherDetails(located, state, runtime.report);
    if (flags.json) return stdout.json(showJson(details));
    const { showDetails } = await import("../view/show.ts");
    showDetails(stdout, details);
  },
});

async function showLines(server: Server, { link, plan, paths }: Located, context: Context): Promise<void> {
  if (plan?.state === "invalid" && !link) throw plan.error;
  if (!link || !paths) throw new AcmakeError("bad-input", "it has no link in live/", { subject: plan?.file });
  const { servedAt, tlsLines } = await import("../../setup/tls-lines.ts");
  const target = plan?.state === "invalid" ? undefined : plan?.claim.target;
  context.stdout.text(await tlsLines(server, servedAt(context, link, target, paths.privkey !== null)));

  const warn = (message: string, hint: string): void =>
    context.runtime.report({ type: "warning", subject: link, message, hint });
  if (!existsSync(paths.fullchain)) {
    warn("there is no certificate yet, so a server would not start with these lines", "get it first: acmake reconcile");
  } else if (!plan) {
    warn("no target wants this name, so its certificate will not be renewed", "add one with: acmake want NAME");
  }
}
