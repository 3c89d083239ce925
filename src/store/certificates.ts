// Writing the directories in certs/. certificate-reader.ts reads them.
import { readlinkSync } from "node:fs";
import { type Chain, encodeChain } from "../pki/certificate.ts";
import { hashId } from "../pki/id.ts";
import { readChain, type StoredCertificate } from "./certificate-reader.ts";
import type { Contents, Store } from "./store.ts";

export interface NewCertificate {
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
  if (store.exists(`certs/${id}`)) await writeEach(store, id, entries);
  else await store.writeDirectory(`certs/${id}`, entries);
  return id;
}

/** Writes a certificate's files anew from those of them that are whole. */
export async function repairCertificate(store: Store, { id, keyId, hasKey }: StoredCertificate): Promise<void> {
  const keyIsStored = hasKey && store.exists(`keys/${keyId}/privkey`) && !isOwnFile(store, `certs/${id}/privkey`);
  await writeEach(store, id, deployedFiles(readChain(store.root, id).chain, keyIsStored ? keyId : undefined));
}

/** A key that someone put in place of the link is never written over. */
function isOwnFile(store: Store, path: string): boolean {
  try {
    return !readlinkSync(store.path(path));
  } catch {
    return store.exists(path);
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

async function writeEach(store: Store, id: string, entries: Record<string, Contents>): Promise<void> {
  for (const [name, contents] of Object.entries(entries)) await store.write(`certs/${id}/${name}`, contents);
}
