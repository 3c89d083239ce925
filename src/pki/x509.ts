// The one door to @peculiar/x509, which throws on import unless Reflect metadata is there first.
import "@abraham/reflection";
import { createPublicKey, type KeyObject, webcrypto } from "node:crypto";
import { SubjectAlternativeNameExtension } from "@peculiar/x509";
import { keySpec } from "./keys.ts";
import { isIp } from "./names.ts";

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

export function alternativeNames(names: string[]): SubjectAlternativeNameExtension {
  return new SubjectAlternativeNameExtension(names.map((value) => ({ type: isIp(value) ? "ip" : "dns", value })));
}
