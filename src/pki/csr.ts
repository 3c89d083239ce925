import type { KeyObject } from "node:crypto";
import { unique } from "../base/collections.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { decodeText } from "../base/text.ts";
import { hashId } from "./id.ts";
import { isIp, parseName, toName } from "./names.ts";
import {
  alternativeNames,
  Extension,
  Pkcs10CertificateRequest,
  Pkcs10CertificateRequestGenerator,
  SubjectAlternativeNameExtension,
  signer,
} from "./x509.ts";

interface Csr {
  der: Buffer;
  names: string[];
  keyId: string;
}

/** RFC 5280 appendix A.1 */
const LONGEST_COMMON_NAME = 64;

/** The TLS feature extension, listing status_request (RFC 7633). */
const TLS_FEATURE = "1.3.6.1.5.5.7.1.24";
const STATUS_REQUEST = Uint8Array.of(0x30, 0x03, 0x02, 0x01, 0x05);

const PEM = /-----BEGIN (?:NEW )?CERTIFICATE REQUEST-----([^-]*)-----END /;

/** A certificate request in DER. The first name is also its common name, where it can be one. */
export async function createCsr(key: KeyObject, names: string[], { mustStaple = false } = {}): Promise<Buffer> {
  const [first] = names;
  const request = await Pkcs10CertificateRequestGenerator.create({
    ...(await signer(key)),
    name: first && !isIp(first) && first.length <= LONGEST_COMMON_NAME ? [{ CN: [first] }] : undefined,
    extensions: [alternativeNames(names), ...(mustStaple ? [new Extension(TLS_FEATURE, false, STATUS_REQUEST)] : [])],
  });
  return Buffer.from(request.rawData);
}

/** Reads a certificate request in PEM or DER. Its signature is left for the CA to check. */
export function parseCsr(bytes: Uint8Array, subject: string): Csr {
  const hint = "make one with: openssl req -new -key KEY -subj / -addext subjectAltName=DNS:example.com";
  const base64 = PEM.exec(decodeText(bytes))?.[1];
  const der = base64 === undefined ? Buffer.from(bytes) : Buffer.from(base64, "base64");
  let csr: Csr;
  try {
    const request = new Pkcs10CertificateRequest(der);
    csr = { der, names: requestedNames(request), keyId: hashId(new Uint8Array(request.publicKey.rawData)) };
  } catch (cause) {
    if (cause instanceof AcmakeError) throw asError(cause, subject);
    throw new AcmakeError("bad-input", "not a certificate request in PEM or DER form", { subject, hint, cause });
  }
  if (csr.names.length > 0) return csr;
  throw new AcmakeError("bad-input", "the certificate request names no host", { subject, hint });
}

/** A CA takes names from both places (RFC 8555 section 7.4). A common name such as "Web Server" is not one. */
function requestedNames(request: Pkcs10CertificateRequest): string[] {
  const common = request.subjectName.getField("CN").flatMap((name) => toName(name) ?? []);
  const alternative = request.extensions
    .flatMap((extension) => (extension instanceof SubjectAlternativeNameExtension ? extension.names.items : []))
    .map(({ type, value }) => {
      if (type === "dns" || type === "ip") return parseName(value);
      throw new AcmakeError("bad-input", `the certificate request names ${type}:${value}`, {
        hint: "make one with only hostnames and IP addresses",
      });
    });
  return unique([...common, ...alternative]);
}
