// The dns-persist-01 records that obtained a certificate, where it is known that they will not renew it.
import type { AttentionItem } from "../base/attention.ts";
import { shellWord } from "../base/text.ts";
import { formatTime } from "../base/time.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { listsType } from "../target/account-records.ts";
import { challengesUsed, type ValidPlan } from "./plan.ts";

/** Only until the certificate is due: from then on, its order's error says what is wrong. */
export function recordAttention(plan: ValidPlan, snapshot: Snapshot): AttentionItem[] {
  const { file, state, claim, certificate } = plan;
  if (state !== "ok" || !certificate || !listsType(claim.target, "dns-persist-01")) return [];
  if (!challengesUsed(plan, snapshot).includes("dns-persist-01")) return [];

  const { provider, recordsEndAt = Number.POSITIVE_INFINITY } = snapshot.ledgers.origins.get(certificate.id) ?? {};
  const renew = `acmake reconcile --force ${shellWord(file)}`;
  const item = {
    kind: "route",
    severity: "warning",
    code: "challenge",
    subject: file,
    target: file,
    part: "dns-persist-01",
  } as const;
  if (!certificate.accountId || !claim.target.issuers.some((issuer) => issuer.provider === provider)) {
    const message = "its dns-persist-01 records were made for another account than the next order will use";
    return [{ ...item, message, hint: `to learn the new records, and to renew once they are there, run: ${renew}` }];
  }
  if (recordsEndAt >= certificate.notAfter) return [];
  const message = `a dns-persist-01 record ends at ${formatTime(recordsEndAt)}, before the certificate does`;
  return [{ ...item, message, hint: `raise its persistUntil, or leave that out; then run: ${renew}` }];
}
