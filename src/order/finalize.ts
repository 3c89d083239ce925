// Sending the CSR, and waiting for the CA to issue.
import { isProblem, isRefusal, keyObjection, type Order } from "../acme/client.ts";
import { type AcmakeError, asError } from "../base/error.ts";
import { mustStapleObjection } from "../target/objections.ts";
import { type Attempt, type InPhase, type PastReady, pastReady } from "./attempt.ts";
import type { PollResult } from "./deadline.ts";
import { recordKey } from "./record.ts";
import { repeatRequest, wayToOtherKey } from "./request.ts";

export async function commitKey(attempt: Attempt, state: InPhase<"ready">): Promise<InPhase<"finalizing">> {
  const { target } = attempt;
  // The CA may yet act on the request of an earlier run, so the same key is sent again.
  const repeated = await repeatRequest(attempt, target, state.record);
  if (repeated) return { ...state, phase: "finalizing", csr: repeated };

  const request = await attempt.request();
  const record = await recordKey(attempt, target.file, { ...state.record, edit: target.settingsHash }, request);
  return { ...state, phase: "finalizing", record, csr: request.csr };
}

export function finalize(attempt: Attempt, state: InPhase<"finalizing">): Promise<PastReady> {
  const { target, deadline, report } = attempt;
  const { account } = state.login;
  const now = (order: Order): PollResult<PastReady> => ({ result: pastReady({ ...state, order }) });
  report({ type: "progress", target: target.file, step: "waiting for the certificate" });
  return deadline.poll("accept the request", undefined, async (signal): Promise<PollResult<PastReady>> => {
    try {
      const order = await account.finalize(state.order, state.csr, signal);
      return order.status === "pending" ? { retryAt: order.retryAt } : now(order);
    } catch (thrown) {
      const error = asError(thrown);
      if (!["refused", "bad-reply", "limit"].includes(error.code)) throw error;
      // A request whose reply was lost or garbled may have worked, and some CAs are slow to see it is ready.
      const order = await account.order(state.order.url, signal);
      if (order.status === "processing" || order.status === "valid") return now(order);
      if (isProblem(error, "orderNotReady"))
        return order.status === "invalid" ? now(order) : { retryAt: order.retryAt };
      // "Not found", for an order that can be read, comes from a replica that lags.
      if (!isRefusal(error) || error.problem?.status === 404) throw error;
      return { result: { ...state, phase: "failed", error: explainRefusal(attempt, error) } };
    }
  });
}

function explainRefusal({ target }: Attempt, error: AcmakeError): AcmakeError {
  const objection = keyObjection(error);
  if (objection === "kind" && !wayToOtherKey(target)) {
    return error.with({
      hint: "set request.key to a kind that the CA takes, such as {type: ecdsa, ecdsa-curve: nistp256}",
    });
  }
  if (objection) return error.with({ hint: wayToOtherKey(target) ?? error.hint });
  const detail = error.problem?.detail ?? "";
  if (target.csr) return /stapl/i.test(detail) ? error.with({ hint: mustStapleObjection(target).hint }) : error;
  if (!target.mustStaple) return error;
  const isNamed = /stapl|ocsp|extension|feature/i.test(detail);
  const suspect = "the request asks for OCSP Must-Staple, which CAs without OCSP, such as Let's Encrypt, refuse";
  return error.with({
    details: [...error.details, suspect],
    hint: isNamed ? "remove request.ocsp-must-staple" : `${error.hint}; or remove request.ocsp-must-staple`,
  });
}

export function awaitIssuance(
  { deadline }: Attempt,
  state: InPhase<"processing">,
): Promise<InPhase<"valid" | "failed">> {
  return deadline.poll("issue the certificate", state.order.retryAt, async (signal) => {
    const next = pastReady({ ...state, order: await state.login.account.order(state.order.url, signal) });
    return next.phase === "processing" ? { retryAt: next.order.retryAt } : { result: next };
  });
}
