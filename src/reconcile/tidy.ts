// Before planning: mends what can be mended on the spot, and finishes what earlier runs left undone.
import { AcmakeError } from "../base/error.ts";
import { DAY } from "../base/time.ts";
import { hashId } from "../pki/id.ts";
import { repairCertificate } from "../store/certificates.ts";
import { conformAll } from "../store/conform.ts";
import { isId } from "../store/keys.ts";
import { admit } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import type { Online } from "./online.ts";
import type { Run } from "./run.ts";

export async function tidy(run: Run, online: () => Promise<Online>): Promise<void> {
  const { store, snapshot, report, attempt } = run;
  for (const error of conformAll(store, snapshot.changed)) report({ type: "error", error });
  await repair(run);
  await attempt(undefined, () => prune(run));
  if (store.memory.challenges.size > 0) await attempt(undefined, async () => (await online()).removeLeftovers());
  if (snapshot.uncollected.size > 0) await attempt(undefined, async () => (await online()).collectOrders());
}

async function repair({ store, snapshot, notifier, attempt }: Run): Promise<void> {
  for (const certificate of snapshot.certificates.values()) {
    if (!certificate.repairable) continue;
    const { id } = certificate;
    // A server may have failed on the damaged file, and should read the new one.
    const links = [...snapshot.live].flatMap(([link, destination]) => (destination === id ? [link] : []));
    await attempt(`certs/${id}`, async () => {
      await notifier.owing(links, () => repairCertificate(store, certificate));
      admit(snapshot, store.root, id);
    });
  }
}

/** Forgets what was known about targets and certificates that are gone. */
async function prune({ store, snapshot, now }: Run): Promise<void> {
  if (snapshot.defaults instanceof AcmakeError) return;
  const { orders, origins, advice, failures } = store.memory;
  const files = new Set([...snapshot.targets, ...snapshot.invalid].map(({ file }) => file));
  const stored = (id: string): boolean => snapshot.certificates.has(id) || snapshot.unreadable.has(id);

  for (const [file, order] of orders) {
    const neverFinalized = order.keyId === undefined && now() - order.placedAt > DAY;
    if (snapshot.certificates.has(hashId(order.url))) await store.forget("orders", [file]);
    else if (!files.has(file) || neverFinalized) await dropOrder(store, file);
  }
  await store.forget(
    "origins",
    [...origins.keys()].filter((id) => !stored(id)),
  );
  await store.forget(
    "advice",
    [...advice.keys()].filter((id) => !stored(id)),
  );
  await store.forget(
    "failures",
    [...failures.keys()].filter((file) => !files.has(file)),
  );
}

/** Gives up a target's order, and the key that was made for it, so that failures do not fill keys/. */
export async function dropOrder(store: Store, file: string): Promise<void> {
  const order = store.memory.orders.get(file);
  if (order?.newKey && isId(order.keyId ?? "") && !store.exists(`certs/${hashId(order.url)}`)) {
    await store.remove(`keys/${order.keyId}`);
  }
  await store.forget("orders", [file]);
}
