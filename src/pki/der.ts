// Picks fields out of DER without copying it. @peculiar/x509 builds a tree of everything that it reads: that is too
// large for a CRL of a million entries, and slow for taking one field from each of thousands of certificates.
import type { X509Certificate } from "node:crypto";

export const INTEGER = 0x02;
export const SEQUENCE = 0x30;

export interface Element {
  tag: number;
  /** With its tag and length. */
  whole: Buffer;
  contents: Buffer;
}

/** The elements that follow one another in `bytes`. Throws a RangeError where one is cut off. */
export function* elements(bytes: Buffer): Generator<Element> {
  for (let at = 0; at < bytes.length; ) {
    const first = bytes.readUInt8(at + 1);
    const lengthBytes = first < 0x80 ? 0 : first - 0x80;
    const start = at + 2 + lengthBytes;
    const end = start + (first < 0x80 ? first : bytes.readUIntBE(at + 2, lengthBytes));
    if (end > bytes.length) throw new RangeError("a DER element is cut off");
    yield { tag: bytes.readUInt8(at), whole: bytes.subarray(at, end), contents: bytes.subarray(start, end) };
    at = end;
  }
}

/** The contents of every element that is reached by following `tags` inwards. */
export function* select(bytes: Buffer, ...[tag, ...inner]: number[]): Generator<Buffer> {
  for (const element of elements(bytes)) {
    if (element.tag !== tag) continue;
    if (inner.length > 0) yield* select(element.contents, ...inner);
    else yield element.contents;
  }
}

/** The value of a certificate's extension, or no bytes. `oid` is in its encoded form, as hexadecimal. */
export function extensionValue({ raw }: X509Certificate, oid: string): Buffer {
  return findExtension(select(raw, SEQUENCE, SEQUENCE, 0xa3, SEQUENCE, SEQUENCE), oid);
}

export function findExtension(extensions: Iterable<Buffer>, oid: string): Buffer {
  for (const extension of extensions) {
    const [id, ...rest] = elements(extension);
    const value = rest.at(-1);
    if (value && id?.contents.toString("hex") === oid) return value.contents;
  }
  return Buffer.alloc(0);
}

/** A certificate's serial number as DER has it, with any leading zero. */
export function serialBytes({ raw }: X509Certificate): Buffer {
  const [serial = Buffer.alloc(0)] = select(raw, SEQUENCE, SEQUENCE, INTEGER);
  return serial;
}

/** A certificate's SubjectPublicKeyInfo, which follows its signature algorithm, issuer, validity and subject. */
export function publicKeyBytes({ raw }: X509Certificate): Buffer {
  const [signed = Buffer.alloc(0)] = select(raw, SEQUENCE, SEQUENCE);
  return [...elements(signed)].filter(({ tag }) => tag === SEQUENCE)[4]?.whole ?? Buffer.alloc(0);
}
