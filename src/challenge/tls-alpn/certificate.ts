import { createHash, type KeyObject, X509Certificate } from "node:crypto";
import { createSecureContext, type SecureContext } from "node:tls";
import { DAY } from "../../base/time.ts";
import { encodeKey } from "../../pki/keys.ts";
import { isIp } from "../../pki/names.ts";
import { Extension, selfSigned } from "../../pki/x509.ts";
import type { Challenge } from "../solver.ts";

export const PROTOCOL = "acme-tls/1";
const ACME_IDENTIFIER = "1.3.6.1.5.5.7.1.31";

export interface Answer {
  context: SecureContext;
  der: Buffer;
}

/** The certificate that RFC 8737 section 3 asks for. */
export async function makeAnswer({ name, keyAuthorization }: Challenge, key: KeyObject, now: number): Promise<Answer> {
  const digest = createHash("sha256").update(keyAuthorization).digest();
  const octetString = new Uint8Array([0x04, digest.length, ...digest]);
  const extensions = [new Extension(ACME_IDENTIFIER, true, octetString)];
  const cert = await selfSigned(key, [name], { notBefore: now - DAY, notAfter: now + DAY, extensions });
  return { context: createSecureContext({ key: encodeKey(key), cert }), der: new X509Certificate(cert).raw };
}

/** SNI cannot carry an address, so the CA sends its reverse-DNS name (RFC 8738 section 6). */
export function serverName(name: string): string {
  if (!isIp(name)) return name;
  if (!name.includes(":")) return `${name.split(".").reverse().join(".")}.in-addr.arpa`;
  const digits = (groups: string): string => groups.replace(/([^:]+):?/g, (_, group) => group.padStart(4, "0"));
  const [head = "", tail = ""] = name.split("::").map(digits);
  return `${[...head.padEnd(32 - tail.length, "0"), ...tail].reverse().join(".")}.ip6.arpa`;
}
