// Certificate requests and self-signed certificates. Only this file imports @peculiar/x509, which is slow to load, and
// which throws on import unless Reflect metadata is there first.
import "@abraham/reflection";
import { createPublicKey, type KeyObject, webcrypto } from "node:crypto";
import {
  Extension,
  Pkcs10CertificateRequest,
  Pkcs10CertificateRequestGenerator,
  SubjectAlternativeNameExtension,
  X509CertificateGenerator,
} from "@peculiar/x509";
import { unique } from "../base/collections.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { decodeText } from "../base/text.ts";
import { hashId } from "./id.ts";
import { type KeySpec, keySpec } from "./keys.ts";
import { isIp, parseName, toName } from "./names.ts";

export * from "@peculiar/x509";

const CURVES = {
  nistp256: { namedCurve: "P-256", hash: "SHA-256" },
  nistp384: { namedCurve: "P-384", hash: "SHA-384" },
  nistp521: { namedCurve: "P-521", hash: "SHA-512" },
};

interface Signer {
  keys: webcrypto.CryptoKeyPair;
  signingAlgorithm: { name: string; hash: string };
}

/** A private key in the form that the library's generators take. */
export async function signer(key: KeyObject): Promise<Signer> {
  const spec = keySpec(key);
  const algorithm =
    spec?.type === "ecdsa" ? { name: "ECDSA", ...CURVES[spec.curve] } : { name: "RSASSA-PKCS1-v1_5", hash: "SHA-256" };
  // By way of JWK, because OpenSSL 3 takes a millisecond to write and read a key in DER.
  const convert = (from: KeyObject, usage: webcrypto.KeyUsage): Promise<webcrypto.CryptoKey> =>
    webcrypto.subtle.importKey("jwk", from.export({ format: "jwk" }), algorithm, true, [usage]);
  const [privateKey, publicKey] = await Promise.all([convert(key, "sign"), convert(createPublicKey(key), "verify")]);
  return { keys: { privateKey, publicKey }, signingAlgorithm: algorithm };
}

function alternativeNames(names: string[]): SubjectAlternativeNameExtension {
  return new SubjectAlternativeNameExtension(names.map((value) => ({ type: isIp(value) ? "ip" : "dns", value })));
}

interface Csr {
  der: Buffer;
  names: string[];
  keyId: string;
  /** Undefined for any other kind of key. */
  key: KeySpec | undefined;
  mustStaple: boolean;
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
    const publicKey = Buffer.from(request.publicKey.rawData);
    const mustStaple = request.extensions.some(({ type }) => type === TLS_FEATURE);
    csr = { der, names: requestedNames(request), keyId: hashId(publicKey), key: specOf(publicKey), mustStaple };
  } catch (cause) {
    if (cause instanceof AcmakeError) throw asError(cause, subject);
    throw new AcmakeError("bad-input", "not a certificate request in PEM or DER form", { subject, hint, cause });
  }
  if (csr.names.length > 0) return csr;
  throw new AcmakeError("bad-input", "the certificate request names no host", { subject, hint });
}

/** A key that Node cannot read may still be one that the CA takes. */
function specOf(publicKey: Buffer): KeySpec | undefined {
  try {
    return keySpec(createPublicKey({ key: publicKey, format: "der", type: "spki" }));
  } catch {
    return undefined;
  }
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

interface SelfSignedOptions {
  notBefore: number;
  notAfter: number;
  extensions?: Extension[];
}

/** A certificate that nobody trusts, as PEM: a placeholder, or the answer to a tls-alpn-01 challenge. */
export async function selfSigned(key: KeyObject, names: string[], options: SelfSignedOptions): Promise<string> {
  const certificate = await X509CertificateGenerator.createSelfSigned({
    ...(await signer(key)),
    name: "CN=acmake self-signed",
    notBefore: new Date(options.notBefore),
    notAfter: new Date(options.notAfter),
    extensions: [alternativeNames(names), ...(options.extensions ?? [])],
  });
  return `${certificate.toString("pem")}\n`;
}
