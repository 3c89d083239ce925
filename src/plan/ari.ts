// Which certificates their CA is to be asked about now, so that most runs need no network.
import { unique } from "../base/collections.ts";
import { DAY, HOUR } from "../base/time.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { resolveProvider } from "../target/providers.ts";
import { providerOf } from "./origin.ts";
import type { TargetPlan, ValidPlan } from "./plan.ts";

/** The longest that a CA's renewal information is relied on. */
export const LONGEST_ARI_AGE = DAY;

/** The certificates in use whose ARI has run out. One that is being replaced needs none (RFC 9773 section 4.3). */
export function dueForAriCheck(plans: TargetPlan[], snapshot: Snapshot, now: number): StoredCertificate[] {
  const inUse = plans.flatMap((plan) => {
    if (plan.state === "invalid")
      return plan.served && plan.served.notAfter > now && !plan.served.placeholder ? plan.served : [];
    return ((plan.state === "ok" || mayBeRevoked(plan, snapshot, now)) && plan.certificate) || [];
  });
  return unique(inUse.filter((certificate) => nextAriCheck(certificate, snapshot, now) <= now));
}

/** A CRL may lag behind ARI by hours, so it is looked at again while the replacement is held up. */
function mayBeRevoked({ certificate, failure, limit }: ValidPlan, { ledgers }: Snapshot, now: number): boolean {
  if (!certificate || certificate.notAfter <= now || !(failure ?? limit)) return false;
  const window = ledgers.advice.get(certificate.id)?.window;
  return window !== undefined && window.end <= now;
}

export function nextAriCheck({ id }: StoredCertificate, { ledgers }: Snapshot, now: number): number {
  const { nextCheck = now, revoked } = ledgers.advice.get(id) ?? {};
  if (revoked) return Number.POSITIVE_INFINITY;
  // A time this far off was set before the clock was put back.
  return nextCheck > now + LONGEST_ARI_AGE + HOUR ? now : nextCheck;
}

/** Whether a renewal deserves a notice: the CA has revoked the certificate, or has something to explain. */
export function isUrgedByCa({ due, certificate }: ValidPlan, { ledgers }: Snapshot, now: number): boolean {
  if (!due || due.at > now) return false;
  const explained = ledgers.advice.get(certificate?.id ?? "")?.window?.explanation !== undefined;
  return due.by === "revocation" || (due.by === "window" && explained);
}

/** The CA that issued a certificate. If that was not recorded, it is the one of `providers` that its order was at. */
export function issuingCa(certificate: StoredCertificate, snapshot: Snapshot, providers: string[]): string | undefined {
  const recorded = providerOf(certificate, snapshot);
  const order = URL.parse(certificate.url ?? "");
  if (recorded || order?.protocol !== "https:") return recorded;
  const { host } = new URL(resolveProvider(order.origin));
  return providers.find((provider) => new URL(provider).host === host);
}
