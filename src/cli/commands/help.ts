import { defineCommand } from "../command.ts";
import { COMMAND_NAMES } from "../command-table.ts";
import { didYouMean, usageError } from "../flags.ts";
import { showHelp } from "../help.ts";

export default defineCommand({
  usage: "[COMMAND...]",
  summary: "Show help for a command",
  flags: {},
  examples: ["acmake help want"],
  async run({ args: [name] }, { stdout }) {
    if (name !== undefined && !COMMAND_NAMES.includes(name)) {
      throw usageError(`unknown command "${name}"`, didYouMean(name, COMMAND_NAMES));
    }
    await showHelp(stdout, name);
  },
});
