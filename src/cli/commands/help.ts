import { defineCommand } from "../command.ts";
import { showHelp } from "../help.ts";

export default defineCommand({
  usage: "[COMMAND...]",
  summary: "Show help for a command",
  flags: {},
  examples: ["acmake help want"],
  async run({ args: [name] }, { stdout }) {
    await showHelp(stdout, name);
  },
});
