import { takeSnapshot } from "../../store/snapshot.ts";
import { withStore } from "../../store/store.ts";
import { defineCommand } from "../command.ts";
import { editReport } from "../events.ts";

export default defineCommand({
  usage: "NAME...",
  summary: "Stop renewing certificates for these names",
  description:
    "Takes the names out of every target, and deletes a target that is left with none. Their links stay, so that servers still start, until cull --retired removes them.",
  flags: {},
  examples: ["acmake unwant old.example.com"],
  async run({ args }, context) {
    const { parseNames } = await import("../../target/name-list.ts");
    const { unwant } = await import("../../manage/want.ts");
    const names = parseNames(args);
    await withStore(context, context.runtime, async (store) =>
      unwant(store, await takeSnapshot(store), names, editReport(context)),
    );
  },
});
