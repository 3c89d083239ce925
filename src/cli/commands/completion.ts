import { defineCommand } from "../command.ts";
import { loadCommands } from "../command-table.ts";
import { bashCompletion } from "../completion/bash.ts";
import { zshCompletion } from "../completion/zsh.ts";

export default defineCommand({
  usage: "[bash|zsh]",
  summary: "Print a completion script for a shell",
  description: "Without an argument the script is for zsh if $SHELL names it, else for bash.",
  flags: {},
  examples: [
    "acmake completion bash >/etc/bash_completion.d/acmake",
    "acmake completion zsh >/usr/local/share/zsh/site-functions/_acmake",
  ],
  async run({ args: [shell = process.env.SHELL] }, { stdout }) {
    const script = shell?.endsWith("zsh") ? zshCompletion : bashCompletion;
    stdout.text(script(await loadCommands()));
  },
});
