import { defineCommand } from "../command.ts";

export const testAlertCommand = defineCommand({
  name: "test-alert",
  usage: "",
  summary: "Send a test message by each way in conf/alerts",
  description: "It exits 1 if one cannot be sent.",
  flags: {},
  examples: ["acmake test-alert"],
  async run() {},
});
