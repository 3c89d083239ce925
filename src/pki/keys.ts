import { createPrivateKey, createPublicKey, generateKeyPair, type KeyObject } from "node:crypto";
import { promisify } from "node:util";
import { AcmakeError } from "../base/error.ts";
import { hashId } from "./id.ts";

export type KeyType = "rsa" | "ecdsa";
export type Curve = "nistp256" | "nistp384" | "nistp521";
export type KeySpec = { type: "rsa"; size: number } | { type: "ecdsa"; curve: Curve };

const CURVES = [
  { curve: "nistp256", openssl: "prime256v1" },
  { curve: "nistp384", openssl: "secp384r1" },
  { curve: "nistp521", openssl: "secp521r1" },
] as const;

export async function generateKey(spec: KeySpec): Promise<KeyObject> {
  const generate = promisify(generateKeyPair);
  const { privateKey } = await (spec.type === "rsa"
    ? generate("rsa", { modulusLength: spec.size })
    : generate("ec", { namedCurve: spec.curve.replace("nistp", "P-") }));
  return privateKey;
}

/** Undefined for kinds of key that ACME clients have no use for. */
export function keySpec({ asymmetricKeyType, asymmetricKeyDetails }: KeyObject): KeySpec | undefined {
  if (asymmetricKeyType === "rsa") return { type: "rsa", size: asymmetricKeyDetails?.modulusLength ?? 0 };
  const known = CURVES.find(({ openssl }) => openssl === asymmetricKeyDetails?.namedCurve);
  return known && { type: "ecdsa", curve: known.curve };
}

/** A key's SubjectPublicKeyInfo. Converting it through JWK gives the form that CAs use, however its file had it. */
function publicKeyInfo(key: KeyObject): Buffer {
  return createPublicKey({ key: key.export({ format: "jwk" }), format: "jwk" }).export({ type: "spki", format: "der" });
}

export function keyId(key: KeyObject): string {
  return hashId(publicKeyInfo(key));
}

/** In the traditional PEM forms that acmetool writes. */
export function encodeKey(key: KeyObject): string {
  return key.export({ type: key.asymmetricKeyType === "rsa" ? "pkcs1" : "sec1", format: "pem" }).toString();
}

export function parseKey(pem: string, subject: string): KeyObject {
  const hint = "an RSA or ECDSA private key in PEM form, without a passphrase, is needed";
  let key: KeyObject;
  try {
    // With a passphrase given, OpenSSL fails on an encrypted key rather than prompt for one.
    key = createPrivateKey({ key: pem, passphrase: "" });
  } catch (cause) {
    const message = pem.includes("ENCRYPTED") ? "the key is encrypted" : "not a readable private key";
    throw new AcmakeError("bad-input", message, { subject, hint, cause });
  }
  if (!keySpec(key)) throw new AcmakeError("bad-input", "this kind of key is not supported", { subject, hint });
  return key;
}
