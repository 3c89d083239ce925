// Taking an order from wherever it stands to a stored certificate (RFC 8555 section 7.4).
import { isProblem, type Order, problemError } from "../../acme/client.ts";
import { type AcmakeError, asError, type ErrorCode } from "../../base/error.ts";
import { warn } from "../../base/events.ts";
import type { StoredCertificate } from "../../store/certificate-reader.ts";
import { isId, saveKey } from "../../store/keys.ts";
import { dropOrder } from "../tidy.ts";
import { authorize, releaseAuthorizations } from "./authorize.ts";
import type { Job, OpenOrder } from "./job.ts";
import { isStale } from "./place.ts";
import { receive } from "./receive.ts";

/** After these the order is of no further use. After any other, a later run takes it up again. */
const FATAL: ErrorCode[] = ["validation", "refused", "bad-reply", "limit"];

export async function completeOrder(job: Job, open: OpenOrder): Promise<StoredCertificate> {
  const { run, target } = job;
  try {
    if (open.order.status === "pending") await authorize(job, open);
    if (open.order.status === "ready") await finalize(job, open);
    if (open.order.status === "processing") await awaitChange(job, open, "issue the certificate");
    if (open.order.status === "valid") return await receive(job, open, open.order.certificate);
    throw problemError(
      "refused",
      "the CA gave up the order",
      open.order.error ?? { detail: `it is ${open.order.status}` },
    );
  } catch (error) {
    const { code } = asError(error);
    const hopeless = FATAL.includes(code) || (code !== "system" && isStale(job, open.record));
    if (hopeless && !run.signal.aborted) {
      await releaseAuthorizations(job, open);
      await dropOrder(run.store, target.file).catch((failure) => warn(run.report, failure));
    }
    throw error;
  }
}

async function finalize(job: Job, open: OpenOrder): Promise<void> {
  const { run, target, patience } = job;
  const { login, record } = open;
  run.report({ type: "progress", target: target.file, step: "waiting for the certificate" });
  const { csr, keyId, newKey } = await job.request();

  // Both are on disk before the CA can issue, so that whatever it issues can be collected.
  if (record.newKey && record.keyId && isId(record.keyId)) await run.store.remove(`keys/${record.keyId}`);
  Object.assign(record, { keyId, newKey: newKey !== undefined });
  await run.store.save("orders");
  if (newKey) await saveKey(run.store, newKey);

  open.order = await patience.poll("accept the request", undefined, async (signal) => {
    try {
      const result = await login.account.finalize(open.order, csr, signal);
      return result.status === "pending" ? { retryAt: result.retryAt } : { result };
    } catch (error) {
      if (asError(error).code !== "refused") throw error;
      // An attempt whose reply was lost may have worked, and some CAs are slow to see that an order is ready.
      const order = await login.account.order(record.url, signal);
      if (order.status === "processing" || order.status === "valid") return { result: order };
      if (order.status !== "invalid" && isProblem(error, "orderNotReady")) return { retryAt: order.retryAt };
      throw explainRefusal(job, asError(error));
    }
  });
  // Some CAs go on saying "ready" until they have issued.
  if (open.order.status === "ready") await awaitChange(job, open, "issue the certificate");
}

function explainRefusal({ target }: Job, error: AcmakeError): AcmakeError {
  if (!target.mustStaple) return error;
  return error.with({
    details: [
      ...error.details,
      "the request asks for OCSP Must-Staple, which CAs without OCSP, such as Let's Encrypt, refuse",
    ],
    hint: "remove request.ocsp-must-staple",
  });
}

function awaitChange({ patience }: Job, open: OpenOrder, awaited: string): Promise<Order> {
  const { url, status, retryAt } = open.order;
  return patience.poll(awaited, retryAt, async (signal) => {
    open.order = await open.login.account.order(url, signal);
    return open.order.status === status ? { retryAt: open.order.retryAt } : { result: open.order };
  });
}
