// The planner's reasons, in words.
import { abridge } from "../base/text.ts";
import { formatDate, formatDuration, formatTime } from "../base/time.ts";
import { withoutCovered } from "../pki/names.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Entry } from "../store/ledgers.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Target } from "../target/target.ts";
import { mismatch } from "./choice.ts";
import { type Claim, missingNames } from "./claims.ts";
import type { Due } from "./due.ts";
import { keyFits } from "./key.ts";
import { pausesOf } from "./limits.ts";
import { providerOf } from "./origin.ts";
import type { Schedule } from "./schedule.ts";
import type { Urgency } from "./urgency.ts";

const RULES = {
  lifetime: "by its lifetime",
  margin: "by satisfy.margin",
  window: "by the CA's window",
  revocation: "by its revocation",
  hold: "held back so as not to order in a loop",
};

const REVOKED = "the certificate is revoked";

export function describeDue(
  { notAfter }: StoredCertificate,
  due: Due,
  renewalInfo: Entry<"advice"> | undefined,
  schedule: Schedule | undefined,
  now: number,
): string {
  if (notAfter <= now) {
    const expired = `expired on ${formatTime(notAfter)}`;
    if (due.at <= now) return expired;
    if (due.cameExpired) return `${expired}, which is before it was obtained: check the clock`;
    return `${expired}; ${describeHold(due)}`;
  }
  if (due.by === "replacement") return "the certificate that replaced this one has expired or was revoked";
  const explanation = due.by === "window" ? renewalInfo?.window?.explanation : undefined;
  const rule =
    due.usual !== undefined && schedule
      ? `as ${describeSchedule(schedule)} (otherwise on ${formatTime(due.usual)}, ${RULES[due.by]})`
      : RULES[due.by];
  return `due ${due.at <= now ? "since" : "on"} ${formatTime(due.at)}, ${rule}${explanation ? `; see ${explanation}` : ""}`;
}

function describeSchedule({ wait, job, observed }: Schedule): string {
  const apart = formatDuration(wait);
  return job && !observed ? `${job.file} waits up to ${apart} between runs` : `runs have been up to ${apart} apart`;
}

export function describeWait(until: number, caAsked: boolean, cause: string): string {
  return `waiting until ${formatTime(until)}, ${caAsked ? "as the CA asked" : "as the last attempt failed"}: ${cause}`;
}

/** Puts what the CA has said of a certificate before the `reason` that tells how its replacement stands. */
export function describeUrgency(urgency: Urgency, renewalInfo: Entry<"advice"> | undefined, reason: string): string {
  const { revoked, reason: why, window } = renewalInfo ?? {};
  if (urgency === "urged") {
    const see = window?.explanation && !reason.includes(window.explanation) ? ` (see ${window.explanation})` : "";
    return `the CA wants it replaced now${see}; ${reason}`;
  }
  if (revoked) return `the CA has revoked it${why ? ` (${why})` : ""}; ${reason}`;
  return reason === REVOKED ? reason : `${REVOKED}; ${reason}`;
}

export function describeHold({ at }: Due): string {
  return `its renewal is held back until ${formatTime(at)}, so as not to order in a loop`;
}

/** For a target that no certificate satisfies. It is not `missing` while what is served still covers its names. */
export function describeLack(
  { target, links }: Claim,
  served: StoredCertificate | undefined,
  snapshot: Snapshot,
  now: number,
): { state: "missing" | "needs-renewing"; reason: string } {
  if (!served) {
    const broken = links.find((link) => snapshot.live.has(link));
    return { state: "missing", reason: broken ? `live/${broken} leads to no certificate` : "no certificate yet" };
  }
  const works = served.hasKey && !served.placeholder && served.notAfter > now;
  return {
    state:
      works && withoutCovered(missingNames(served, target.names), served.names).length === 0
        ? "needs-renewing"
        : "missing",
    reason: mismatch(served, target, snapshot) ?? REVOKED,
  };
}

/** What a reader of the target file would not expect. */
export function standingNotes(claim: Claim, certificate: StoredCertificate | undefined, snapshot: Snapshot): string[] {
  const notes = [...claim.ceded].map(([link, owner]) => `${link} belongs to ${owner}`);
  if (!certificate) return notes;
  for (const { at, error } of pausesOf(claim.target, snapshot)) {
    notes.push(`on ${formatDate(at)}: ${error.message}${error.hint ? `; ${error.hint}` : ""}`);
  }
  return notes;
}

/** How the next certificate will differ from this one, which satisfies the target all the same. */
export function pendingChanges(claim: Claim, certificate: StoredCertificate, snapshot: Snapshot): string[] {
  const { issuers, key, csr } = claim.target;
  const notes: string[] = [];
  const dropped = droppedNames(claim.target, certificate, snapshot);
  if (dropped.length > 0) notes.push(`the certificate keeps ${abridge(dropped)} until the next renewal`);
  const provider = providerOf(certificate, snapshot);
  if (provider && provider !== issuers[0].provider) {
    notes.push(`issued by ${provider}; ${issuers[0].provider} is asked at the next renewal`);
  }
  const { preferredProfile } = issuers[0];
  if (preferredProfile && preferredProfile !== snapshot.ledgers.origins.get(certificate.id)?.profile) {
    notes.push(`the profile ${preferredProfile} is asked for at the next renewal, if the CA offers it for these names`);
  }
  if (!csr && !keyFits(certificate, key)) notes.push("the key changes at the next renewal");
  return notes;
}

/** The names that a target's certificate has and its next will lack. One that it shares with another target has none. */
function droppedNames(target: Target, { id, names }: StoredCertificate, { ledgers }: Snapshot): string[] {
  const { file, listedNames, requestNames } = target;
  if ((ledgers.origins.get(id)?.target ?? file) !== file) return [];
  return withoutCovered(missingNames({ names: listedNames ?? requestNames }, names), requestNames);
}
