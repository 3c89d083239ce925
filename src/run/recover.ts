// Before planning: mends what can be mended on the spot, and finishes what earlier runs left undone.
import { DAY } from "../base/time.ts";
import { hashId } from "../pki/id.ts";
import { repairCertificate } from "../store/certificates.ts";
import { isId } from "../store/keys.ts";
import type { Ledger } from "../store/ledgers.ts";
import { admit, type Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import type { Online } from "./online.ts";
import type { Run } from "./run.ts";

export async function tidy(run: Run, online: () => Promise<Online>): Promise<void> {
  const { store, snapshot, attempt } = run;
  await repair(run);
  await attempt(undefined, () => pruneOrders(run));
  await attempt(undefined, () => pruneLedgers(run));
  if (store.ledgers.challenges.size > 0) await attempt(undefined, async () => (await online()).removeLeftovers());
  if (snapshot.uncollected.size > 0) await attempt(undefined, async () => (await online()).collectOrders());
}

async function repair({ store, snapshot, notifier, attempt }: Run): Promise<void> {
  for (const certificate of snapshot.certificates.values()) {
    if (!certificate.repairable) continue;
    const { id } = certificate;
    // A server may have failed on the damaged file, and should read the new one.
    const links = [...snapshot.live].flatMap(([link, destination]) => (destination === id ? [link] : []));
    await attempt(`certs/${id}`, async () => {
      const isWhole = (): boolean => !admit(snapshot, store.root, id).repairable;
      await notifier.owing(links, () => repairCertificate(store, certificate), isWhole);
      admit(snapshot, store.root, id);
    });
  }
}

/** Forgets the orders that are done, and gives up those that no target will take up again. */
async function pruneOrders({ store, snapshot, now }: Run): Promise<void> {
  const { orders } = store.ledgers;
  if (orders.size === 0) return;
  const files = targetFiles(snapshot);
  const keysInUse = new Set([
    ...[...snapshot.certificates.values()].map(({ keyId }) => keyId),
    ...snapshot.targets.map(({ key }) => key.id),
  ]);
  for (const [file, order] of orders) {
    // The record may be from an old backup, and its key no longer the order's to take with it.
    if (keysInUse.has(order.keyId)) order.newKey = false;
    // Until then a target in back-off may return to it, and use or release its authorizations.
    const neverFinalized = order.keyId === undefined && now() - order.placedAt > 30 * DAY;
    if (snapshot.certificates.has(hashId(order.url))) await store.forget("orders", [file]);
    else if (!files.has(file) || neverFinalized) await dropOrder(store, file);
  }
}

/** Forgets what was known about targets, certificates and links that are gone. */
async function pruneLedgers({ store, snapshot }: Run): Promise<void> {
  const files = targetFiles(snapshot);
  const isStored = (id: string): boolean => snapshot.certificates.has(id) || snapshot.unreadable.has(id);
  const keepOnly = (ledger: Ledger, keep: (key: string) => boolean): Promise<void> =>
    store.forget(
      ledger,
      [...store.ledgers[ledger].keys()].filter((key) => !keep(key)),
    );
  await keepOnly("origins", isStored);
  await keepOnly("advice", isStored);
  await keepOnly("failures", (file) => files.has(file));
  await keepOnly("notifications", (link) => snapshot.live.has(link));
}

function targetFiles({ targets, invalid }: Snapshot): Set<string> {
  return new Set([...targets, ...invalid].map(({ file }) => file));
}

/** Gives up a target's order, and the key that was made for it, so that failures do not fill keys/. */
export async function dropOrder(store: Store, file: string): Promise<void> {
  const order = store.ledgers.orders.get(file);
  if (order?.newKey && isId(order.keyId ?? "") && !store.exists(`certs/${hashId(order.url)}`)) {
    await store.remove(`keys/${order.keyId}`);
  }
  await store.forget("orders", [file]);
}
