// The private keys in keys/ and accounts/. The only writer of imports.json and blocked.json.
import type { KeyObject } from "node:crypto";
import { join } from "node:path";
import { AcmakeError, asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { readText } from "../base/read.ts";
import { encodeKey, keyId, parseKey } from "../pki/keys.ts";
import type { Entry } from "./ledgers.ts";
import type { Store } from "./store.ts";

/** Whether a name in certs/, keys/ or accounts/ is an ID, rather than something of the user's. */
export const isId = (name: string): boolean => /^[a-z2-7]{52}$/.test(name);

/** Reads PARENT/ID/privkey, where PARENT is keys/ or a CA's directory in accounts/. Undefined if it is absent. */
export function readKey(root: string, id: string, parent = "keys"): KeyObject | undefined {
  const path = `${parent}/${id}/privkey`;
  try {
    const pem = readText(join(root, path), path);
    const key = pem === undefined ? undefined : parseKey(pem, path);
    if (key && keyId(key) !== id) throw new AcmakeError("damaged", "not the key that its directory is named for");
    return key;
  } catch (thrown) {
    const error = asError(thrown, path);
    throw error.code === "system" ? error : error.with({ code: "damaged", hint: "restore it from a backup" });
  }
}

/** As `readKey`, but a damaged key, or an `id` that is none, counts as absent. */
export function readIntactKey(root: string, id: string, parent = "keys"): KeyObject | undefined {
  try {
    return isId(id) ? readKey(root, id, parent) : undefined;
  } catch (error) {
    if (asError(error).code === "damaged") return undefined;
    throw error;
  }
}

/** Stores a key unless a good copy is there, and returns its ID. */
export async function saveKey(store: Store, key: KeyObject, parent = "keys"): Promise<string> {
  const id = keyId(key);
  const directory = `${parent}/${id}`;
  if (!store.exists(directory)) await store.writeDirectory(directory, { privkey: encodeKey(key) });
  else if (!isReadable(store.root, id, parent)) await store.write(`${directory}/privkey`, encodeKey(key));
  return id;
}

/** No certificate uses the key yet, so without the record `cull` would take it for an orphan. */
export async function importKey(store: Store, key: KeyObject, { now }: Pick<Runtime, "now">): Promise<string> {
  await store.change("imports", [[keyId(key), { importedAt: now() }]]);
  return saveKey(store, key);
}

export function forgetImports(store: Store, ids: string[]): Promise<void> {
  return store.change(
    "imports",
    ids.map((id) => [id, undefined]),
  );
}

/** The entry outlives the key, which may be imported again or held elsewhere. */
export function blockKey(store: Store, id: string, entry: Entry<"blocked">): Promise<void> {
  return store.change("blocked", [[id, entry]]);
}

function isReadable(root: string, id: string, parent: string): boolean {
  try {
    return readKey(root, id, parent) !== undefined;
  } catch {
    return false;
  }
}
