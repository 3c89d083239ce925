import type { X509Certificate } from "node:crypto";
import { extensionValue, SEQUENCE, select, serialBytes } from "./der.ts";

/** 2.5.29.35 */
const AUTHORITY_KEY_IDENTIFIER = "551d23";

/** What a CA knows a certificate by (RFC 9773 section 4.1). One that does not identify its issuer's key has none. */
export function ariId(certificate: X509Certificate): string | undefined {
  const [issuerKey] = select(extensionValue(certificate, AUTHORITY_KEY_IDENTIFIER), SEQUENCE, 0x80);
  return issuerKey && `${issuerKey.toString("base64url")}.${serialBytes(certificate).toString("base64url")}`;
}
