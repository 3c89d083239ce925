import type { KeySpec } from "../pki/keys.ts";
import { clampRsaSize } from "../target/settings.ts";
import type { Target } from "../target/target.ts";

/** What the target asks for. Where it is silent, as the key being replaced, or else ECDSA P-256. */
export function keySpecFor({ key, requiredKeyType }: Target, old?: KeySpec): KeySpec {
  return (requiredKeyType ?? key.type ?? old?.type) === "rsa"
    ? { type: "rsa", size: key.rsaSize ?? clampRsaSize(old?.type === "rsa" ? old.size : 0) }
    : { type: "ecdsa", curve: key.curve ?? (old?.type === "ecdsa" ? old.curve : "nistp256") };
}
