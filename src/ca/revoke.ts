// Carrying out the `revoke` markers in certs/.
import type { X509Certificate } from "node:crypto";
import { isProblem, isRefusal, type RevocationReason } from "../acme/client.ts";
import { holding } from "../base/concurrency.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { abridge } from "../base/text.ts";
import { issuingCa } from "../plan/ari.ts";
import { readChain, type StoredCertificate } from "../store/certificate-reader.ts";
import { markRevoked, revocationReason } from "../store/certificates.ts";
import { readKey } from "../store/keys.ts";
import type { CaContext } from "./authorities.ts";

/** Has each certificate's own CA revoke it. A failure is reported, and its marker stays for the next run. */
export async function revokeMarked(context: CaContext, certificates: StoredCertificate[]): Promise<void> {
  const { store, snapshot, authorities, signal, report } = context;
  const providers = authorities.providers();
  const revoking = certificates.map(async (certificate) => {
    const subject = `certs/${certificate.id}`;
    try {
      const provider = issuingCa(certificate, snapshot, providers);
      if (!provider) throw new AcmakeError("bad-input", "no record says which CA issued it");
      await holding(authorities.at(provider).takeSlot(), () => revoke(context, certificate, provider));
      await markRevoked(store, snapshot, certificate);
      report({ type: "notice", subject, message: `revoked the certificate for ${abridge(certificate.names)}` });
    } catch (thrown) {
      if (signal.aborted) return;
      const error = asError(thrown);
      const details = [...error.details, "it is not linked again, and each reconcile tries anew to revoke it"];
      const hint = `${error.hint ? `${error.hint}; ` : ""}to stop trying, create the file ${subject}/revoked`;
      report({
        type: "error",
        error: error.with({ subject, message: `not revoked: ${error.message}`, details, hint }),
      });
    }
  });
  await Promise.all(revoking);
}

async function revoke(context: CaContext, certificate: StoredCertificate, provider: string): Promise<void> {
  const [leaf] = readChain(context.store.root, certificate.id).chain;
  const reason = revocationReason(context.store.root, certificate.id);
  let refusal: unknown;
  for await (const sign of signers(context, certificate, provider, reason)) {
    try {
      return await sign(leaf);
    } catch (error) {
      if (!isRefusal(asError(error))) throw error;
      refusal ??= error;
      // Another signer would do no better, and the certificate's key would turn the reason into a compromise.
      if (isProblem(error, "badRevocationReason")) break;
    }
  }
  throw (
    refusal ??
    new AcmakeError("bad-input", `there is no account at ${provider} to ask with`, {
      hint: "import the account's key, or have the certificate's own key sign with --reason key-compromise",
    })
  );
}

/**
 * Those who may ask (RFC 8555 section 7.6), best first. Let's Encrypt takes a request by the certificate's key as proof
 * of its compromise, and revokes all that shares it. So that comes first if it is the reason, and else only if harmless.
 */
async function* signers(
  { store, snapshot, authorities, signal, now }: CaContext,
  { keyId, hasKey, accountId }: StoredCertificate,
  provider: string,
  reason: RevocationReason | undefined,
): AsyncGenerator<(leaf: X509Certificate) => Promise<void>> {
  const { client, accounts } = authorities.at(provider);
  const key = hasKey && readKey(store.root, keyId);
  const byKey = key ? [(leaf: X509Certificate) => client.revokeWithKey(leaf, key, reason, signal)] : [];
  if (reason === "key-compromise") yield* byKey;
  for await (const { account } of accounts.all(accountId)) yield (leaf) => account.revoke(leaf, reason, signal);
  const needed =
    snapshot.targets.some((target) => target.key.id === keyId) ||
    [...snapshot.certificates.values()].some(
      (other) => other.keyId === keyId && !other.revocation && other.notAfter > now(),
    );
  if (reason !== "key-compromise" && !needed) yield* byKey;
}
