import { X509Certificate } from "node:crypto";
import { delimiter, join } from "node:path";
import { createSecureContext, rootCertificates, type SecureContext } from "node:tls";
import { unique } from "../base/collections.ts";
import { hiddenHint } from "../base/confinement.ts";
import { AcmakeError } from "../base/error.ts";
import { MIB, readBytes, readDirectory } from "../base/read.ts";
import { decodeText } from "../base/text.ts";

/** Debian, Red Hat, SUSE, then Alpine, the BSDs and macOS. */
const SYSTEM_BUNDLES = [
  "/etc/ssl/certs/ca-certificates.crt",
  "/etc/pki/tls/certs/ca-bundle.crt",
  "/etc/ssl/ca-bundle.pem",
  "/etc/ssl/cert.pem",
  "/usr/local/etc/ssl/cert.pem",
];

const LARGEST_BUNDLE = 16 * MIB;
const CERTIFICATE = /-----BEGIN (?:TRUSTED )?CERTIFICATE-----[^-]+-----END (?:TRUSTED )?CERTIFICATE-----/g;

/** Trusts the system's roots, those that the environment names, and those in the file `caBundle`. */
export function trustContext(env: NodeJS.ProcessEnv, caBundle?: string): SecureContext {
  const directories = env.SSL_CERT_DIR?.split(delimiter) ?? [];
  const files = [env.SSL_CERT_FILE ?? "", env.NODE_EXTRA_CA_CERTS ?? "", ...directories.flatMap(filesIn)];
  const roots = [...systemRoots(), ...files.flatMap(rootsIn), ...(caBundle ? bundleRoots(caBundle) : [])];
  // One at a time: given a whole file, Node stops at its first damaged certificate.
  return createSecureContext({ ca: unique(roots) });
}

function systemRoots(): readonly string[] {
  for (const path of SYSTEM_BUNDLES) {
    const roots = rootsIn(path);
    if (roots.length > 0) return roots;
  }
  return rootCertificates;
}

// Like OpenSSL, these two skip what they cannot read. At worst that leaves a CA untrusted, which is reported.

function filesIn(directory: string): string[] {
  try {
    return readDirectory(directory).map(({ name }) => join(directory, name));
  } catch {
    return [];
  }
}

function rootsIn(path: string): string[] {
  try {
    return pemBlocks(readBytes(path, path, LARGEST_BUNDLE) ?? Buffer.alloc(0));
  } catch {
    return [];
  }
}

function bundleRoots(path: string): string[] {
  const facts = { subject: path, hint: "request.ca-bundle should name a file with the CA's root certificate" };
  const bytes = readBytes(path, path, LARGEST_BUNDLE);
  if (!bytes)
    throw new AcmakeError("bad-input", "no such file", { ...facts, hint: hiddenHint(path, "read") ?? facts.hint });
  const blocks = pemBlocks(bytes);
  try {
    return (blocks.length > 0 ? blocks : [bytes]).map((pemOrDer) => new X509Certificate(pemOrDer).toString());
  } catch (cause) {
    throw new AcmakeError("bad-input", "not a readable bundle of certificates", { ...facts, cause });
  }
}

function pemBlocks(bytes: Buffer): string[] {
  return decodeText(bytes).match(CERTIFICATE) ?? [];
}
