import { defineCommand } from "../command.ts";

export const logCommand = defineCommand({
  name: "log",
  usage: "[TARGET]",
  summary: "Show what runs did and what failed",
  description: "Newest last.",
  flags: {},
  examples: ["acmake log"],
  async run() {},
});
