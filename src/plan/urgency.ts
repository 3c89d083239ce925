// Whether the certificate that visitors get has to go before its time, by the word of its CA.
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { isYoung } from "./due.ts";

/** `urged`: the moment that was drawn in the CA's renewal window has passed. */
export type Urgency = "revoked" | "urged";

/** What a plan does about the certificate. It is `blocked` by a wait, a failure or an invalid file. */
export type Progress = "replaced" | "ordering" | "not-due" | "blocked";

export function urgencyOf(
  certificate: StoredCertificate,
  progress: Progress,
  snapshot: Snapshot,
  now: number,
): Urgency | undefined {
  if (certificate.notAfter <= now) return undefined;
  if (isRevoked(certificate, snapshot)) return "revoked";
  const window = snapshot.ledgers.advice.get(certificate.id)?.window;
  // A clock that is fast would see every window as past.
  const caNow = now + (snapshot.ledgers.runs.get("last")?.clockOffset ?? 0);
  if (!window || caNow < window.renewAt || progress === "replaced") return undefined;
  // Every certificate meets a window late in its life, and a short one's may be open from its first day.
  const isOrdinary = !isYoung(certificate, window.end);
  const isMissed = progress === "blocked" || (progress === "not-due" && window.end <= caNow);
  return isMissed || !isOrdinary ? "urged" : undefined;
}

export function isRevoked(certificate: StoredCertificate | undefined, { ledgers }: Snapshot): boolean {
  return certificate?.revocation === "done" || ledgers.advice.get(certificate?.id ?? "")?.revoked === true;
}
