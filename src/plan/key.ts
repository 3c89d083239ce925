import type { KeySpec } from "../pki/keys.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { KeySettings, Target } from "../target/target.ts";
import { clampRsaSize } from "../target/target.ts";

/** What the target asks for. Where it is silent, as the key being replaced, or else ECDSA P-256. */
export function keySpecFor({ key, requiredKeyType }: Target, old?: KeySpec): KeySpec {
  return (requiredKeyType ?? key.type ?? old?.type) === "rsa"
    ? { type: "rsa", size: key.rsaSize ?? clampRsaSize(old?.type === "rsa" ? old.size : 0) }
    : { type: "ecdsa", curve: key.curve ?? (old?.type === "ecdsa" ? old.curve : "nistp256") };
}

/** The nearest kind of key that every CA takes. */
export function commonKeySpec(spec: KeySpec): KeySpec {
  if (spec.type === "rsa") return { ...spec, size: Math.ceil(spec.size / 1024) * 1024 };
  return spec.curve === "nistp521" ? { ...spec, curve: "nistp384" } : spec;
}

/** Whether a certificate's key is what the settings would give. */
export function keyFits({ key, keyId }: Pick<StoredCertificate, "key" | "keyId">, wanted: KeySettings): boolean {
  if (wanted.id) return keyId === wanted.id;
  if (!key || (wanted.type && wanted.type !== key.type)) return false;
  return key.type === "rsa" ? (wanted.rsaSize ?? key.size) === key.size : (wanted.curve ?? key.curve) === key.curve;
}
