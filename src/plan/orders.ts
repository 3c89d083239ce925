// Reading orders.json, which order/record.ts writes.
import { hashId } from "../pki/id.ts";
import type { OrderRecord } from "../store/ledger-schemas.ts";
import type { Ledgers } from "../store/ledgers.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Target } from "../target/target.ts";

/** A target's open orders, oldest first. */
export function recordedOrders({ orders }: Ledgers, file: string): OrderRecord[] {
  const entry = orders.get(file);
  if (!entry) return [];
  const { earlier = [], ...newest } = entry;
  return [...earlier, newest];
}

export function allOrders(ledgers: Ledgers): OrderRecord[] {
  return [...ledgers.orders.keys()].flatMap((file) => recordedOrders(ledgers, file));
}

/** Whether one of a target's CAs may have issued a certificate that is not stored yet. */
export function hasUncollected({ file, issuers }: Target, { ledgers, certificates }: Snapshot): boolean {
  return recordedOrders(ledgers, file).some(
    ({ provider, keyId, url }) =>
      keyId && !certificates.has(hashId(url)) && issuers.some((issuer) => issuer.provider === provider),
  );
}
