// Reading one directory of certs/, however damaged it is.
import type { X509Certificate } from "node:crypto";
import { readdirSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { AcmakeError, asError, errno } from "../base/error.ts";
import type { Message } from "../base/events.ts";
import { readText, unlessUnreadable } from "../base/read.ts";
import { type CertificateFacts, type Chain, certificateFacts, encodeChain, parseChain } from "../pki/certificate.ts";
import { hashId } from "../pki/id.ts";
import { parseKey } from "../pki/keys.ts";
import { toAccount } from "./accounts.ts";
import { explainRefusal } from "./volume.ts";

export interface StoredCertificate extends CertificateFacts, Provenance {
  id: string;
  /** Its key is in the state directory, and matches. */
  hasKey: boolean;
  placeholder: boolean;
  /** From the `revoke` and `revoked` markers. */
  revocation?: "wanted" | "done";
  /** Some of its files are damaged, and can be made again from the others. */
  repairable: boolean;
}

export interface Provenance {
  url?: string;
  /** From the `account` link, which old directories lack. */
  accountId?: string;
  provider?: string;
}

export type CertificateDirectory =
  /** `damage` is what is wrong with a certificate that can be read all the same. */
  | { status: "certificate"; certificate: StoredCertificate; damage: Message[] }
  /** acmetool's record of an order whose certificate it did not download. */
  | { status: "uncollected"; order: Provenance & { url: string } }
  | { status: "unreadable"; damage: Message[]; passing: boolean };

/** The entries that are neither links nor the certificate's own files: what hooks add, and what restores leave. */
export function listExtras(root: string, id: string): string[] {
  const entries = unlessUnreadable(() => readdirSync(join(root, "certs", id), { withFileTypes: true })) ?? [];
  const own = ["cert", "chain", "fullchain", "url"];
  return entries.flatMap((entry) => (entry.isSymbolicLink() || own.includes(entry.name) ? [] : entry.name));
}

/** The files whose change can change the result. The directory itself stands for its links and markers. */
export const CERTIFICATE_FILES = ["", "/cert", "/chain", "/fullchain", "/privkey", "/url"];

export function readCertificateDirectory(root: string, id: string): CertificateDirectory {
  const directory = `certs/${id}`;
  try {
    const entries = new Set(readdirSync(join(root, directory)));
    const provenance = readProvenance(root, id);
    const { url } = provenance;
    if (url && !["cert", "chain", "fullchain"].some((name) => entries.has(name))) {
      return { status: "uncollected", order: { ...provenance, url } };
    }
    const { chain, damage } = readChain(root, id);
    const facts = certificateFacts(chain[0]);
    const key = findKey(root, directory, chain[0], facts.keyId, entries.has("privkey"));
    const certificate: StoredCertificate = {
      id,
      ...facts,
      ...provenance,
      hasKey: key.found,
      placeholder: entries.has("selfsigned"),
      revocation: entries.has("revoked") ? "done" : entries.has("revoke") ? "wanted" : undefined,
      repairable: damage.length > 0 || (key.found && key.damage.length > 0),
    };
    if (!url) damage.push({ subject: `${directory}/url`, message: "missing, or not the URL that the ID is made from" });
    return { status: "certificate", certificate, damage: [...damage, ...key.damage] };
  } catch (thrown) {
    if (errno(thrown) === "ENOTDIR") {
      return { status: "unreadable", damage: [{ subject: directory, message: "not a directory" }], passing: false };
    }
    const error = asError(thrown, directory);
    const { code, subject = directory } = error;
    const { message, hint } = explainRefusal(error.with({ hint: undefined }), join(root, subject));
    return { status: "unreadable", damage: [{ subject, message, hint }], passing: code === "system" };
  }
}

/** The chain from `fullchain`, or else from `cert` and `chain`. A chain that was merely edited is no damage. */
export function readChain(root: string, id: string): { chain: Chain; damage: Message[] } {
  const damage: Message[] = [];
  const complain = (name: string, message: string): void =>
    void damage.push({ subject: `certs/${id}/${name}`, message });
  const [fullText, certText, chainText] = ["fullchain", "cert", "chain"].map((name) =>
    readUnlessOdd(root, `certs/${id}/${name}`),
  );
  const parse = (name: string, text: string | undefined, mayBeEmpty = false): X509Certificate[] => {
    try {
      if (text === undefined) complain(name, "missing");
      else if (text !== "" || !mayBeEmpty) return parseChain(text);
    } catch (error) {
      complain(name, asError(error).message);
    }
    return [];
  };
  let [leaf, ...issuers] = parse("fullchain", fullText);
  // The usual case needs no more parsing.
  if (leaf && certText === String(leaf) && chainText === encodeChain(issuers)) {
    return { chain: [leaf, ...issuers], damage };
  }
  const [cert] = parse("cert", certText);
  const chain = parse("chain", chainText, issuers.length === 0);
  if (leaf && cert && !leaf.raw.equals(cert.raw)) {
    // The key tells if one was copied from elsewhere, and the issuer's signature if one is corrupt.
    const faults = (certificate: X509Certificate, [issuer]: X509Certificate[]): number =>
      Number(keyFault(root, `certs/${id}/privkey`, certificate) !== undefined) +
      Number(issuer !== undefined && !certificate.verify(issuer.publicKey));
    if (faults(cert, chain) < faults(leaf, issuers)) [leaf, issuers] = [undefined, []];
    complain(leaf ? "cert" : "fullchain", `not the certificate that is in ${leaf ? "fullchain" : "cert"}`);
  }
  if (leaf && issuers.length === 0 && chain.length > 0) complain("fullchain", "lacks the chain");

  if (leaf) return { chain: [leaf, ...(issuers.length > 0 ? issuers : chain)], damage };
  if (cert && chain.length > 0) return { chain: [cert, ...chain], damage };
  throw new AcmakeError("damaged", damage[0]?.message ?? "unreadable", { subject: damage[0]?.subject });
}

/** Looks behind the `privkey` link, then in keys/. */
function findKey(
  root: string,
  directory: string,
  leaf: X509Certificate,
  keyId: string,
  linked: boolean,
): { found: boolean; damage: Message[] } {
  const [link, stored] = [`${directory}/privkey`, `keys/${keyId}/privkey`];
  const linkFault = keyFault(root, link, leaf);
  // Someone who may not read keys has to take them on trust.
  if (!linkFault || linkFault === CLOSED) return { found: true, damage: [] };
  const storedFault = keyFault(root, stored, leaf);
  if (!storedFault) return { found: true, damage: [{ subject: link, message: linkFault }] };
  // With neither link nor key, the key is held elsewhere.
  if (!linked) return { found: false, damage: [] };
  const damage =
    storedFault === CLOSED ? { subject: link, message: linkFault } : { subject: stored, message: storedFault };
  return { found: false, damage: [damage] };
}

const CLOSED = "permission denied";

/** Why the file at `path` is not the certificate's key; undefined if it is. */
function keyFault(root: string, path: string, leaf: X509Certificate): string | undefined {
  try {
    const pem = readText(join(root, path), path);
    if (pem === undefined) return "missing";
    return leaf.checkPrivateKey(parseKey(pem, path)) ? undefined : "not the key of the certificate";
  } catch (thrown) {
    const error = asError(thrown);
    if (errno(error.cause) === "EACCES") return CLOSED;
    if (errno(error.cause) === "ELOOP") return "a link that leads in a circle";
    if (error.code === "system") throw error;
    return error.message;
  }
}

function readProvenance(root: string, id: string): Provenance {
  const text = readUnlessOdd(root, `certs/${id}/url`)?.trim();
  const url = text && hashId(text) === id ? text : undefined;
  try {
    const account = toAccount(readlinkSync(join(root, `certs/${id}/account`)).replace("../../accounts/", ""));
    return { url, accountId: account?.id, provider: account?.provider };
  } catch {
    return { url };
  }
}

/** Takes a huge file or a pipe for an empty one. Only a failure of the system throws. */
function readUnlessOdd(root: string, path: string): string | undefined {
  try {
    return readText(join(root, path), path);
  } catch (error) {
    if (asError(error).code === "system") throw error;
    return "";
  }
}
