import type { X509Certificate } from "node:crypto";
import { AcmakeError, asError } from "../base/error.ts";
import { type Chain, parseChain } from "../pki/certificate.ts";
import { REASON_CODES, type RevocationReason } from "../pki/revocation.ts";
import type { Connection } from "./connection.ts";
import type { Signer } from "./jws.ts";
import { isProblem } from "./problem.ts";
import { acknowledged, links, malformed, notFromCa, type Reply } from "./reply.ts";

/** RFC 8555 section 7.4.2 */
export interface Download {
  chain: Chain;
  /** The URLs of other chains for the same certificate. */
  alternates: string[];
}

export function parseDownload(reply: Reply): Download {
  const pem = reply.body.toString();
  if (!pem.includes("-----BEGIN ")) throw notFromCa(reply, "a certificate");
  try {
    return { chain: parseChain(pem), alternates: links(reply, "alternate") };
  } catch (error) {
    throw malformed(reply, "certificate chain", `it ${asError(error).message}`);
  }
}

/** RFC 8555 section 7.6 */
export async function revoke(
  connection: Connection,
  signer: Signer,
  certificate: X509Certificate,
  reason: RevocationReason | undefined,
  signal: AbortSignal,
): Promise<void> {
  const { revokeCert: url } = await connection.directory(signal);
  if (!url) throw new AcmakeError("refused", "the CA does not revoke by ACME", { hint: "ask its operator" });
  const payload = { certificate: certificate.raw.toString("base64url"), reason: reason && REASON_CODES[reason] };
  try {
    await connection.post(signer, { url, endpoint: "revokeCert", payload, read: acknowledged }, signal);
  } catch (error) {
    if (!isProblem(error, "alreadyRevoked")) throw error;
  }
}
