// Which certificates will do for a target, and which of them is best.
import { compareText, unique } from "../base/collections.ts";
import { abridge } from "../base/text.ts";
import { MINUTE } from "../base/time.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { isStaging } from "../target/providers.ts";
import { linkName, type Target } from "../target/target.ts";
import { type Claim, missingNames } from "./claims.ts";
import { keyFits } from "./key.ts";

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
  const owner = (certificate: StoredCertificate): Owner => ownerOf(certificate, claim, served, snapshot);
  const own = (certificate: StoredCertificate): boolean => owner(certificate) === "own";
  // Another target's certificate counts only where it is served already, and then comes after this one's own.
  const fitting = suitable
    .filter((certificate) => served.has(certificate.id) || owner(certificate) !== "other")
    .filter(keepsPinnedKey(claim.target, suitable, served, snapshot));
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
  // What is served counts even if it no longer fits: it may fit again after the next edit, and must not come back.
  const rivals = unique([
    ...candidates.filter((certificate) => recent(certificate) || certificate === newest),
    ...[...served].flatMap((id) => snapshot.certificates.get(id ?? "") ?? []),
  ]);
  return { preferred, newest, superseded: newest !== undefined && !current(newest), rivals };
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

/** With `nobody`, the target may use a certificate, but prefers its own. */
type Owner = "own" | "other" | "nobody";

function ownerOf(
  certificate: StoredCertificate,
  { target, siblings }: Claim,
  served: Set<string | undefined>,
  snapshot: Snapshot,
): Owner {
  const { ledgers, live } = snapshot;
  const { id } = certificate;
  const orderedFor = ledgers.origins.get(id)?.target;
  const sibling = siblings.find(({ file }) => file === orderedFor);
  if (sibling === target || (sibling && ordersAlike(sibling, target))) return "own";
  // What is served stays, as its key may be published, unless it is another target's and not what this one asks for.
  const provider = providerOf(certificate, snapshot);
  const isAsAsked = keyFits(certificate, target.key) && target.issuers.some((issuer) => issuer.provider === provider);
  if (served.has(id) && (!sibling || isAsAsked)) return "own";
  if (sibling) return "other";
  // Its target is gone, or another client obtained it. Then the key and the links are all there is to go by.
  if (keyFits(certificate, target.key)) return orderedFor ? "nobody" : "own";
  const isLinked = siblings.some(({ names, label }) => names.some((name) => live.get(linkName(name, label)) === id));
  return isLinked ? "other" : "nobody";
}

/** Whether two targets differ only in their names, so that a certificate with all of them serves either. */
function ordersAlike(a: Target, b: Target): boolean {
  const request = ({ label, key, mustStaple, issuers }: Target): unknown => [
    label,
    key,
    mustStaple,
    issuers.map(({ provider, profile, preferredChain }) => [provider, profile, preferredChain]),
  ];
  return JSON.stringify(request(a)) === JSON.stringify(request(b));
}

/** A target that pins its key is not moved to some other target's certificate, however long that lasts. */
function keepsPinnedKey(
  { file, key }: Target,
  suitable: StoredCertificate[],
  served: Set<string | undefined>,
  { ledgers }: Snapshot,
): (certificate: StoredCertificate) => boolean {
  const pinned = key.id ?? (key.reuse ? suitable.find(({ id }) => served.has(id))?.keyId : undefined);
  return ({ id, keyId }) => !pinned || keyId === pinned || served.has(id) || ledgers.origins.get(id)?.target === file;
}

/** Why a certificate cannot serve a target, whatever its dates; undefined if it can. */
export function mismatch(certificate: StoredCertificate, target: Target, snapshot: Snapshot): string | undefined {
  const { csr, requiredKeyType, issuers } = target;
  if (certificate.placeholder) return "only a placeholder so far";
  const missing = missingNames(certificate, target.names);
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

/** The directory URL of the CA that issued a certificate, if that was recorded. */
export function providerOf(certificate: StoredCertificate, { ledgers }: Snapshot): string | undefined {
  return certificate.provider ?? ledgers.origins.get(certificate.id)?.provider;
}

function isFromStaging({ provider, url, issuer }: StoredCertificate): boolean {
  return isStaging(provider ?? url ?? "") || /^\(STAGING\)|^Fake LE /.test(issuer);
}
