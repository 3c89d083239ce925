// acmetool records an order as a directory in certs/ with only `url`, and downloads the certificate later.
import { unlessAborted } from "../base/concurrency.ts";
import { asError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { SECOND } from "../base/time.ts";
import { isRefusal } from "../order/abandon.ts";
import { Patience } from "../order/patience.ts";
import { certificateFacts } from "../pki/certificate.ts";
import { listAccounts } from "../store/accounts.ts";
import type { Provenance } from "../store/certificate-reader.ts";
import { saveCertificate } from "../store/certificates.ts";
import { admit } from "../store/snapshot.ts";
import type { OnlineRun } from "./online.ts";

/** This comes before planning, so every target waits for it. */
const LONGEST_DELAY = 15 * SECOND;

export async function collectOrders(run: OnlineRun): Promise<void> {
  const collecting = [...run.snapshot.uncollected].map(async ([id, order]) => {
    try {
      await new Patience(run, LONGEST_DELAY).spend("answer", (signal) => collect(run, id, order, signal));
    } catch (thrown) {
      const error = asError(thrown);
      if (isRefusal(error)) return discard(run, id);
      if (!run.signal.aborted) warn(run.report, error.with({ subject: `certs/${id}` }));
    }
  });
  await Promise.all(collecting);
}

async function collect(
  run: OnlineRun,
  id: string,
  { url, accountId, provider }: Provenance & { url: string },
  signal: AbortSignal,
): Promise<void> {
  const { store, snapshot } = run;
  const host = URL.parse(url)?.host;
  const ca = provider ?? listAccounts(store.root).find((account) => new URL(account.provider).host === host)?.provider;
  const login = ca && (await unlessAborted(run.authorities.at(ca).accounts.find(accountId), signal));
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

async function discard({ store, snapshot, report }: OnlineRun, id: string): Promise<void> {
  await store.remove(`certs/${id}`);
  snapshot.uncollected.delete(id);
  report({ type: "info", subject: `certs/${id}`, message: "removed the record of an order that the CA no longer has" });
}
