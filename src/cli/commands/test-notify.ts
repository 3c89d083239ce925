import { unique } from "../../base/collections.ts";
import { asError } from "../../base/error.ts";
import { abridge } from "../../base/text.ts";
import { findHooks } from "../../hooks/find.ts";
import { createHookRunner, liveUpdated } from "../../hooks/run.ts";
import { describeSkipped } from "../../hooks/skipped.ts";
import { parseName, toName } from "../../pki/names.ts";
import { readLive } from "../../store/live.ts";
import { linkName } from "../../target/target.ts";
import { defineCommand } from "../command.ts";

export const testNotifyCommand = defineCommand({
  name: "test-notify",
  usage: "[NAME...]",
  takesLabels: true,
  summary: "Tell the hooks that certificates have changed",
  description: `Gives each hook the live-updated event for these entries of live/, or else for all of them, as a
    renewal would. The hooks really act, so servers are reloaded. It exits 1 if a hook fails.`,
  flags: {},
  examples: ["acmake test-notify example.com", "acmake test-notify  # every name in live/"],
  async run({ args }, { stateDir, hookDirs, hookTimeout, batch, runtime: { report, signal }, stdout }) {
    const live = readLive(stateDir);
    const links =
      args.length > 0 ? unique(args.map((arg) => (live.has(arg) ? arg : toLink(arg)))) : [...live.keys()].sort();
    if (links.length === 0) return report({ type: "warning", message: "live/ is empty, so no hook was run" });
    const absent = links.filter((link) => !live.has(link));
    if (absent.length > 0) report({ type: "warning", message: `live/ has no ${abridge(absent)}` });

    const found = findHooks(hookDirs);
    const { hooks, problems } = found;
    const skipped = describeSkipped(found);
    for (const error of problems) report({ type: "error", error });
    for (const about of skipped) report({ type: "warning", ...about });
    if (hooks.length + skipped.length === 0) {
      report({ type: "warning", message: `there is no hook to run in ${hookDirs.join(", ")}` });
    }
    const runner = createHookRunner({ hooks, stateDir, timeout: hookTimeout, report });
    const call = liveUpdated(links, signal);
    for (const hook of hooks) {
      try {
        const outcome = await runner.run(hook, call);
        if (!batch) stdout.line(`${hook.path}: ${outcome} the event`);
      } catch (error) {
        if (signal.aborted) throw error;
        report({ type: "error", error: asError(error) });
      }
    }
  },
});

/** Hooks build paths from these, so anything but NAME or NAME:LABEL is refused. */
function toLink(word: string): string {
  const [, name = word, label = ""] = /^([^:]+):([\w.+@=-]+)$/.exec(word) ?? [];
  return toName(word) ?? linkName(parseName(name), label);
}
