import { createPublicKey, type KeyObject } from "node:crypto";
import { calculateJwkThumbprint, type FlattenedJWS, FlattenedSign, type JWK, type JWSHeaderParameters } from "jose";
import { AcmakeError } from "../base/error.ts";
import { keySpec } from "../pki/keys.ts";

/** Who signs a request: an account, or without `kid` a bare key (RFC 8555 section 6.2). */
export interface Signer {
  key: KeyObject;
  kid?: string;
}

/** What a CA hands out to tie a new account to a customer of its own. */
export interface ExternalAccount {
  kid: string;
  /** The MAC key in base64url, as CAs give it. */
  key: string;
}

/** No payload makes a POST-as-GET (RFC 8555 section 6.3). */
export type Payload = object | undefined;

const ECDSA = { nistp256: "ES256", nistp384: "ES384", nistp521: "ES512" };

export function publicJwk(key: KeyObject): JWK {
  return (key.type === "private" ? createPublicKey(key) : key).export({ format: "jwk" });
}

/** The second half of every key authorization (RFC 8555 section 8.1). */
export function thumbprint(key: KeyObject): Promise<string> {
  return calculateJwkThumbprint(publicJwk(key));
}

export function sign({ key, kid }: Signer, header: JWSHeaderParameters, payload: Payload): Promise<FlattenedJWS> {
  const identity = kid ? { kid } : { jwk: publicJwk(key) };
  return flattened(key, { alg: algorithm(key), ...identity, ...header }, payload);
}

/** RFC 8555 section 7.3.4 */
export function bindExternalAccount(external: ExternalAccount, key: KeyObject, url: string): Promise<FlattenedJWS> {
  if (!/^[\w+/-]{2,}={0,2}$/.test(external.key)) {
    throw new AcmakeError("bad-input", "the external account key is not base64url", {
      hint: "the file in request.account.eab.key-file should hold only the MAC key, as the CA shows it",
    });
  }
  return flattened(Buffer.from(external.key, "base64url"), { alg: "HS256", kid: external.kid, url }, publicJwk(key));
}

function flattened(key: KeyObject | Uint8Array, header: JWSHeaderParameters, payload: Payload): Promise<FlattenedJWS> {
  return new FlattenedSign(Buffer.from(payload ? JSON.stringify(payload) : "")).setProtectedHeader(header).sign(key);
}

function algorithm(key: KeyObject): string {
  const spec = keySpec(key);
  if (spec?.type === "ecdsa") return ECDSA[spec.curve];
  if (spec && spec.size >= 2048) return "RS256";
  throw new AcmakeError("bad-input", "this key cannot sign requests to a CA", {
    hint: "an ECDSA key, or an RSA key of at least 2048 bits, is needed",
  });
}
