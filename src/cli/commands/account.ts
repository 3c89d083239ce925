import { asError } from "../../base/error.ts";
import { printable } from "../../base/text.ts";
import type { Change, Selection } from "../../manage/account.ts";
import { listAccounts, readAccountKey } from "../../store/accounts.ts";
import { readSnapshot, takeSnapshot } from "../../store/snapshot.ts";
import { withStore } from "../../store/store.ts";
import { providerArgument, usageError } from "../arguments.ts";
import { type Context, defineCommand } from "../command.ts";

export const accountCommand = defineCommand({
  name: "account",
  usage: "show|update|rollover|deactivate [ID]",
  summary: "Show or change accounts at CAs",
  description: `show asks the CAs about every account. The others act on the account ID, or else on each account at
    --provider, by default the CA in conf/target: update changes the contact address, rollover changes the key, and
    deactivate closes the account for good, after asking.`,
  flags: {
    provider: { type: "string", value: "CA", help: "A CA's name, or the URL of its directory" },
    email: { type: "string", value: "ADDRESS", help: "For update: the new contact address; empty for none" },
  },
  examples: [
    "acmake account show",
    "acmake account update --email hostmaster@example.com",
    "acmake account rollover --provider letsencrypt",
  ],
  async run({ flags: { provider, email }, args: [action, id] }, context) {
    if ((action === "update") !== (email !== undefined)) {
      throw usageError(action === "update" ? "update needs --email" : "--email belongs to update");
    }
    // An unset shell variable must not widen the choice to other accounts.
    if (id === "") throw usageError("the account's ID is empty");
    const selection = { id, provider: provider === undefined ? undefined : providerArgument(provider) };
    if (action === "show") return show(selection, context);

    const { changeAccounts, deactivate, setEmail } = await import("../../manage/account.ts");
    const { rollOver } = await import("../../ca/rollover.ts");
    let change: Change = action === "deactivate" ? deactivate(context.prompter) : rollOver;
    if (email !== undefined) change = setEmail(await parseEmail(email));
    await withStore(context, context.runtime, async (store) =>
      changeAccounts(store, await takeSnapshot(store), selection, change, context.runtime),
    );
  },
});

async function parseEmail(text: string): Promise<string> {
  const { email } = await import("../../target/schema.ts");
  const { validateFlag } = await import("../../target/validate.ts");
  return validateFlag("--email", email, text) ?? "";
}

async function show(selection: Selection, { stateDir, stdout, runtime }: Context): Promise<void> {
  const { inspectAccount } = await import("../../ca/inspect.ts");
  const { selectAccounts } = await import("../../manage/account.ts");
  const snapshot = await readSnapshot(stateDir);
  for (const [index, account] of selectAccounts(stateDir, selection).entries()) {
    try {
      const { status, url, contact, thumbprint } = await inspectAccount(stateDir, snapshot, account, runtime);
      if (index > 0) stdout.line();
      stdout.table([
        ["ID", account.keyId],
        ["provider", account.provider],
        ["status", { text: status, style: status === "valid" ? "green" : "red" }],
        ["URL", url ?? "none"],
        ["contact", contact.map((address) => address.replace(/^mailto:/, "")).join(", ") || "none"],
        ["thumbprint", thumbprint],
      ]);
    } catch (error) {
      runtime.signal.throwIfAborted();
      runtime.report({ type: "error", error: asError(error, `accounts/${account.id}`) });
    }
  }
}

export const accountThumbprintCommand = defineCommand({
  name: "account-thumbprint",
  usage: "",
  summary: "Print each account's thumbprint",
  description:
    "A line for each account: the thumbprint that a stateless web server needs, a tab, and the account's ID.",
  flags: {},
  examples: ["acmake account-thumbprint"],
  async run(_, { stateDir, stdout, runtime }) {
    const { thumbprint } = await import("../../acme/jws.ts");
    for (const account of listAccounts(stateDir)) {
      try {
        const key = readAccountKey(stateDir, account);
        if (key) stdout.fields(await thumbprint(key), account.id);
      } catch (error) {
        runtime.report({ type: "error", error: asError(error, `accounts/${account.id}`) });
      }
    }
  },
});

export const accountUrlCommand = defineCommand({
  name: "account-url",
  usage: "",
  summary: "Print the URL of the account at the default CA",
  description: "This is the value for a CAA record's accounturi.",
  flags: {},
  examples: ["acmake account-url"],
  async run(_, { stateDir, stdout, runtime }) {
    const { accountUrl } = await import("../../manage/account.ts");
    const url = await accountUrl(stateDir, await readSnapshot(stateDir), runtime);
    // A pipe gets no newline, as with acmetool.
    if (stdout.columns()) stdout.line(url);
    else process.stdout.write(printable(url));
  },
});
