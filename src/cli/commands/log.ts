import { entriesAbout, gatherHistory, logJson } from "../../report/log.ts";
import { readSnapshot } from "../../store/snapshot.ts";
import { requireStateDir } from "../arguments.ts";
import { defineCommand } from "../command.ts";
import { JSON_FLAG } from "../flags.ts";
import { showLog } from "../view/log.ts";

export const logCommand = defineCommand({
  name: "log",
  usage: "[TARGET]",
  summary: "Show what runs did and what failed",
  description: `The newest comes last. A TARGET is a file in desired/ or a hostname, even one that is no longer wanted.
    It takes no lock and writes nothing. Only root and the owner of the state directory can read the log.`,
  flags: { json: JSON_FLAG },
  examples: ["acmake log", "acmake log example.com"],
  async run({ flags: { json }, args: [word] }, { stateDir, runtime, stdout, stderr }) {
    requireStateDir(stateDir);
    const all = gatherHistory(stateDir, runtime.report);
    const entries = word === undefined ? all : entriesAbout(word, all, await readSnapshot(stateDir));
    if (json) stdout.json(logJson(entries));
    else if (entries.length > 0) showLog(stdout, entries);
    else stderr.line(word === undefined ? "The log is empty." : `The log has nothing about ${word}.`);
  },
});
