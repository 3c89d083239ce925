// What earlier runs left that takes the network to clear up: challenge answers, and acmetool's uncollected orders.
// The only writer of challenges.json.
import { randomUUID } from "node:crypto";
import { isRefusal } from "../acme/client.ts";
import { unlessAborted } from "../base/concurrency.ts";
import { asError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { SECOND } from "../base/time.ts";
import type { Authority } from "../ca/authorities.ts";
import { spell } from "../challenge/choice.ts";
import type { Journal } from "../challenge/solver.ts";
import type { OrderContext } from "../order/attempt.ts";
import { OrderDeadline } from "../order/deadline.ts";
import { certificateFacts } from "../pki/certificate.ts";
import { listAccounts } from "../store/accounts.ts";
import type { Provenance } from "../store/certificate-reader.ts";
import { saveCertificate } from "../store/certificates.ts";
import { admit } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import { challengeFor } from "../target/target.ts";

/** The record of published answers, by which the run after a crash takes them down. */
export function journalIn(store: Store): Journal {
  return {
    async add(entry) {
      const id = randomUUID();
      await store.change("challenges", [[id, entry]]);
      return id;
    },
    remove: (id) => store.change("challenges", [[id, undefined]]),
  };
}

/**
 * Each gets one more try, unless a DNS service asks for a wait. A stale answer does little harm, and does not deserve a
 * warning on every run.
 */
export async function removeLeftAnswers({ store, snapshot, solvers, signal, report }: OrderContext): Promise<void> {
  const defaults = "challenge" in snapshot.defaults ? snapshot.defaults : undefined;
  for (const [id, { route, challenges }] of [...store.ledgers.challenges]) {
    signal.throwIfAborted();
    const owner = snapshot.targets.find(({ file }) => file === route.file) ?? defaults;
    const env = owner && challenges[0] ? challengeFor(owner, spell(challenges[0])).env : {};
    const restored = { file: route.file, challenge: { ...route.challenge, env } };
    try {
      await solvers.removeLeftovers({ route: restored, challenges }, signal);
    } catch (error) {
      signal.throwIfAborted();
      warn(report, error, route.file);
      if (asError(error).code === "rate-limited") continue;
    }
    await journalIn(store).remove(id);
  }
}

/** This comes before planning, so every target waits for it. */
const LONGEST_DELAY = 15 * SECOND;

/** acmetool records an order as a directory in certs/ with only `url`, and downloads the certificate later. */
export async function collectAcmetoolOrders(run: OrderContext): Promise<void> {
  const collecting = [...run.snapshot.uncollected].map(async ([id, order]) => {
    try {
      const host = URL.parse(order.url)?.host;
      const ca =
        order.provider ??
        listAccounts(run.store.root).find((account) => new URL(account.provider).host === host)?.provider;
      if (!ca) return;
      const authority = run.authorities.at(ca);
      await new OrderDeadline({ ...run, authority }, Math.min(run.orderTimeout, LONGEST_DELAY)).within(
        "answer",
        (signal) => collect({ ...run, authority }, id, order, signal),
      );
    } catch (thrown) {
      const error = asError(thrown);
      if (isRefusal(error)) return discard(run, id);
      if (!run.signal.aborted) warn(run.report, error.with({ subject: `certs/${id}` }));
    }
  });
  await Promise.all(collecting);
}

async function collect(
  run: OrderContext & { authority: Authority },
  id: string,
  { url, accountId }: Provenance & { url: string },
  signal: AbortSignal,
): Promise<void> {
  const { store, snapshot } = run;
  const login = await unlessAborted(run.authority.accounts.find(accountId), signal);
  if (!login) return;
  const order = await login.account.order(url, signal);
  if (order.status === "processing") return;
  if (order.status !== "valid") return discard(run, id);

  const { chain } = await login.account.download(order.certificate, signal);
  const key = certificateFacts(chain[0]).keyId;
  await saveCertificate(store, {
    url,
    chain,
    keyId: store.exists(`keys/${key}`) ? key : undefined,
    accountId: login.id,
  });
  admit(snapshot, store.root, id);
  run.report({ type: "info", subject: `certs/${id}`, message: "collected a certificate that was already ordered" });
}

async function discard({ store, snapshot, report }: OrderContext, id: string): Promise<void> {
  await store.remove(`certs/${id}`);
  snapshot.uncollected.delete(id);
  report({ type: "info", subject: `certs/${id}`, message: "removed the record of an order that the CA no longer has" });
}
