// The only writer of orders.json: each target's open orders, and with them the keys that were made for those.
// An order leaves the record when:
// - the policy abandons it (policy.ts);
// - its CA issues a later one for the target, or the target has its certificate (collect.ts);
// - its target is gone, or it is too old to be taken up (`pruneOrders`).
import type { KeyObject } from "node:crypto";
import { DAY } from "../base/time.ts";
import { hashId } from "../pki/id.ts";
import { recordedOrders } from "../plan/orders.ts";
import { isId, saveKey } from "../store/keys.ts";
import type { OrderRecord } from "../store/ledger-schemas.ts";
import { followRenames, type Snapshot, targetFiles } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";

interface State {
  store: Store;
  snapshot: Snapshot;
}

/** Until then a target in back-off may return to an order, and use or release its authorizations. */
const LONGEST_KEPT = 30 * DAY;

/** A CA may answer with an order that is on record already, which then keeps its key. */
export async function recordOrder({ store }: State, file: string, placed: OrderRecord): Promise<OrderRecord> {
  const records = recordedOrders(store.ledgers, file);
  const known = records.find(({ url }) => url === placed.url);
  const record = known?.keyId ? { ...placed, keyId: known.keyId, newKey: known.newKey, edit: known.edit } : placed;
  await write(store, file, [...records.filter((other) => other !== known), record]);
  return record;
}

/** Puts the key on record and on disk before the CA can issue for it, so that whatever it issues can be collected. */
export async function recordKey(
  state: State,
  file: string,
  order: OrderRecord,
  { keyId, newKey }: { keyId: string; newKey?: KeyObject | undefined },
): Promise<OrderRecord> {
  const { store } = state;
  const record = { ...order, keyId, newKey: newKey !== undefined };
  const records = recordedOrders(store.ledgers, file).map((each) => (each.url === order.url ? record : each));
  await removeKey(state, order, records);
  await write(store, file, records);
  if (newKey) await saveKey(store, newKey);
  return record;
}

/** Forgets those of a target's orders that are `done`, and removes their keys, so that failures do not fill keys/. */
export async function dropOrders(state: State, file: string, done: (record: OrderRecord) => boolean): Promise<void> {
  const records = recordedOrders(state.store.ledgers, file);
  const kept = records.filter((record) => !done(record));
  if (kept.length === records.length) return;
  for (const record of records.filter(done)) await removeKey(state, record, kept);
  await write(state.store, file, kept);
}

/** Drops the orders that have been collected, and those that no target will take up again. */
export async function pruneOrders(state: State, now: number): Promise<void> {
  const { store, snapshot } = state;
  await store.change("orders", followRenames(snapshot, store.ledgers.orders));
  const files = targetFiles(snapshot);
  for (const [file, newest] of [...store.ledgers.orders]) {
    const isExpired = ({ url, keyId, placedAt }: OrderRecord): boolean =>
      now - placedAt > LONGEST_KEPT && (!keyId || url !== newest.url);
    const isCollected = ({ url }: OrderRecord): boolean => snapshot.certificates.has(hashId(url));
    await dropOrders(state, file, (record) => !files.has(file) || isCollected(record) || isExpired(record));
  }
}

/** For an account that has a new key, and so a new ID. */
export async function moveOrders(store: Store, from: string, to: string): Promise<void> {
  for (const file of [...store.ledgers.orders.keys()]) {
    const records = recordedOrders(store.ledgers, file);
    const moved = records.map((record) => (record.account === from ? { ...record, account: to } : record));
    if (records.some(({ account }) => account === from)) await write(store, file, moved);
  }
}

/** The record may be from an old backup, so its word that the key was made for this order is not enough. */
async function removeKey({ store, snapshot }: State, record: OrderRecord, kept: OrderRecord[]): Promise<void> {
  const { url, keyId, newKey } = record;
  if (!newKey || !keyId || !isId(keyId)) return;
  const id = hashId(url);
  const own = snapshot.certificates.get(id);
  const needed =
    (own ? own.keyId === keyId : store.exists(`certs/${id}`)) ||
    kept.some((other) => other.keyId === keyId) ||
    snapshot.targets.some(({ key }) => key.id === keyId) ||
    [...snapshot.certificates.values()].some((certificate) => certificate.keyId === keyId);
  if (!needed) await store.remove(`keys/${keyId}`);
}

/** `records` are oldest first. */
function write(store: Store, file: string, records: OrderRecord[]): Promise<void> {
  const [newest, earlier] = [records.at(-1), records.slice(0, -1)];
  return store.change("orders", [[file, newest && earlier.length > 0 ? { ...newest, earlier } : newest]]);
}
