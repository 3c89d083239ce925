import { clamp } from "../base/time.ts";
import type { KeySpec } from "../pki/keys.ts";
import type { Target } from "../target/target.ts";

/** What the target asks for. Where it is silent, as the key being replaced, or else ECDSA P-256. */
export function keySpecFor({ key, requiredKeyType }: Target, old?: KeySpec): KeySpec {
  return (requiredKeyType ?? key.type ?? old?.type) === "rsa"
    ? { type: "rsa", size: key.rsaSize ?? clamp(old?.type === "rsa" ? old.size : 0, 2048, 4096) }
    : { type: "ecdsa", curve: key.curve ?? (old?.type === "ecdsa" ? old.curve : "nistp256") };
}
