import type { KeyObject } from "node:crypto";
import type { Report } from "../../base/events.ts";
import { abridge } from "../../base/text.ts";
import { parseJwk } from "../../import/json.ts";
import { parseKey } from "../../pki/keys.ts";
import { withStore } from "../../store/store.ts";
import { providerArgument, readInput } from "../arguments.ts";
import type { Context } from "../command.ts";
import { defineCommand } from "../command.ts";

export const importCommand = defineCommand({
  name: "import",
  usage: "certbot|dehydrated|acme.sh|lego [DIR]",
  summary: "Take over another client's certificates",
  description:
    "Copies its accounts, keys, certificates and DNS credentials, and writes a target for each certificate. DIR is left untouched; by default it is /etc/letsencrypt, /etc/dehydrated, ~/.acme.sh or ./.lego, and it may be the config file of dehydrated or lego 5. What cannot be carried over is listed. Nothing is ordered, and the next reconcile makes the links in live/.",
  flags: {
    provider: { type: "string", value: "URL", multiple: true, help: "lego 4's --server, which it does not record" },
  },
  examples: ["acmake import certbot", "acmake import lego /var/lib/lego"],
  run: ({ flags, args: [client = "", directory] }, context) => importClient(context, client, directory, flags.provider),
});

export const importLeCommand = defineCommand({
  name: "import-le",
  usage: "[DIR]",
  summary: "The same as import certbot",
  flags: {},
  examples: ["acmake import-le /etc/letsencrypt"],
  run: ({ args: [directory] }, context) => importClient(context, "certbot", directory, []),
});

export const importKeyCommand = defineCommand({
  name: "import-key",
  usage: "FILE",
  summary: "Import a certificate key in PEM form",
  description: "Copies the key to keys/ and prints its ID. To use it, give that ID as request.key.id in a target.",
  flags: {},
  examples: ["acmake import-key /etc/ssl/private/mail.key"],
  async run({ args: [file = ""] }, context) {
    const { importKey } = await import("../../store/keys.ts");
    const key = parseKey(await readInput(file), file);
    context.stdout.line(await withStore(context, context.runtime, (store) => importKey(store, key, context.runtime)));
  },
});

export const importPemAccountCommand = defineCommand({
  name: "import-pem-account",
  usage: "PROVIDER FILE",
  summary: "Import an account key in PEM form",
  description: "PROVIDER is the directory URL or the name of the CA that has the account.",
  flags: {},
  examples: ["acmake import-pem-account letsencrypt account.key"],
  async run({ args: [provider = "", file = ""] }, context) {
    await importAccountKey(context, providerArgument(provider), parseKey(await readInput(file), file));
  },
});

export const importJwkAccountCommand = defineCommand({
  name: "import-jwk-account",
  usage: "PROVIDER FILE",
  summary: "Import an account key in JWK form",
  description: "PROVIDER is the directory URL or the name of the CA that has the account.",
  flags: {},
  examples: ["acmake import-jwk-account letsencrypt private_key.json"],
  async run({ args: [provider = "", file = ""] }, context) {
    await importAccountKey(context, providerArgument(provider), parseJwk(await readInput(file), file));
  },
});

async function importClient(
  context: Context,
  client: string,
  directory: string | undefined,
  providers: string[],
): Promise<void> {
  const { runtime, stdout, stderr } = context;
  const { readClient } = await import("../../import/clients.ts");
  const { importFound } = await import("../../import/import.ts");
  const { withoutRepeats } = await import("../../import/omissions.ts");
  const urls = providers.map((provider) => providerArgument(provider));
  let failed = false;
  const watching: Report = (event) => {
    failed ||= event.type === "error";
    runtime.report(event);
  };
  const imported = await withoutRepeats(watching, async (report) => {
    const found = readClient(client, directory, context.stateDir, { providers: urls, now: runtime.now(), report });
    return withStore(context, runtime, (store) => importFound(store, found, { ...runtime, report }));
  });

  for (const { path, about, added } of imported) {
    const what = path.startsWith("accounts/") ? "account" : path.startsWith("certs/") ? "certificate" : path;
    stdout.line(
      added ? { text: "added  ", style: "green" } : { text: "present", style: "dim" },
      ` ${what}: `,
      abridge(about),
    );
  }
  // After an error, the other client still has certificates to renew.
  if (!context.batch && !failed && imported.some(({ path, added }) => added && !path.startsWith("accounts/"))) {
    stderr.line(
      `Next, run acmake to make the links in live/ and acmake check to test renewal, point your servers at them, and turn off ${client}'s timer.`,
    );
  }
}

async function importAccountKey(context: Context, provider: string, key: KeyObject): Promise<void> {
  const { importAccount } = await import("../../import/import.ts");
  const { path } = await withStore(context, context.runtime, (store) => importAccount(store, { provider, key }));
  context.stdout.line(path);
}
