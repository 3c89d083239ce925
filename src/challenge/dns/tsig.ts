// Transaction signatures (RFC 8945).
import { createHmac, timingSafeEqual } from "node:crypto";
import { decode } from "dns-packet";
import { SECOND } from "../../base/time.ts";
import type { TsigKey } from "./tsig-key.ts";
import type { Reply } from "./wire.ts";

interface Signed {
  bytes: Buffer;
  mac: Buffer;
}

/** What a reply's signature says: that it is good, that it is not, or the server's verdict on ours. */
export type Signature = "good" | "bad" | "absent" | "BADSIG" | "BADKEY" | "BADTIME";

/** How far the clocks may differ, in seconds. */
const FUDGE = 300;
const TYPE_TSIG = 250;
const CLASS_ANY = 255;
const ADDITIONAL_COUNT_AT = 10;
const ERRORS: Record<number, Signature> = { 16: "BADSIG", 17: "BADKEY", 18: "BADTIME" };

/** Section 4.2 and 4.3 */
export function sign(message: Buffer, key: TsigKey, now: number): Signed {
  const timers = Buffer.concat([uint(6, Math.floor(now / SECOND)), uint(2, FUDGE)]);
  const noError = Buffer.alloc(4);
  const mac = digest(key, [message], timers, noError);
  const data = Buffer.concat([wireName(key.algorithm), timers, sized(mac), message.subarray(0, 2), noError]);
  const record = [wireName(key.name), uint(2, TYPE_TSIG), uint(2, CLASS_ANY), uint(4, 0), sized(data)];
  return { bytes: Buffer.concat([recount(message, +1), ...record]), mac };
}

/** Section 5.4. The MAC covers that of the request, so an old reply cannot be played back. */
export function verify({ bytes, additionals }: Reply, key: TsigKey, request: Signed): Signature {
  const record = additionals.at(-1);
  if (record?.type !== "TSIG") return "absent";
  try {
    const timersAt = record.data.indexOf(0) + 1;
    const macAt = timersAt + 10;
    const idAt = macAt + record.data.readUInt16BE(macAt - 2);
    const error = record.data.readUInt16BE(idAt + 2);
    if (error !== 0) return ERRORS[error] ?? "bad";
    // Decoding all but the last record shows where that one begins.
    const unsigned = recount(bytes, -1);
    decode(unsigned);
    const covered = [sized(request.mac), unsigned.subarray(0, decode.bytes)];
    const mac = digest(key, covered, record.data.subarray(timersAt, macAt - 2), record.data.subarray(idAt + 2));
    return timingSafeEqual(mac, record.data.subarray(macAt, idAt)) ? "good" : "bad";
  } catch {
    // The record is cut short, or its MAC has another length.
    return "bad";
  }
}

function digest(key: TsigKey, covered: Buffer[], timers: Buffer, errorAndOther: Buffer): Buffer {
  const variables = [
    wireName(key.name),
    uint(2, CLASS_ANY),
    uint(4, 0),
    wireName(key.algorithm),
    timers,
    errorAndOther,
  ];
  return createHmac(key.hash, key.secret)
    .update(Buffer.concat([...covered, ...variables]))
    .digest();
}

/** A copy of the message that counts more or fewer additional records. */
function recount(message: Buffer, change: number): Buffer {
  const copy = Buffer.from(message);
  copy.writeUInt16BE(copy.readUInt16BE(ADDITIONAL_COUNT_AT) + change, ADDITIONAL_COUNT_AT);
  return copy;
}

function wireName(name: string): Buffer {
  return Buffer.concat([...name.split("."), ""].flatMap((label) => [uint(1, label.length), Buffer.from(label)]));
}

function sized(bytes: Buffer): Buffer {
  return Buffer.concat([uint(2, bytes.length), bytes]);
}

function uint(size: number, value: number): Buffer {
  const bytes = Buffer.alloc(size);
  bytes.writeUIntBE(value, 0, size);
  return bytes;
}
