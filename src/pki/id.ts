import { createHash } from "node:crypto";

const ALPHABET = "abcdefghijklmnopqrstuvwxyz234567";

/** The name of a directory in certs/, keys/ or accounts/: SHA-256 in lower-case base32 without padding. */
export function hashId(data: string | Uint8Array): string {
  let id = "";
  let value = 0;
  let bits = 0;
  for (const byte of createHash("sha256").update(data).digest()) {
    value = (value << 8) | byte;
    for (bits += 8; bits >= 5; bits -= 5) id += ALPHABET[(value >>> (bits - 5)) & 31];
  }
  return id + ALPHABET[(value << (5 - bits)) & 31];
}
