// The `revoke` and `revoked` markers in a certificate's directory. acmetool's `revoke` is empty; ours holds the reason.
import { join } from "node:path";
import { readText } from "../base/read.ts";
import { REVOCATION_REASONS, type RevocationReason } from "../pki/revocation.ts";
import type { StoredCertificate } from "./certificate-reader.ts";
import { admit, type Snapshot } from "./snapshot.ts";
import type { Store } from "./store.ts";

/** No CA revokes what has expired, or what it did not issue. */
export function awaitingRevocation({ certificates }: Snapshot, now: number): StoredCertificate[] {
  return [...certificates.values()].filter(
    ({ revocation, notAfter, placeholder }) => revocation === "wanted" && notAfter > now && !placeholder,
  );
}

export async function markForRevocation(
  store: Store,
  snapshot: Snapshot,
  { id }: StoredCertificate,
  reason: RevocationReason | undefined,
): Promise<StoredCertificate> {
  const path = `certs/${id}/revoke`;
  if (reason || !store.exists(path)) await store.write(path, reason ? `${reason}\n` : "");
  return admit(snapshot, store.root, id);
}

export async function markRevoked(store: Store, snapshot: Snapshot, { id }: StoredCertificate): Promise<void> {
  await store.write(`certs/${id}/revoked`, "");
  admit(snapshot, store.root, id);
}

export function revocationReason(root: string, id: string): RevocationReason | undefined {
  const text = readText(join(root, `certs/${id}/revoke`), `certs/${id}/revoke`)?.trim();
  return REVOCATION_REASONS.find((reason) => reason === text);
}

/** Whether a certificate was revoked because this key had leaked. */
export function isCompromised(root: string, { certificates }: Snapshot, keyId: string): boolean {
  return [...certificates.values()].some(
    (each) => each.revocation && each.keyId === keyId && revocationReason(root, each.id) === "key-compromise",
  );
}
