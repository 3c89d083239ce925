import { printable } from "../../base/text.ts";
import { readSnapshot } from "../../store/snapshot.ts";
import { defineCommand } from "../command.ts";

export default defineCommand({
  usage: "",
  summary: "Print the URL of the account at the default CA",
  description: "This is the value for a CAA record's accounturi.",
  flags: {},
  examples: ["acmake account-url"],
  async run(_, { stateDir, stdout, runtime }) {
    const { accountUrl } = await import("../../manage/account.ts");
    const url = await accountUrl(stateDir, await readSnapshot(stateDir), runtime);
    // Scripts get what acmetool gives them, which has no newline.
    if (stdout.columns()) stdout.line(url);
    else process.stdout.write(printable(url));
  },
});
