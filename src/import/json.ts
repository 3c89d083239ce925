import { createPrivateKey, type KeyObject } from "node:crypto";
import * as v from "valibot";
import { AcmakeError } from "../base/error.ts";
import { keySpec } from "../pki/keys.ts";

const HINT = "check that it is the right file, and whole";

/** `what` says what the file should be. The parser's own message is dropped, since it would quote a key. */
export function parseJson<T>(text: string, path: string, schema: v.GenericSchema<unknown, T>, what: string): T {
  const result = v.safeParse(v.pipe(v.string(), v.parseJson(), schema), text);
  if (result.success) return result.output;
  throw new AcmakeError("bad-input", `not ${what}`, { subject: path, hint: HINT });
}

const PRIVATE_JWK = v.looseObject({ kty: v.picklist(["RSA", "EC"]), d: v.string() });

/** A private key as a JSON Web Key (RFC 7517), which is how certbot keeps an account's. */
export function parseJwk(text: string, path: string): KeyObject {
  const jwk = parseJson(text, path, PRIVATE_JWK, "an RSA or ECDSA private key in JWK form");
  const refusal = new AcmakeError("bad-input", "the key is incomplete or of an unsupported kind", {
    subject: path,
    hint: HINT,
  });
  let key: KeyObject;
  try {
    key = createPrivateKey({ key: jwk, format: "jwk" });
  } catch {
    throw refusal;
  }
  if (!keySpec(key)) throw refusal;
  return key;
}
