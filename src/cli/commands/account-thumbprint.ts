import { asError } from "../../base/error.ts";
import { listAccounts, readAccountKey } from "../../store/accounts.ts";
import { defineCommand } from "../command.ts";

export default defineCommand({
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
