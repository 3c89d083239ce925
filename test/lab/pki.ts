import "@abraham/reflection";
import {
  createHash,
  createPublicKey,
  generateKeyPairSync,
  type KeyObject,
  randomBytes,
  webcrypto,
  X509Certificate,
} from "node:crypto";
import { isIP } from "node:net";
import * as x509 from "@peculiar/x509";
import { type Duration, moment } from "./time.ts";

export interface CertificateOptions {
  names: string[];
  /** A date, or a duration from now. By default the certificate is an hour old and has 90 days left. */
  notBefore?: Date | Duration;
  notAfter?: Date | Duration;
  /** The key to certify, private or public. */
  key: KeyObject;
  /** In hex. */
  serial?: string;
  extensions?: x509.Extension[];
}

/** A throw-away CA that signs whatever it is given, with any dates. */
export interface Authority {
  /** Its self-signed certificate, as PEM. */
  root: string;
  signingKey: webcrypto.CryptoKey;
  issue(options: CertificateOptions): Promise<string>;
}

const P256 = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };

export async function createAuthority(name = "Lab Root"): Promise<Authority> {
  const keys = await webcrypto.subtle.generateKey(P256, true, ["sign", "verify"]);
  const root = await x509.X509CertificateGenerator.createSelfSigned({
    name: `CN=${name}`,
    keys,
    notBefore: moment("-10y"),
    notAfter: moment("10y"),
    signingAlgorithm: P256,
    extensions: [
      new x509.BasicConstraintsExtension(true, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
    ],
  });
  const issuerKeyId = await x509.AuthorityKeyIdentifierExtension.create(keys.publicKey);
  return {
    root: `${root.toString("pem")}\n`,
    signingKey: keys.privateKey,
    async issue({ names, key, notBefore = "-1h", notAfter = "90d", serial, extensions = [] }) {
      const alternativeNames = names.map((value) => ({ type: isIP(value) ? "ip" : "dns", value }) as const);
      const leaf = await x509.X509CertificateGenerator.create({
        serialNumber: serial ?? `01${randomBytes(15).toString("hex")}`,
        issuer: root.subject,
        notBefore: moment(notBefore),
        notAfter: moment(notAfter),
        publicKey: spki(key),
        signingKey: keys.privateKey,
        signingAlgorithm: P256,
        extensions: [new x509.SubjectAlternativeNameExtension(alternativeNames, true), issuerKeyId, ...extensions],
      });
      return `${leaf.toString("pem")}\n`;
    },
  };
}

export function createKey(type: "ecdsa" | "rsa" = "ecdsa"): KeyObject {
  return type === "rsa"
    ? generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey
    : generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey;
}

/** A private key in the PEM form that acmetool writes. */
export function keyPem(key: KeyObject): string {
  return key.export({ format: "pem", type: key.asymmetricKeyType === "rsa" ? "pkcs1" : "sec1" }).toString();
}

/** The state directory's ID for a key, or for a certificate's URL. Written apart from the product's, to check it. */
export function stateId(subject: KeyObject | string): string {
  const digest = createHash("sha256").update(typeof subject === "string" ? subject : spki(subject));
  const bits = [...digest.digest()].map((byte) => byte.toString(2).padStart(8, "0")).join("");
  return `${bits}0000`.replace(/.{5}/g, (five) => "abcdefghijklmnopqrstuvwxyz234567".charAt(Number.parseInt(five, 2)));
}

/** A certificate's identifier in RFC 9773 section 4.1. */
export function ariId(certificate: X509Certificate): string {
  const issuer = new x509.X509Certificate(certificate.toString()).getExtension(x509.AuthorityKeyIdentifierExtension);
  const { serialNumber } = certificate;
  const serial = /^[89a-f]/i.test(serialNumber) ? `00${serialNumber}` : serialNumber;
  return [issuer?.keyId ?? "", serial].map((hex) => Buffer.from(hex, "hex").toString("base64url")).join(".");
}

export function parseChain(pem: string): X509Certificate[] {
  const blocks = pem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
  return blocks.map((block) => new X509Certificate(block));
}

/** What tests ask about a certificate. */
export interface Certificate {
  /** Sorted; IP addresses as OpenSSL prints them. */
  names: string[];
  /** Lower-case hex. */
  serial: string;
  notBefore: Date;
  notAfter: Date;
  keyType: "ecdsa" | "rsa";
  x509: X509Certificate;
}

export function describeCertificate(certificate: X509Certificate): Certificate {
  const entries = certificate.subjectAltName?.split(", ") ?? [];
  return {
    names: entries.map((entry) => entry.replace(/^(DNS|IP Address):/, "")).sort(),
    serial: certificate.serialNumber.toLowerCase(),
    notBefore: new Date(certificate.validFrom),
    notAfter: new Date(certificate.validTo),
    keyType: certificate.publicKey.asymmetricKeyType === "rsa" ? "rsa" : "ecdsa",
    x509: certificate,
  };
}

function spki(key: KeyObject): Buffer<ArrayBuffer> {
  return (key.type === "private" ? createPublicKey(key) : key).export({ type: "spki", format: "der" });
}
