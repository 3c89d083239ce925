// Which certificates will do for a target, and which of them is best.
import { compareText, remember, unique } from "../base/collections.ts";
import { abridge } from "../base/text.ts";
import { MINUTE } from "../base/time.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { isStaging } from "../target/providers.ts";
import type { Target } from "../target/target.ts";
import { type Claim, unmetNames } from "./claims.ts";
import { type Preference, preferenceFor, providerOf } from "./origin.ts";

interface Choice {
  /** The certificate that the target's links should lead to. */
  preferred?: StoredCertificate;
  /** The one whose age decides renewal: `preferred`, or a replacement for it that is not valid yet. */
  newest?: StoredCertificate;
  /** `newest` was replaced once, by a certificate that has since expired or been revoked. */
  superseded: boolean;
  /** All that the next certificate takes over from. */
  rivals: StoredCertificate[];
}

/** A clock that is no further than this from a CA's counts as right. */
export const TOLERATED_SKEW = 2 * MINUTE;

/** `covering` are the certificates that have all the target's names. */
export function choose(claim: Claim, covering: StoredCertificate[], snapshot: Snapshot, now: number): Choice {
  const { ledgers, live } = snapshot;
  const served = new Set(claim.links.map((link) => live.get(link)));
  const suitable = covering.filter((certificate) => !mismatch(certificate, claim.target, snapshot));
  const preferences = new Map<StoredCertificate, Preference>();
  const preference = (certificate: StoredCertificate): Preference =>
    remember(preferences, certificate, () => preferenceFor(certificate, claim, snapshot));
  const own = (certificate: StoredCertificate): boolean => preference(certificate) === "first";
  const fitting = suitable
    .filter((certificate) => preference(certificate) !== "never")
    .filter(keepsPinnedKey(claim, served, snapshot));
  // What another target's certificate took over from is nothing to this one.
  const successors = fitting.some(own) ? fitting.filter(own) : fitting;
  const replaced = new Set(successors.flatMap(({ id }) => ledgers.origins.get(id)?.replaces ?? []));
  const candidates = fitting.filter(({ revocation }) => !revocation);

  // A slow clock must not hold back a new certificate, nor take back one that is being served.
  const latestNow = now + Math.max(0, ledgers.runs.get("last")?.clockOffset ?? 0) + TOLERATED_SKEW;
  const started = ({ id, notBefore }: StoredCertificate): boolean => notBefore <= latestNow || served.has(id);
  const unexpired = ({ notAfter }: StoredCertificate): boolean => now < notAfter;
  // One that seemed expired as it arrived shows a fast clock. Passing it over would order another on every run.
  const recent = (certificate: StoredCertificate): boolean =>
    unexpired(certificate) || certificate.notAfter <= (ledgers.origins.get(certificate.id)?.obtainedAt ?? 0);
  const current = ({ id }: StoredCertificate): boolean => !replaced.has(id);
  const usable = (certificate: StoredCertificate): boolean => started(certificate) && unexpired(certificate);

  const preferred = best(candidates, [usable, (certificate) => usable(certificate) && own(certificate), current]);
  const newest = best(candidates, [recent, own, current]);
  // What is served, or is another target's for now, counts too: it may fit later, and must not take over then.
  const rivals = unique([
    ...candidates.filter((certificate) => recent(certificate) || certificate === newest),
    ...suitable.filter((certificate) => preference(certificate) === "never" && recent(certificate)),
    ...[...served].flatMap((id) => snapshot.certificates.get(id ?? "") ?? []),
  ]);
  return { preferred, newest, superseded: newest !== undefined && !current(newest), rivals };
}

/**
 * What a target's links lead to. Where they differ, one that reuses its key goes by its own certificate, and not by
 * whatever was behind a link that it has just gained.
 */
export function servedCertificate(
  { target, links, siblings }: Claim,
  snapshot: Snapshot,
): StoredCertificate | undefined {
  const { certificates, live, ledgers } = snapshot;
  const served = unique(links.flatMap((link) => certificates.get(live.get(link) ?? "") ?? []));
  if (!target.key.reuse || served.length < 2) return served[0];
  const real = served.filter(({ placeholder }) => !placeholder);
  const orderedFor = ({ id }: StoredCertificate): string | undefined => ledgers.origins.get(id)?.target;
  const own = real.filter((certificate) => orderedFor(certificate) === target.file);
  const isClaimed = (certificate: StoredCertificate): boolean =>
    siblings.some(({ file }) => file === orderedFor(certificate));
  return best(own, []) ?? real.find((certificate) => !isClaimed(certificate)) ?? real[0] ?? served[0];
}

/** The certificate that passes the earliest of `tests`; among equals, the one that lasts longest. */
function best(
  certificates: StoredCertificate[],
  tests: ((certificate: StoredCertificate) => boolean)[],
): StoredCertificate | undefined {
  return certificates.toSorted(
    (a, b) =>
      tests.reduce((order, test) => order || Number(test(b)) - Number(test(a)), 0) ||
      b.notAfter - a.notAfter ||
      compareText(a.id, b.id),
  )[0];
}

/** A target that pins its key is not moved to some other target's certificate, however long that lasts. */
function keepsPinnedKey(
  claim: Claim,
  served: Set<string | undefined>,
  snapshot: Snapshot,
): (certificate: StoredCertificate) => boolean {
  const { file, key } = claim.target;
  const { ledgers } = snapshot;
  const current = key.reuse ? servedCertificate(claim, snapshot) : undefined;
  // A name that has just been added to the target takes nothing from the worth of its key.
  const isKept = current && !mismatch(current, { ...claim.target, names: [] }, snapshot);
  const pinned = key.id ?? (isKept ? current.keyId : undefined);
  // A key that is named waits for the next renewal, so until then what is served will do.
  const waits = (id: string): boolean => key.id !== undefined && served.has(id);
  return ({ id, keyId }) => !pinned || keyId === pinned || waits(id) || ledgers.origins.get(id)?.target === file;
}

/** Why a certificate cannot serve a target, whatever its dates; undefined if it can. */
export function mismatch(certificate: StoredCertificate, target: Target, snapshot: Snapshot): string | undefined {
  const { csr, requiredKeyType, issuers } = target;
  if (certificate.placeholder) return "only a placeholder so far";
  const missing = unmetNames(certificate, target);
  if (missing.length > 0) return `the certificate lacks ${abridge(missing)}`;
  if (csr && certificate.keyId !== csr.keyId) return `the certificate is not for the key in ${csr.path}`;
  if (!csr && !certificate.hasKey) return "the certificate's key is missing or damaged";
  if (requiredKeyType && certificate.key?.type !== requiredKeyType) return `the key is not ${requiredKeyType}`;

  const provider = providerOf(certificate, snapshot);
  const named = issuers.filter((issuer) => issuer.provider === provider);
  if (named.length === 0 && !isStaging(issuers[0].provider) && isFromStaging(certificate)) {
    return "the certificate is from staging";
  }
  // A fallback may be the same CA with another profile.
  const profiles = (named.length > 0 ? named : [issuers[0]]).map(({ profile }) => profile);
  const ordered = snapshot.ledgers.origins.get(certificate.id)?.profile;
  if (profiles.every((profile) => profile && profile !== ordered)) {
    return `the certificate does not have the profile ${profiles[0]}`;
  }
  return undefined;
}

export function isFromStaging({
  provider,
  url,
  issuer,
}: Pick<StoredCertificate, "provider" | "url" | "issuer">): boolean {
  return isStaging(provider ?? url ?? "") || /^\(STAGING\)|^Fake LE /.test(issuer);
}
