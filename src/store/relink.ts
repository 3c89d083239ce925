// Puts back the links that a restore has turned into copies, as cp -L, tar -h and zip do. Nothing is deleted that the
// link does not lead to as well.
import { existsSync, lstatSync, readlinkSync } from "node:fs";
import { unique } from "../base/collections.ts";
import { warn } from "../base/events.ts";
import { readBytes, readDirectory, readText, unlessUnreadable } from "../base/read.ts";
import { abridge } from "../base/text.ts";
import { keyId, parseKey } from "../pki/keys.ts";
import { listAccounts, type StoredAccount } from "./accounts.ts";
import type { StoredCertificate } from "./certificate-reader.ts";
import { readIntactKey, saveKey } from "./keys.ts";
import { originalOf } from "./live.ts";
import type { LostLinks } from "./lost-links.ts";
import type { Store } from "./store.ts";

type Certificates = Map<string, StoredCertificate>;

/** Returns whether anything changed. */
export async function relink(store: Store, lost: LostLinks, certificates: Certificates): Promise<boolean> {
  const linked: string[] = [];
  async function attempt(path: string, mend: () => Promise<boolean>): Promise<void> {
    try {
      if (await mend()) linked.push(path);
    } catch (error) {
      warn(store.report, error, path);
    }
  }
  // These first, while the files of certs/ are copies like theirs.
  for (const path of unique(lost.live)) await attempt(path, () => relinkLive(store, path, certificates));
  for (const [path, id] of lost.keys) await attempt(path, () => linkKey(store, path, id));
  const accounts = lost.accounts.length > 0 ? (unlessUnreadable(() => listAccounts(store.root)) ?? []) : [];
  for (const path of lost.accounts) await attempt(path, () => relinkAccount(store, path, accounts));

  const [subject, ...rest] = linked;
  if (!subject) return false;
  const details = rest.length > 0 ? [`the same goes for ${abridge(rest)}`] : [];
  const hint = "back up and restore with a tool that keeps symlinks and modes, such as cp -a, rsync -a or tar -p";
  store.report({
    type: "warning",
    subject,
    message: "a copy was in the place of this link, which was made anew",
    details,
    hint,
  });
  return true;
}

/** Only if live/NAME is a copy of a directory in certs/, and the link would lead to the same chain and key. */
async function relinkLive(store: Store, path: string, certificates: Certificates): Promise<boolean> {
  const certificate = originalOf(store.root, path, certificates);
  if (!certificate) return false;
  const original = `certs/${certificate.id}`;
  const [ownKey, key] = [`${path}/privkey`, `${original}/privkey`];
  if (existsSync(store.path(ownKey))) {
    if (!existsSync(store.path(key))) await linkKey(store, key, certificate.keyId, ownKey);
    if (!readKeyAt(store, key, certificate.keyId)) return false;
  }
  const aside = await store.replaceWithLink(path, `../${original}`, !isCopy(store, path, original));
  if (aside) {
    const message = `differs from ${original}, and is kept as ${aside}`;
    store.report({ type: "warning", subject: path, message, hint: "take from it what you need, then delete it" });
  }
  return true;
}

/** Makes `path` a link into keys/, which gets the key from `copy` if it lacks it. */
async function linkKey(store: Store, path: string, id: string, copy = path): Promise<boolean> {
  const key = readKeyAt(store, copy, id);
  // A damaged file in keys/ is not written over, as it may be the only copy of some other key.
  if (!key || (store.exists(`keys/${id}/privkey`) && !readIntactKey(store.root, id))) return false;
  await store.replaceWithLink(path, `../../keys/${await saveKey(store, key)}/privkey`);
  return true;
}

async function relinkAccount(store: Store, path: string, accounts: StoredAccount[]): Promise<boolean> {
  // Git writes a link as a file that holds its destination, where it is told that there are no symlinks.
  const text = unlessUnreadable(() => readText(store.path(path)));
  const key = readKeyAt(store, `${path}/privkey`);
  const id = key && keyId(key);
  const host = URL.parse(readText(store.path(`${path}/../url`)) ?? "")?.host;
  const matches = accounts.filter((each) =>
    text ? text === `../../accounts/${each.id}` : each.keyId === id && isCopy(store, path, `accounts/${each.id}`),
  );
  // One key may have an account at several CAs.
  const account = matches.length > 1 ? matches.find(({ provider }) => new URL(provider).host === host) : matches[0];
  if (account) await store.replaceWithLink(path, `../../accounts/${account.id}`);
  return account !== undefined;
}

/** Given `id`, no other key will do. */
function readKeyAt(store: Store, path: string, id?: string): ReturnType<typeof parseKey> | undefined {
  const key = unlessUnreadable(() => parseKey(readText(store.path(path)) ?? "", path));
  return key && (id === undefined || keyId(key) === id) ? key : undefined;
}

/** Whether `original` has all the files and links that `copy` has, byte for byte. */
function isCopy(store: Store, copy: string, original: string): boolean {
  const stats = lstatSync(store.path(copy), { throwIfNoEntry: false });
  if (stats?.isDirectory()) {
    return readDirectory(store.path(copy)).every(({ name }) => isCopy(store, `${copy}/${name}`, `${original}/${name}`));
  }
  const read = (path: string): Buffer | undefined =>
    stats?.isSymbolicLink() ? readlinkSync(path, "buffer") : readBytes(path);
  const [a, b] = [copy, original].map((path) => unlessUnreadable(() => read(store.path(path))));
  return a !== undefined && b !== undefined && a.equals(b);
}
