// When a certificate is to be renewed.
import { DAY, HOUR, MINUTE } from "../base/time.ts";
import type { CertificateFacts } from "../pki/certificate.ts";
import type { Entry } from "../store/ledgers.ts";

export interface Due {
  at: number;
  /** The rule that set the time. `hold` is the guard against ordering in a loop. */
  by: "lifetime" | "margin" | "window" | "revocation" | "replacement" | "hold";
}

interface Circumstances {
  now: number;
  margin: number | undefined;
  superseded: boolean;
  renewalInfo: Entry<"advice"> | undefined;
  origin: Entry<"origins"> | undefined;
}

type Dates = Pick<CertificateFacts, "notBefore" | "notAfter">;

export function dueTime(certificate: Dates, { now, margin, superseded, renewalInfo, origin }: Circumstances): Due {
  if (superseded) return { at: Math.min(now, certificate.notAfter), by: "replacement" };
  const span = renewalSpan(certificate, margin);
  const ours: Due = { at: certificate.notAfter - span, by: span === margin ? "margin" : "lifetime" };
  // Holds count from when the certificate came, which means nothing if the clock has since been put back.
  const history = origin && origin.obtainedAt < now + HOUR ? origin : undefined;

  let due = ours;
  const theirs = timeFromCa(certificate, renewalInfo);
  if (theirs && theirs.at >= ours.at) {
    // A window can put renewal off, but not past an explicit margin, and always leaves time to try again.
    if (margin === undefined) due = { ...theirs, at: Math.min(theirs.at, certificate.notAfter - span / 3) };
  } else if (theirs) {
    // A CA that wants every new certificate replaced at once is obeyed after 1, 4, 16... days.
    const earlier = history?.hasty ?? 0;
    const pause = history && earlier > 0 ? history.obtainedAt + DAY * 4 ** (earlier - 1) : theirs.at;
    if (pause < ours.at) due = pause > theirs.at ? { at: pause, by: "hold" } : theirs;
  }
  if (!history || (due.at < ours.at && ours.at > history.obtainedAt)) return due;

  // A certificate that is due as it arrives points to a wrong clock or an odd CA, and another would be no better.
  const life = certificate.notAfter - history.obtainedAt;
  const rest = Math.min(renewalSpan(certificate), life > 0 ? life : Number.POSITIVE_INFINITY) / 2;
  const hold = history.obtainedAt + Math.max(rest, 5 * MINUTE);
  return hold > due.at ? { at: hold, by: "hold" } : due;
}

/** How long before expiry a certificate falls due: a third of its lifetime, half of a short one, at most `margin`. */
export function renewalSpan({ notBefore, notAfter }: Dates, margin = 30 * DAY): number {
  const lifetime = notAfter - notBefore;
  return Math.min(Math.round(lifetime / (lifetime < 10 * DAY ? 2 : 3)), margin);
}

function timeFromCa({ notAfter }: Dates, renewalInfo: Entry<"advice"> | undefined): Due | undefined {
  if (renewalInfo?.revoked) return { at: Math.min(renewalInfo.checkedAt, notAfter), by: "revocation" };
  return renewalInfo?.window && { at: renewalInfo.window.renewAt, by: "window" };
}

/** How many certificates in a row the CA has wanted replaced while they were young, if this one is replaced now. */
export function earlyRenewals(certificate: Dates, due: Due, origin: Entry<"origins"> | undefined, now: number): number {
  const early = now < certificate.notAfter - renewalSpan(certificate);
  const young = now - certificate.notBefore < (certificate.notAfter - certificate.notBefore) * 0.45;
  return ["window", "revocation", "hold"].includes(due.by) && early && young ? (origin?.hasty ?? 0) + 1 : 0;
}
