// When a certificate is to be renewed.
import { clamp, DAY, HOUR, MINUTE } from "../base/time.ts";
import type { CertificateFacts } from "../pki/certificate.ts";
import type { Entry } from "../store/ledgers.ts";
import { lastSpareRun, type Schedule, withLeeway } from "./schedule.ts";

export interface Due {
  at: number;
  /** The rule that set the time. `hold` is the guard against ordering in a loop. */
  by: "lifetime" | "margin" | "window" | "revocation" | "replacement" | "hold";
  /** The time that the rule gives, if `at` is earlier because the next run might come too late. */
  usual?: number;
  /** It is held back although, by this machine's clock, it had expired before it was obtained. */
  cameExpired?: true;
}

interface Circumstances {
  now: number;
  margin: number | undefined;
  superseded: boolean;
  renewalInfo: Entry<"advice"> | undefined;
  origin: Entry<"origins"> | undefined;
  schedule: Schedule | undefined;
}

type Dates = Pick<CertificateFacts, "notBefore" | "notAfter">;

export function dueTime(certificate: Dates, circumstances: Circumstances): Due {
  const { now, superseded, origin, schedule } = circumstances;
  if (superseded) return { at: Math.min(now, certificate.notAfter), by: "replacement" };
  // Holds count from when the certificate came, which means nothing if the clock has since been put back.
  const known = { ...circumstances, origin: origin && origin.obtainedAt < now + HOUR ? origin : undefined };
  const usual = usualTime(certificate, known);
  const at = schedule ? timeAhead(certificate, usual, known, schedule) : usual.at;
  return at < usual.at ? { at, by: usual.by, usual: usual.at } : usual;
}

/** The time for a client that can wake whenever it likes. */
function usualTime(certificate: Dates, { margin, renewalInfo, origin: history }: Circumstances): Due {
  const span = renewalSpan(certificate, margin);
  const ours: Due = { at: certificate.notAfter - span, by: span === margin ? "margin" : "lifetime" };

  let due = ours;
  const theirs = timeFromCa(certificate, renewalInfo);
  if (theirs && theirs.at >= ours.at) {
    // A window can put renewal off, but not past an explicit margin, and always leaves time to try again.
    if (margin === undefined) due = { ...theirs, at: Math.min(theirs.at, certificate.notAfter - span / 3) };
  } else if (theirs) {
    const pause = earlyRenewalHold(history) ?? theirs.at;
    if (pause < ours.at) due = pause > theirs.at ? { at: pause, by: "hold" } : theirs;
  }
  if (!history || (due.at < ours.at && ours.at > history.obtainedAt)) return due;

  // A certificate that is due as it arrives points to a wrong clock or an odd CA, and another would be no better.
  const life = certificate.notAfter - history.obtainedAt;
  const rest = Math.min(renewalSpan(certificate), life > 0 ? life : Number.POSITIVE_INFINITY) / 2;
  const hold = history.obtainedAt + Math.max(rest, 5 * MINUTE);
  return hold > due.at ? { at: hold, by: "hold", ...(life <= 0 && { cameExpired: true }) } : due;
}

/** A CA that wants every new certificate replaced at once is obeyed after 1, 4, 16... days. */
function earlyRenewalHold(origin: Entry<"origins"> | undefined): number | undefined {
  return origin?.hasty ? origin.obtainedAt + DAY * 4 ** (origin.hasty - 1) : undefined;
}

/** The time from which the next run might be late, though never so soon after the last order that orders could loop. */
function timeAhead(certificate: Dates, usual: Due, circumstances: Circumstances, schedule: Schedule): number {
  const { margin, renewalInfo, origin } = circumstances;
  const { notBefore, notAfter } = certificate;
  const { wait } = schedule;
  const since = origin?.obtainedAt ?? notBefore;
  const life = notAfter - since;
  const least = shortestUse(life);

  // Our own times are not exact: a run may come until a quarter of the time from there to expiry has gone.
  const isOurs = usual.by === "lifetime" || usual.by === "margin";
  const late = isOurs ? usual.at + renewalSpan(certificate, margin) / 4 - wait : usual.at;
  // A certificate serves a third of its life, unless it would then expire before the next run.
  const use = clamp(life - withLeeway(wait), least, Math.max(least, life / 3));
  const forSafety = Math.max(Math.min(late, lastSpareRun(notAfter, schedule)), since + use);

  const window = usual.by === "window" ? renewalInfo?.window : undefined;
  if (!window) return Math.round(forSafety);
  // RFC 9773 section 4.2 has a run renew if the chosen time is before the next. But Let's Encrypt waives its limits
  // only within the window, so its start is waited for if a run is sure to come before its end.
  const forWindow = Math.max(window.renewAt - wait, Math.min(window.start, window.end - wait));
  return Math.round(Math.min(forSafety, Math.max(forWindow, since + least, earlyRenewalHold(origin) ?? 0)));
}

/**
 * No schedule has a certificate replaced sooner than this. Let's Encrypt, whose shortest last over six days, allows
 * one for the same names every 34 hours.
 */
export function shortestUse(life: number): number {
  return life > 4.5 * DAY ? 36 * HOUR : Math.max(life / 8, 5 * MINUTE);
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
  // That a run comes ahead of the CA's time is not the CA's doing.
  const at = Math.max(now, due.usual ?? now);
  const early = at < certificate.notAfter - renewalSpan(certificate) && isYoung(certificate, at);
  return ["window", "revocation", "hold"].includes(due.by) && early ? (origin?.hasty ?? 0) + 1 : 0;
}

/** Whether this time is before any at which a CA would have the certificate renewed in the ordinary way. */
export function isYoung({ notBefore, notAfter }: Dates, time: number): boolean {
  return time - notBefore < (notAfter - notBefore) * 0.45;
}
