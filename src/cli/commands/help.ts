import { usageError } from "../arguments.ts";
import { defineCommand } from "../command.ts";
import { BASH_SCRIPT, ZSH_SCRIPT } from "../completion.ts";
import { suggestCommand } from "../guides.ts";
import { commandHelp, overview } from "../help.ts";

export const helpCommand = defineCommand({
  name: "help",
  usage: "[COMMAND...]",
  summary: "Show help for a command",
  flags: {},
  examples: ["acmake help want"],
  async run({ args: [name] }, { commands, stdout }) {
    const command = commands.find((each) => each.name === name);
    if (name && !command) throw usageError(`unknown command "${name}"`, suggestCommand(commands, name));
    stdout.text(await (command ? commandHelp(command) : overview(commands)));
  },
});

export const completionCommand = defineCommand({
  name: "completion",
  usage: "[bash|zsh]",
  summary: "Print a completion script for a shell",
  description: "Without an argument the script is for zsh if $SHELL names it, else for bash.",
  flags: {},
  examples: [
    "acmake completion bash >/etc/bash_completion.d/acmake",
    "acmake completion zsh >/usr/local/share/zsh/site-functions/_acmake",
  ],
  run({ args: [shell = process.env.SHELL] }, { stdout }) {
    stdout.text(shell?.endsWith("zsh") ? ZSH_SCRIPT : BASH_SCRIPT);
  },
});
