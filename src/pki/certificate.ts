import { createHash, X509Certificate } from "node:crypto";
import { AcmakeError } from "../base/error.ts";
import { extensionValue, publicKeyBytes, SEQUENCE, select, serialBytes } from "./der.ts";
import { hashId } from "./id.ts";
import { type KeySpec, keySpec } from "./keys.ts";
import { toName } from "./names.ts";

/** What decisions and reports need to know about a certificate, as plain data. */
export interface CertificateFacts {
  names: string[];
  notBefore: number;
  notAfter: number;
  /** In hexadecimal. */
  serial: string;
  /** The issuer's common name. */
  issuer: string;
  keyId: string;
  /** SHA-256 of the SubjectPublicKeyInfo in hexadecimal, as a "3 1 1" TLSA record has it. */
  keySha256: string;
  key: KeySpec | undefined;
}

/** A certificate, then its issuers. */
export type Chain = [X509Certificate, ...X509Certificate[]];

/** Refuses anything but whole certificates, such as a key among them (RFC 8555 section 11.4) or a cut-off file. */
export function parseChain(pem: string, subject?: string): Chain {
  const refuse = (message: string): AcmakeError => new AcmakeError("bad-input", message, { subject });
  const [leaf, ...issuers] = pem
    .split(/(?=-----BEGIN )/)
    .filter((block) => block.startsWith("-----BEGIN "))
    .map((block) => {
      if (!block.startsWith("-----BEGIN CERTIFICATE-----")) throw refuse("holds something other than certificates");
      try {
        return new X509Certificate(block);
      } catch {
        throw refuse("holds an unreadable certificate");
      }
    });
  if (!leaf) throw refuse("holds no certificate");
  return [leaf, ...issuers];
}

export function encodeChain(certificates: X509Certificate[]): string {
  return certificates.map(String).join("");
}

export function certificateFacts(certificate: X509Certificate): CertificateFacts {
  const info = publicKeyBytes(certificate);
  return {
    names: subjectNames(certificate),
    notBefore: Date.parse(certificate.validFrom),
    notAfter: Date.parse(certificate.validTo),
    serial: certificate.serialNumber.toLowerCase(),
    issuer: issuerName(certificate),
    keyId: hashId(info),
    keySha256: createHash("sha256").update(info).digest("hex"),
    key: keySpec(certificate.publicKey),
  };
}

export const issuerName = ({ issuer }: X509Certificate): string => commonName(issuer);
export const subjectName = ({ subject }: X509Certificate): string => commonName(subject);

/** The whole distinguished name, if it has no common name. */
function commonName(name = ""): string {
  return (/^CN=(.*)$/m.exec(name)?.[1] ?? name.replaceAll("\n", ", ")).replace(/\\(.)/g, "$1");
}

/** Node escapes any comma inside a value, so the list can be split at commas. */
function subjectNames({ subjectAltName = "" }: X509Certificate): string[] {
  return subjectAltName.split(", ").flatMap((entry) => toName(/^(?:DNS|IP Address):(.*)/.exec(entry)?.[1] ?? "") ?? []);
}

/** 2.5.29.35 */
const AUTHORITY_KEY_IDENTIFIER = "551d23";

/** The ID for renewal information (RFC 9773 section 4.1). A certificate without an authority key ID has none. */
export function ariId(certificate: X509Certificate): string | undefined {
  const [issuerKey] = select(extensionValue(certificate, AUTHORITY_KEY_IDENTIFIER), SEQUENCE, 0x80);
  return issuerKey && `${issuerKey.toString("base64url")}.${serialBytes(certificate).toString("base64url")}`;
}
