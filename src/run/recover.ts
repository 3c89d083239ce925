// Before planning: mends what can be mended on the spot, and finishes what earlier runs left undone.

import type { Message } from "../base/events.ts";
import { pruneLimits } from "../ca/limits.ts";
import { pruneRenewalInfo } from "../ca/renewal-info.ts";
import { pruneFailures } from "../order/failures.ts";
import { pruneOrders } from "../order/record.ts";
import { pruneOrigins, repairCertificate } from "../store/certificates.ts";
import { admit } from "../store/snapshot.ts";
import { pruneCopies } from "./install.ts";
import type { Run } from "./run.ts";

export async function recover(run: Run): Promise<void> {
  const { store, snapshot, tryStep, online, report } = run;
  await repair(run);
  for (const warning of snapshot.warnings) report({ type: "warning", ...warning });
  for (const error of store.takeProblems()) report({ type: "error", error });
  await tryStep(undefined, () => prune(run));
  if (store.ledgers.challenges.size > 0) await tryStep(undefined, async () => (await online()).removeLeftAnswers());
  if (snapshot.uncollected.size > 0) await tryStep(undefined, async () => (await online()).collectAcmetoolOrders());
}

/** Forgets what was known about orders, certificates, targets, limits and links that are gone. */
async function prune({ store, snapshot, notifier, now }: Run): Promise<void> {
  await pruneOrders({ store, snapshot }, now());
  await pruneOrigins(store, snapshot);
  await pruneRenewalInfo(store, snapshot);
  await pruneFailures(store, snapshot, now());
  await pruneLimits(store, now());
  await pruneCopies(store, snapshot);
  await notifier.prune();
}

async function repair({ store, snapshot, notifier, tryStep }: Run): Promise<void> {
  const mended = ({ subject, message }: Message): void => {
    const others = snapshot.warnings.filter((warning) => warning.subject !== subject);
    snapshot.warnings = [...others, { subject, message: `damaged, and made anew: ${message}` }];
  };
  for (const certificate of snapshot.certificates.values()) {
    if (!certificate.repairable) continue;
    const { id } = certificate;
    // A server may have failed on the damaged file, and should read the new one.
    const links = [...snapshot.live].flatMap(([link, destination]) => (destination === id ? [link] : []));
    await tryStep(`certs/${id}`, async () => {
      const isWhole = (): boolean => !admit(snapshot, store.root, id).repairable;
      await notifier.recordPending(links, () => repairCertificate(store, certificate, mended), isWhole);
      admit(snapshot, store.root, id);
    });
  }
}
