// The planner's reasons, in words.
import { formatTime } from "../base/time.ts";
import { withoutCovered } from "../pki/names.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Entry } from "../store/ledgers.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { mismatch } from "./choice.ts";
import { type Claim, missingNames } from "./claims.ts";
import type { Due } from "./due.ts";
import { keyFits } from "./key.ts";
import { providerOf } from "./origin.ts";

const RULES = {
  lifetime: "by its lifetime",
  margin: "by satisfy.margin",
  window: "by the CA's window",
  revocation: "as the CA has revoked it",
  hold: "held back so as not to order in a loop",
};

export function describeDue(
  { notAfter }: StoredCertificate,
  due: Due,
  renewalInfo: Entry<"advice"> | undefined,
  now: number,
): string {
  if (notAfter <= now) {
    const doubt = due.at > now ? ", which is before it was obtained: check the clock" : "";
    return `expired on ${formatTime(notAfter)}${doubt}`;
  }
  if (due.by === "replacement") return "the certificate that replaced this one has expired or was revoked";
  const explanation =
    due.by === "window" && renewalInfo?.window?.explanation ? `; see ${renewalInfo.window.explanation}` : "";
  const when = `due ${due.at <= now ? "since" : "on"} ${formatTime(due.at)}, ${RULES[due.by]}${explanation}`;
  return due.by === "revocation" ? when + revocationReason(renewalInfo) : withRevocation(when, renewalInfo);
}

export function describeWait(
  until: number,
  caAsked: boolean,
  cause: string,
  renewalInfo: Entry<"advice"> | undefined,
): string {
  return withRevocation(
    `waiting until ${formatTime(until)}, ${caAsked ? "as the CA asked" : "after"}: ${cause}`,
    renewalInfo,
  );
}

function withRevocation(text: string, renewalInfo: Entry<"advice"> | undefined): string {
  return renewalInfo?.revoked ? `the CA has revoked it${revocationReason(renewalInfo)}; ${text}` : text;
}

function revocationReason(renewalInfo: Entry<"advice"> | undefined): string {
  return renewalInfo?.reason ? ` (${renewalInfo.reason})` : "";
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
    reason: mismatch(served, target, snapshot) ?? "the certificate is revoked",
  };
}

/** What a reader of the target file would not expect. */
export function pendingChanges(claim: Claim, certificate: StoredCertificate | undefined, snapshot: Snapshot): string[] {
  const { issuers, key, csr } = claim.target;
  const notes = [...claim.ceded].map(([link, owner]) => `${link} belongs to ${owner}`);
  if (!certificate) return notes;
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
