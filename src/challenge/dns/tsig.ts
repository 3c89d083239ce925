// Transaction signatures (RFC 8945), and the files that hold their keys.
import { createHmac, timingSafeEqual } from "node:crypto";
import { decode } from "dns-packet";
import { AcmakeError } from "../../base/error.ts";
import { SECOND } from "../../base/time.ts";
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

interface TsigKey {
  /** In lower case, without a final dot. */
  name: string;
  /** Its name on the wire, and Node's name for its hash. */
  algorithm: string;
  hash: string;
  secret: Buffer;
}

type Fields = Partial<Record<"name" | "algorithm" | "secret", string>>;

const HASHES = ["sha256", "sha384", "sha512", "sha224", "sha1", "md5"];
const BASE64 = /^(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}(?:==)?|[A-Za-z0-9+/]{3}=?)?$/;

/** Reads what BIND's tsig-keygen or Knot's keymgr wrote. No error quotes the file, since any of it may be the secret. */
export function parseTsigKey(text: string, path: string): TsigKey {
  const fault = (message: string, hint = "give the file that `tsig-keygen NAME` or `keymgr -t NAME` writes"): Error =>
    new AcmakeError("bad-input", message, { subject: path, hint });
  const keys = [bindKeys, knotKeys, oneLineKeys].map((read) => read(text)).find((found) => found.length > 0) ?? [];
  if (keys.length > 1) throw fault(`holds ${keys.length} TSIG keys`, "put the key for acmake in a file of its own");
  if (!keys[0]) throw fault("not a TSIG key in BIND's or Knot's form");
  const { name = "", algorithm = "", secret = "" } = keys[0];
  if (!/^(?=.{1,253}$)[\w-]{1,63}(?:\.[\w-]{1,63})*\.?$/.test(name)) throw fault("the key's name is not a domain name");
  const hash = algorithm.toLowerCase().replace(/^hmac-|(\.sig-alg\.reg\.int)?\.?$/g, "");
  if (!HASHES.includes(hash)) {
    throw fault("the key's algorithm is missing or unknown", `use ${HASHES.map((each) => `hmac-${each}`).join(", ")}`);
  }
  const base64 = secret.replace(/\s/g, "");
  if (!base64 || !BASE64.test(base64)) throw fault("the key's secret is missing or is not base64");
  return {
    name: name.toLowerCase().replace(/\.$/, ""),
    algorithm: hash === "md5" ? "hmac-md5.sig-alg.reg.int" : `hmac-${hash}`,
    hash,
    secret: Buffer.from(base64, "base64"),
  };
}

/** key "NAME" { algorithm ALGORITHM; secret "SECRET"; }; */
function bindKeys(text: string): Fields[] {
  // A quoted secret may contain "//".
  const plain = text.replace(/("[^"\n]*")|#.*|\/\/.*|\/\*[\s\S]*?\*\//g, "$1");
  return [...plain.matchAll(/\bkey\s+"?([^"\s{]+)"?\s*\{([^}]*)\}/gi)].map(([, name, body = ""]) => {
    const field = (key: string): string | undefined =>
      new RegExp(`\\b${key}\\s+"?([^";]+)`, "i").exec(body)?.[1]?.trim();
    return { name, algorithm: field("algorithm"), secret: field("secret") };
  });
}

/** The items under `key:` in knot.conf, each with an id, an algorithm and a secret. */
function knotKeys(text: string): Fields[] {
  const items = text.split(/^[ \t]*-[ \t]/m).filter((item) => /^[ \t]*secret:/m.test(item));
  return items.map((item) => {
    const field = (key: string): string | undefined =>
      new RegExp(`^[ \\t]*${key}:[ \\t]*["']?([^"'\\s]+)`, "m").exec(item)?.[1];
    return { name: field("id"), algorithm: field("algorithm"), secret: field("secret") };
  });
}

/** [ALGORITHM:]NAME:SECRET, as knsupdate and kdig read it. */
function oneLineKeys(text: string): Fields[] {
  const lines = [...text.matchAll(/^[ \t]*(?:([\w.-]+):)?([\w.-]+):([^\s:]+)[ \t]*$/gm)];
  return lines.map(([, algorithm = "hmac-sha256", name, secret]) => ({ name, algorithm, secret }));
}
