import assert from "node:assert/strict";
import { createPrivateKey, type X509Certificate } from "node:crypto";
import { readFileSync, realpathSync } from "node:fs";
import { basename } from "node:path";
import { type Certificate, describeCertificate, parseChain, stateId } from "./pki.ts";

export interface Live extends Certificate {
  /** The names of its directories in certs/ and keys/. */
  id: string;
  keyId: string;
  chain: X509Certificate[];
}

/** Reads live/NAME, and fails unless key, cert, chain and fullchain belong together. */
export function readLive(link: string, { privkey = true } = {}): Live {
  const dir = realpathSync(link);
  const read = (name: string): string => readFileSync(`${dir}/${name}`, "utf8");
  const [leaf, ...others] = parseChain(read("cert"));
  assert(leaf && others.length === 0, `${link}/cert should hold one certificate`);
  const chain = parseChain(read("chain"));

  assert.deepEqual(parseChain(read("fullchain")).map(String), [leaf, ...chain].map(String), `${link}/fullchain`);
  let subject = leaf;
  for (const issuer of chain) {
    assert(subject.verify(issuer.publicKey), `${link}/chain does not lead up from the certificate`);
    subject = issuer;
  }
  assert(chain.length > 0 || leaf.verify(leaf.publicKey), `${link}/chain is empty`);
  if (privkey) assert(leaf.checkPrivateKey(createPrivateKey(read("privkey"))), `${link}/privkey does not match`);

  return { ...describeCertificate(leaf), id: basename(dir), keyId: stateId(leaf.publicKey), chain };
}
