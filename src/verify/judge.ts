// What a certificate that a server presents means for a target. It has no I/O and no clock.
import { groupBy } from "../base/collections.ts";
import { abridge, printable } from "../base/text.ts";
import { HOUR } from "../base/time.ts";
import type { CertificateFacts } from "../pki/certificate.ts";
import { wildcardFor } from "../pki/names.ts";
import { claimLinks } from "../plan/claims.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Presented } from "../store/ledger-schemas.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { type LiveName, liveNames } from "./last-look.ts";

/**
 * - `foreign`: it is for that name, and neither stale nor any target's.
 * - `other`: it is for other names, or another target's to answer for.
 */
export type Verdict = "live" | "stale" | "foreign" | "other";

export interface Judge {
  verdict(certificate: CertificateFacts, name: LiveName): Verdict;
  /** Higher for the target that a certificate is more likely to have been made for. */
  kinship(certificate: CertificateFacts, name: LiveName): number;
  describe(certificate: CertificateFacts): Presented;
}

export function covers({ names }: CertificateFacts, name: string): boolean {
  const wildcard = wildcardFor(name);
  return names.some((each) => each === name || each === wildcard);
}

const identity = ({ keyId, serial }: CertificateFacts): string => `${keyId} ${serial}`;
const lifetime = ({ notBefore, notAfter }: CertificateFacts): number => notAfter - notBefore;

/** Making one is linear in the size of the store. A verdict then costs the same however large that is. */
export function createJudge({ targets, invalid, certificates, live, ledgers }: Snapshot): Judge {
  const byIdentity = new Map([...certificates.values()].map((each) => [identity(each), each]));
  const stored = (certificate: CertificateFacts): StoredCertificate | undefined =>
    byIdentity.get(identity(certificate));
  const claims = claimLinks(targets);
  const byName = groupBy(
    claims.flatMap((claim) => liveNames(claim, { certificates, live })),
    ({ name }) => name,
  );

  // What lies under a link that no target wants is never renewed, so a server that reads it is left behind too.
  const owned = new Set(claims.flatMap(({ links }) => links));
  const doubtful = new Set(invalid.flatMap(({ names }) => names));
  const wanted = [...live].filter(
    ([link]) => owned.has(link) || doubtful.has(link) || doubtful.has(link.replace(/:[^:]*$/, "")),
  );
  const kept = new Set(wanted.map(([, id]) => id));
  const linkTo = new Map([...live, ...wanted].map(([link, id]) => [id, link]));

  function kinship(certificate: CertificateFacts, { target, certificate: current }: LiveName): number {
    const origin = ledgers.origins.get(stored(certificate)?.id ?? "");
    // A certificate that was culled, or that another client ordered, has no origin.
    const signs = [
      origin?.target === target.file,
      origin !== undefined && (origin.label ?? "") === target.label,
      certificate.keyId === current.keyId,
      certificate.key?.type === current.key?.type,
      certificate.names.toSorted().join() === current.names.toSorted().join(),
      certificate.issuer === current.issuer,
      Math.abs(lifetime(certificate) - lifetime(current)) <= 2 * HOUR,
    ];
    return signs.reduce((score, sign) => 2 * score + Number(sign), 0);
  }

  function verdict(certificate: CertificateFacts, own: LiveName): Verdict {
    const { name, certificate: current } = own;
    if (identity(certificate) === identity(current)) return "live";
    const known = stored(certificate);
    if (!covers(certificate, name) || (known && kept.has(known.id))) return "other";
    // A target with another label asks for the same name, and gets the same answer.
    const rivals = byName.get(name)?.filter(({ target }) => target.file !== own.target.file) ?? [];
    if (rivals.some((rival) => kinship(certificate, rival) > kinship(certificate, own))) return "other";
    const earlier = known && (known.notBefore <= current.notBefore || known.placeholder || known.revocation);
    return earlier || certificate.notAfter < current.notAfter ? "stale" : "foreign";
  }

  function describe(certificate: CertificateFacts): Presented {
    const { names, issuer, serial, notAfter } = certificate;
    const { id = undefined, placeholder = false } = stored(certificate) ?? {};
    return {
      id,
      link: id && linkTo.get(id),
      placeholder: placeholder || undefined,
      names: abridge(names),
      issuer: printable(issuer.slice(0, 100)),
      serial: serial.slice(0, 64),
      notAfter,
    };
  }

  return { verdict, kinship, describe };
}
