import type { KeyObject } from "node:crypto";
import { alternativeNames, type Extension, signer, X509CertificateGenerator } from "./x509.ts";

interface SelfSignedOptions {
  notBefore: number;
  notAfter: number;
  extensions?: Extension[];
}

/** A certificate that nobody trusts, as PEM: a placeholder, or the answer to a tls-alpn-01 challenge. */
export async function selfSigned(key: KeyObject, names: string[], options: SelfSignedOptions): Promise<string> {
  const certificate = await X509CertificateGenerator.createSelfSigned({
    ...(await signer(key)),
    name: "CN=acmake self-signed",
    notBefore: new Date(options.notBefore),
    notAfter: new Date(options.notAfter),
    extensions: [alternativeNames(names), ...(options.extensions ?? [])],
  });
  return `${certificate.toString("pem")}\n`;
}
