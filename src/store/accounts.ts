// The keys in accounts/. The only writer of accounts.json.
import type { KeyObject } from "node:crypto";
import { existsSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { compareText } from "../base/collections.ts";
import { errno } from "../base/error.ts";
import { isAbsent, readDirectory, unlessUnreadable } from "../base/read.ts";
import { resolveProvider } from "../target/providers.ts";
import { isId, readKey, saveKey } from "./keys.ts";
import type { Entry, Ledgers } from "./ledgers.ts";
import type { Store } from "./store.ts";

export interface StoredAccount {
  /** Its path below accounts/: the CA's directory, a slash and the key's ID. */
  id: string;
  provider: string;
  keyId: string;
}

const FROM_CERTIFICATE = "../../accounts/";

/** By ID. Reading them takes no key, but does take the right to enter accounts/. */
export function listAccounts(root: string): StoredAccount[] {
  const names = (path: string): string[] => readDirectory(join(root, path)).map(({ name }) => name);
  return names("accounts")
    .flatMap((directory) => names(`accounts/${directory}`).flatMap((key) => toAccount(`${directory}/${key}`) ?? []))
    .sort((a, b) => compareText(a.id, b.id));
}

/** A CA's accounts, in the order in which an order tries them: the `preferred` one, then those whose URL is known. */
export function accountsAt(root: string, { accounts }: Ledgers, provider: string, preferred?: string): StoredAccount[] {
  const rank = ({ id }: StoredAccount): number => (id === preferred ? 0 : accounts.has(id) ? 1 : 2);
  return listAccounts(root)
    .filter((stored) => stored.provider === provider)
    .sort((a, b) => rank(a) - rank(b));
}

/** Undefined if `id` is not the path of an account. */
export function toAccount(id: string): StoredAccount | undefined {
  const [directory = "", keyId = "", ...rest] = id.split("/");
  if (!isId(keyId) || rest.length > 0 || directory.startsWith(".")) return undefined;
  try {
    const [, plain, location] = /^(http:)?(.*)$/.exec(decodeURIComponent(directory)) ?? [];
    return { id, keyId, provider: resolveProvider(`${plain ?? "https:"}//${location}`) };
  } catch {
    return undefined;
  }
}

/** Throws if the key is damaged, and gives undefined if it is absent. */
export function readAccountKey(root: string, { id, keyId }: StoredAccount): KeyObject | undefined {
  return readKey(root, keyId, `accounts/${id.slice(0, id.indexOf("/"))}`);
}

export async function saveAccount(store: Store, provider: string, key: KeyObject): Promise<StoredAccount> {
  const directory = directoryName(provider);
  const keyId = await saveKey(store, key, `accounts/${directory}`);
  return { id: `${directory}/${keyId}`, provider, keyId };
}

/** For each certificate that has an `account` link, its ID and that of the account. */
function accountLinks(root: string): [certificate: string, account: string][] {
  return readDirectory(join(root, "certs")).flatMap(({ name }): [string, string][] => {
    try {
      const link = isId(name) ? readlinkSync(join(root, "certs", name, "account")) : "";
      return link.startsWith(FROM_CERTIFICATE) ? [[name, link.slice(FROM_CERTIFICATE.length)]] : [];
    } catch (error) {
      if (isAbsent(error) || errno(error) === "EINVAL") return [];
      throw error;
    }
  });
}

/** The IDs of the certificates whose `account` link leads to this account. */
export function certificatesOf(root: string, id: string): string[] {
  return accountLinks(root).flatMap(([certificate, account]) => (account === id ? certificate : []));
}

/** The ID of an account at this CA that a certificate came from, and whose key is gone. */
export function findLostAccount(root: string, provider: string): string | undefined {
  const ids = unlessUnreadable(() => accountLinks(root).map(([, account]) => account));
  return ids?.find((id) => toAccount(id)?.provider === provider && !existsSync(join(root, "accounts", id, "privkey")));
}

/** `successor` is the ID of the key that a rollover is changing to. With no entry, the account's URL is forgotten. */
export function recordAccount(store: Store, id: string, entry: Entry<"accounts"> | undefined): Promise<void> {
  return store.change("accounts", [[id, entry]]);
}

/** Its certificates pass to `heir` first, so that no link is ever left leading nowhere. */
export async function removeAccount(store: Store, id: string, heir?: string): Promise<void> {
  for (const certificate of certificatesOf(store.root, id)) {
    const link = `certs/${certificate}/account`;
    await (heir ? store.write(link, { link: FROM_CERTIFICATE + heir }) : store.remove(link));
  }
  await store.remove(`accounts/${id}`);
  await recordAccount(store, id, undefined);
}

/** https://localhost:14000/dir is localhost%3a14000%2fdir. */
function directoryName(provider: string): string {
  const { protocol, host, pathname, search } = new URL(provider);
  const escaped = encodeURIComponent(host + (pathname === "/" ? "" : pathname) + search);
  return (protocol === "http:" ? "http:" : "") + escaped.replace(/%../g, (code) => code.toLowerCase());
}
