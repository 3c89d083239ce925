import { join } from "node:path";
import { AcmakeError, asError } from "../../base/error.ts";
import { listAttention } from "../../run/attention.ts";
import { survey } from "../../run/survey.ts";
import { ALERTS_FILE } from "../../store/alerts-reader.ts";
import { defineCommand } from "../command.ts";

const DONE = { mail: "handed to sendmail; see that it arrives", webhook: "sent", heartbeat: "fetched" };

export const testAlertCommand = defineCommand({
  name: "test-alert",
  usage: "",
  summary: "Send a test message by each way in conf/alerts",
  description: `It exits 1 if one cannot be sent, or none is set, and it changes nothing. As the heartbeat says that all
    is well, it is left out while anything needs attention.`,
  flags: {},
  examples: ["acmake test-alert"],
  async run(_, context) {
    const { stateDir, batch, runtime, stdout } = context;
    const found = await survey(context, { respectBackoff: true });
    const { usable = [], faults = [] } = found.snapshot.alerts ?? {};
    if (usable.length + faults.length === 0) {
      const hint = 'write "mail: ADDRESS" there; docs/alerts.md has the other ways';
      throw new AcmakeError("bad-input", "no way to send alerts is set", {
        subject: join(stateDir, ALERTS_FILE),
        hint,
      });
    }
    for (const { code, message, subject, hint } of faults) {
      runtime.report({ type: "error", error: new AcmakeError(code, message, { subject, hint }) });
    }
    const { send } = await import("../../alert/send.ts");
    for (const way of usable) {
      if (way === "heartbeat" && listAttention(found).length > 0) {
        const message = "heartbeat: not fetched, as that would hide that something needs attention";
        runtime.report({ type: "warning", subject: ALERTS_FILE, message, hint: "see acmake status" });
        continue;
      }
      try {
        await send(way, [], found, runtime);
        if (!batch) stdout.line(`${way}: ${DONE[way]}`);
      } catch (thrown) {
        if (runtime.signal.aborted) throw thrown;
        const error = asError(thrown);
        runtime.report({
          type: "error",
          error: error.with({ subject: ALERTS_FILE, message: `${way}: ${error.message}` }),
        });
      }
    }
  },
});
