// Reasons for revoking a certificate, and finding certificates in a CRL.
import { verify, type X509Certificate } from "node:crypto";
import { AcmakeError } from "../base/error.ts";
import {
  type Element,
  elements,
  extensionValue,
  findExtension,
  INTEGER,
  SEQUENCE,
  select,
  serialBytes,
} from "./der.ts";

/** The reasons that a subscriber may give for revoking a certificate. */
export const REVOCATION_REASONS = [
  "unspecified",
  "key-compromise",
  "affiliation-changed",
  "superseded",
  "cessation-of-operation",
] as const;

export type RevocationReason = (typeof REVOCATION_REASONS)[number];

/** RFC 5280 section 5.3.1 */
export const REASON_CODES: Record<RevocationReason, number> = {
  unspecified: 0,
  "key-compromise": 1,
  "affiliation-changed": 3,
  superseded: 4,
  "cessation-of-operation": 5,
};

/** 2.5.29.31 */
const DISTRIBUTION_POINTS = "551d1f";

/** 2.5.29.21 */
const REASON_CODE = "551d15";

/** The digest of each signature algorithm, by encoded OID: RSA PKCS #1, ECDSA, then Ed25519, which has its own. */
const DIGESTS: Record<string, string | null> = {
  "2a864886f70d01010b": "sha256",
  "2a864886f70d01010c": "sha384",
  "2a864886f70d01010d": "sha512",
  "2a8648ce3d040302": "sha256",
  "2a8648ce3d040303": "sha384",
  "2a8648ce3d040304": "sha512",
  "2b6570": null,
};

/** The first web address at which a certificate says its CRL is (RFC 5280 section 4.2.1.13). */
export function crlUrl(certificate: X509Certificate): string | undefined {
  const uris = select(extensionValue(certificate, DISTRIBUTION_POINTS), SEQUENCE, SEQUENCE, 0xa0, 0xa0, 0x86);
  return [...uris].map(String).find((uri) => /^https?:\/\//i.test(uri) && URL.canParse(uri));
}

/** Which of `certificates` a CRL lists, and why, if that is one of our reasons. Throws unless `issuer` signed it. */
export function findRevoked(
  crl: Buffer,
  issuer: X509Certificate,
  certificates: X509Certificate[],
): Map<X509Certificate, RevocationReason | undefined> {
  const serials = new Map(certificates.map((each) => [serialBytes(each).toString("hex"), each]));
  const revoked = new Map<X509Certificate, RevocationReason | undefined>();
  try {
    for (const entry of select(entries(signedPart(toDer(crl), issuer)), SEQUENCE)) {
      const [serial] = select(entry, INTEGER);
      const certificate = serial && serials.get(serial.toString("hex"));
      if (certificate) revoked.set(certificate, reasonOf(entry));
    }
  } catch (cause) {
    throw cause instanceof AcmakeError ? cause : new AcmakeError("bad-reply", "the CRL is unreadable", { cause });
  }
  return revoked;
}

function reasonOf(entry: Buffer): RevocationReason | undefined {
  const [code] = elements(findExtension(select(entry, SEQUENCE, SEQUENCE), REASON_CODE));
  return REVOCATION_REASONS.find((reason) => REASON_CODES[reason] === code?.contents[0]);
}

/** RFC 5280 asks for DER, but private CAs also serve PEM. */
function toDer(crl: Buffer): Buffer {
  const begin = "-----BEGIN X509 CRL-----";
  const start = crl[0] === SEQUENCE ? -1 : crl.indexOf(begin);
  if (start < 0) return crl;
  return Buffer.from(crl.toString("latin1", start + begin.length, crl.indexOf("-----END", start)), "base64");
}

function signedPart(der: Buffer, issuer: X509Certificate): Element {
  const [crl] = elements(der);
  const [list, algorithm, signature] = crl?.tag === SEQUENCE ? elements(crl.contents) : [];
  if (!list || !algorithm || !signature) throw new RangeError("not a signed list");
  const [oid] = elements(algorithm.contents);
  const digest = DIGESTS[oid?.contents.toString("hex") ?? ""];
  if (digest === undefined) throw new AcmakeError("bad-reply", "the CRL's signature algorithm is not supported");
  // The first byte of a BIT STRING counts its unused bits.
  if (verify(digest, list.whole, issuer.publicKey, signature.contents.subarray(1))) return list;
  throw new AcmakeError("bad-reply", "the CRL is not signed by the certificate's issuer");
}

/** The third sequence of a TBSCertList, after the algorithm and the issuer. It is absent when nothing is revoked. */
function entries(list: Element): Buffer {
  const [, , revoked = Buffer.alloc(0)] = select(list.contents, SEQUENCE);
  return revoked;
}
