import { REVOCATION_REASONS } from "../../pki/revocation.ts";
import { recording } from "../../run/record.ts";
import { takeSnapshot } from "../../store/snapshot.ts";
import { withStore } from "../../store/store.ts";
import { defineCommand } from "../command.ts";
import { reconcileAndReport } from "./reconcile.ts";

export const revokeCommand = defineCommand({
  name: "revoke",
  usage: "ID|NAME|PATH",
  takesLabels: true,
  summary: "Revoke a certificate, and replace it if it is wanted",
  description: `Takes a certificate's ID, a name in live/, or the path of a certificate. A key's ID or path, or the reason
    key-compromise, revokes every certificate for that key. If the CA cannot be reached, later runs try again.`,
  flags: {
    reason: { type: "string", value: "REASON", choices: REVOCATION_REASONS, help: "Why, as the CA will publish it" },
  },
  examples: ["acmake revoke example.com", "acmake revoke --reason key-compromise /etc/postfix/tls.pem"],
  async run({ flags: { reason }, args: [word = ""] }, context) {
    const { revoke } = await import("../../manage/revoke.ts");
    const targets = await withStore(context, context.runtime, async (store) => {
      const snapshot = await takeSnapshot(store);
      return recording(store, snapshot, context.runtime, (runtime) => revoke(store, snapshot, word, reason, runtime));
    });
    if (targets.length > 0) await reconcileAndReport(context, { targets });
  },
});
