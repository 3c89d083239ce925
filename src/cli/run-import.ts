import type { KeyObject } from "node:crypto";
import { abridge } from "../base/text.ts";
import { withStore } from "../store/store.ts";
import { providerArgument } from "./arguments.ts";
import type { Context } from "./command.ts";

export async function importClient(
  context: Context,
  client: string,
  directory: string | undefined,
  providers: string[],
): Promise<void> {
  const { runtime, stdout, stderr } = context;
  const { readClient } = await import("../import/clients.ts");
  const { importFound } = await import("../import/import.ts");
  const urls = providers.map((provider) => providerArgument(provider));
  const found = readClient(client, directory, urls, runtime.report);
  const imported = await withStore(context, runtime, (store) => importFound(store, found, runtime.report));

  for (const { path, about, added } of imported) {
    const what = path.startsWith("accounts/") ? "account" : path.startsWith("certs/") ? "certificate" : path;
    stdout.line(
      added ? { text: "added  ", style: "green" } : { text: "present", style: "dim" },
      ` ${what}: `,
      abridge(about),
    );
  }
  if (!context.batch && imported.some(({ added }) => added)) {
    stderr.line(
      `Next, run acmake to make the links in live/, point your servers at them, and turn off ${client}'s timer.`,
    );
  }
}

export async function importAccountKey(context: Context, provider: string, key: KeyObject): Promise<void> {
  const { importAccount } = await import("../import/import.ts");
  const { path } = await withStore(context, context.runtime, (store) => importAccount(store, { provider, key }));
  context.stdout.line(path);
}
