// Writing the directories in certs/, and their markers of revocation. certificate-reader.ts reads them.
// The only writer of origins.json.
import { lstatSync } from "node:fs";
import { join } from "node:path";
import type { Message } from "../base/events.ts";
import { readText } from "../base/read.ts";
import { type Chain, encodeChain } from "../pki/certificate.ts";
import { hashId } from "../pki/id.ts";
import { REVOCATION_REASONS, type RevocationReason } from "../pki/revocation.ts";
import { readCertificateDirectory, readChain, type StoredCertificate } from "./certificate-reader.ts";
import type { Entry } from "./ledgers.ts";
import { admit, isStored, type Snapshot } from "./snapshot.ts";
import type { Contents, Store } from "./store.ts";

interface NewCertificate {
  /** The order's URL. acmetool insists on one, so a certificate that had no order needs a made-up https URL. */
  url: string;
  chain: Chain;
  /** Left out when the key is held elsewhere. */
  keyId?: string | undefined;
  accountId?: string | undefined;
  placeholder?: boolean;
}

/** Returns its ID. */
export async function saveCertificate(store: Store, certificate: NewCertificate): Promise<string> {
  const { url, chain, keyId, accountId, placeholder } = certificate;
  const id = hashId(url);
  const entries = {
    url,
    ...(accountId && { account: { link: `../../accounts/${accountId}` } }),
    ...(placeholder && { selfsigned: "" }),
    ...deployedFiles(chain, keyId),
  };
  if (!store.exists(`certs/${id}`)) await store.writeDirectory(`certs/${id}`, entries);
  else for (const [name, contents] of Object.entries(entries)) await store.write(`certs/${id}/${name}`, contents);
  return id;
}

export function recordOrigin(store: Store, id: string, origin: Entry<"origins">): Promise<void> {
  return store.change("origins", [[id, origin]]);
}

export function pruneOrigins(store: Store, snapshot: Snapshot): Promise<void> {
  return store.keepOnly("origins", (id) => isStored(snapshot, id));
}

/** Makes a certificate's damaged files anew from those that are whole, and tells `mended` what was wrong with each. */
export async function repairCertificate(
  store: Store,
  { id, keyId }: StoredCertificate,
  mended: (damage: Message) => void,
): Promise<void> {
  const found = readCertificateDirectory(store.root, id);
  const damaged = found.status === "certificate" ? found.damage : [];
  const keyIsStored = found.status === "certificate" && found.certificate.hasKey;
  const files = deployedFiles(readChain(store.root, id).chain, keyIsStored ? keyId : undefined);
  for (const [name, contents] of Object.entries(files)) {
    const path = `certs/${id}/${name}`;
    const damage = damaged.find(({ subject }) => subject === path);
    if (!damage) continue;
    const old = lstatSync(store.path(path), { throwIfNoEntry: false });
    // A file in the place of the link may be the only copy of some key.
    if (old?.isDirectory() || (name === "privkey" && old?.isFile() && old.size > 0)) await store.setAside(path);
    await store.write(path, contents);
    mended(damage);
  }
}

function deployedFiles([leaf, ...issuers]: Chain, keyId: string | undefined): Record<string, Contents> {
  return {
    ...(keyId && { privkey: { link: `../../keys/${keyId}/privkey` } }),
    fullchain: encodeChain([leaf, ...issuers]),
    chain: encodeChain(issuers),
    cert: encodeChain([leaf]),
  };
}

/** No CA revokes what has expired, or what it did not issue. */
export function awaitingRevocation({ certificates }: Snapshot, now: number): StoredCertificate[] {
  return [...certificates.values()].filter(
    ({ revocation, notAfter, placeholder }) => revocation === "wanted" && notAfter > now && !placeholder,
  );
}

/** acmetool's `revoke` marker is empty; ours holds the reason. */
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
