// Tells a file that holds a private key by its contents, as a copy may have any name.
import { closeSync, constants, openSync, readSync } from "node:fs";
import { errno } from "../base/error.ts";
import { MIB, unlessUnreadable } from "../base/read.ts";

/** How binary files begin, in hex. */
const SIGNATURES = [
  // A DER sequence that opens with a small version number: PKCS #1, #8 and #12, and SEC 1.
  /^30(?:[0-7].|80|81..|82.{4}|83.{6})02010[013](?:02|04|30)/,
  // Java's key stores.
  /^(?:feedfeed|cececece)/,
  // Backups, which cannot be looked into: zip, xz, zstd, bzip2, 7z and tar.
  /^(?:504b0304|fd377a585a|28b52ffd|425a683.314159|377abcaf|.{514}7573746172)/,
];

const GZIP = "1f8b08";

/** Also where it is quoted in JSON or YAML. A script that only names the marker does not match. */
const PEM = /PRIVATE KEY-----(?:\s|\\[rn])+[\w+/-]{9}/;

let buffer: Buffer | undefined;

/** A file that acmake may not read is not open to everyone, and so is of no concern. */
export function mayHoldKey(file: string | Buffer): boolean {
  const head = readHead(file);
  if (head.toString("hex", 0, 3) !== GZIP) return looksLikeKey(head);
  // It may as well be a rotated log.
  const { gunzipSync, constants: zlib } = process.getBuiltinModule("node:zlib");
  const options = { finishFlush: zlib.Z_SYNC_FLUSH, maxOutputLength: 4 * MIB };
  const text = unlessUnreadable(() => gunzipSync(head.subarray(0, MIB / 16), options));
  return text === undefined || looksLikeKey(text);
}

function looksLikeKey(head: Buffer): boolean {
  const start = head.toString("hex", 0, 262);
  if (SIGNATURES.some((signature) => signature.test(start))) return true;
  // Without its zero bytes, UTF-16 reads as ASCII.
  const text = head.toString("latin1").replaceAll("\0", "");
  return PEM.test(text) || (text.includes('"kty"') && /"d"\s*:/.test(text));
}

function readHead(file: string | Buffer): Buffer {
  buffer ??= Buffer.allocUnsafe(MIB);
  let fd: number | undefined;
  try {
    fd = openSync(file, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    return buffer.subarray(0, readSync(fd, buffer, 0, MIB, 0));
  } catch (error) {
    if (errno(error) === "EACCES") return Buffer.of();
    throw error;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}
