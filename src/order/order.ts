// Taking an order from wherever it stands to a stored certificate (RFC 8555 section 7.4).
import { isProblem, type Order, problemError } from "../acme/client.ts";
import { type AcmakeError, asError } from "../base/error.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import { isId, saveKey } from "../store/keys.ts";
import { overdueAt } from "./abandon.ts";
import { authorize } from "./authorize.ts";
import type { Job, OpenOrder } from "./job.ts";
import type { Sight } from "./patience.ts";
import { receive } from "./receive.ts";
import { repeatRequest } from "./request.ts";

export async function completeOrder(job: Job, open: OpenOrder): Promise<StoredCertificate> {
  try {
    if (open.order.status === "pending") await authorize(job, open);
    if (open.order.status === "ready") await finalize(job, open, await commitRequest(job, open));
    if (!isSettled(open.order)) await awaitIssuance(job, open);
  } catch (thrown) {
    // Some CAs ask for a day between polls as a matter of course. That must not cost the certificate in use.
    const error = asError(thrown);
    if (error.code !== "timeout" || !error.retryAt) throw error;
    throw error.with({ retryAt: Math.min(error.retryAt, overdueAt(job.plan, open.record)) });
  }
  if (open.order.status === "valid") return receive(job, open, open.order.certificate);
  throw problemError("refused", "the CA gave up the order", open.order.error ?? {});
}

function isSettled({ status }: Order): boolean {
  return status === "valid" || status === "invalid";
}

/** Returns the CSR. Its key is on disk before the CA can issue, so that whatever it issues can be collected. */
async function commitRequest(job: Job, { record }: OpenOrder): Promise<Uint8Array> {
  const { store } = job.run;
  // The CA may yet act on the request of an earlier run, so the same key is sent again.
  const repeated = await repeatRequest(job.run, job.target, record);
  if (repeated) return repeated;

  const { csr, keyId, newKey } = await job.request();
  if (record.newKey && record.keyId && isId(record.keyId)) await store.remove(`keys/${record.keyId}`);
  Object.assign(record, { keyId, newKey: newKey !== undefined, edit: job.target.edit });
  await store.save("orders");
  if (newKey) await saveKey(store, newKey);
  return csr;
}

async function finalize(job: Job, open: OpenOrder, csr: Uint8Array): Promise<void> {
  const { run, target, patience } = job;
  const { account } = open.login;
  run.report({ type: "progress", target: target.file, step: "waiting for the certificate" });
  open.order = await patience.poll("accept the request", undefined, async (signal): Promise<Sight<Order>> => {
    try {
      const order = await account.finalize(open.order, csr, signal);
      return order.status === "pending" ? { retryAt: order.retryAt } : { result: order };
    } catch (thrown) {
      const error = asError(thrown);
      if (!["refused", "bad-reply", "limit"].includes(error.code)) throw error;
      // An attempt whose reply was lost or garbled may have worked, and some CAs are slow to see that an order is ready.
      const order = await account.order(open.order.url, signal);
      if (order.status === "processing" || order.status === "valid") return { result: order };
      if (!isProblem(error, "orderNotReady")) throw explainRefusal(job, error);
      return order.status === "invalid" ? { result: order } : { retryAt: order.retryAt };
    }
  });
}

function explainRefusal({ target }: Job, error: AcmakeError): AcmakeError {
  if (!target.mustStaple || target.csr || error.code !== "refused") return error;
  const suspect = "the request asks for OCSP Must-Staple, which CAs without OCSP, such as Let's Encrypt, refuse";
  const isNamed = /stapl|ocsp|extension|feature/i.test(error.problem?.detail ?? "");
  return error.with({
    details: [...error.details, suspect],
    hint: isNamed ? "remove request.ocsp-must-staple" : `${error.hint}; or remove request.ocsp-must-staple`,
  });
}

/** Some CAs never say "processing", and go on saying "ready" until they have issued. */
async function awaitIssuance({ patience }: Job, open: OpenOrder): Promise<void> {
  open.order = { ...open.order, status: "processing" };
  open.order = await patience.poll("issue the certificate", open.order.retryAt, async (signal) => {
    const order = await open.login.account.order(open.order.url, signal);
    return isSettled(order) ? { result: order } : { retryAt: order.retryAt };
  });
}
