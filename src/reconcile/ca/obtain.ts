// Getting one target a certificate: from which CA, and whether a failed order deserves another.
import { thumbprint } from "../../acme/client.ts";
import { type AcmakeError, asError } from "../../base/error.ts";
import { MINUTE } from "../../base/time.ts";
import type { ValidPlan } from "../../plan/plan.ts";
import type { StoredCertificate } from "../../store/certificate-reader.ts";
import type { ChallengeType, Issuer } from "../../target/target.ts";
import type { OnlineRun } from "../online.ts";
import { dropOrder } from "../tidy.ts";
import type { Job } from "./job.ts";
import { completeOrder } from "./order.ts";
import { Patience } from "./patience.ts";
import { placeOrder, resumeOrder } from "./place.ts";
import { prepareRequest } from "./request.ts";

export async function obtain(run: OnlineRun, plan: ValidPlan): Promise<StoredCertificate | undefined> {
  const { file } = plan;
  const issuers = issuersInTurn(run, plan);
  const earlier: string[] = [];
  for (const [index, issuer] of issuers.entries()) {
    try {
      return await run.authorities.get(issuer).inTurn(() => obtainFrom(run, plan, issuer));
    } catch (thrown) {
      const error = asError(thrown);
      if (error.retryAt) run.retryAfter.set(file, { ...run.retryAfter.get(file), [issuer.provider]: error.retryAt });
      const next = issuers[index + 1];
      if (!next || !isOutage(run, plan, error)) throw error.with({ details: [...error.details, ...earlier] });
      run.report({ type: "warning", subject: file, message: `${error.message}; trying ${next.provider}` });
      earlier.push(`before that: ${error.message}`);
    }
  }
  return undefined;
}

/** A CA that may already have issued the certificate comes first. */
function issuersInTurn({ store }: OnlineRun, { file, order }: ValidPlan): Issuer[] {
  const pending = store.memory.orders.get(file);
  const holds = ({ provider }: Issuer): number => Number(pending?.keyId !== undefined && pending.provider === provider);
  return (order?.issuers ?? []).toSorted((a, b) => holds(b) - holds(a));
}

/** Whether the fault is the CA's own. A name that fails validation at one CA would at the next as well. */
function isOutage({ store }: OnlineRun, { file, order }: ValidPlan, { code }: AcmakeError): boolean {
  if (order?.collectOnly) return false;
  return (
    ["unreachable", "rate-limited", "bad-reply"].includes(code) ||
    (code === "timeout" && !store.memory.orders.has(file))
  );
}

async function obtainFrom(run: OnlineRun, plan: ValidPlan, issuer: Issuer): Promise<StoredCertificate | undefined> {
  run.signal.throwIfAborted();
  const { target } = plan.claim;
  run.report({ type: "progress", target: target.file, step: "ordering" });
  run.solvers.preflight(target, target.requestNames);
  const patience = new Patience(run.options.orderTimeout ?? 5 * MINUTE, run);
  const job: Job = {
    run,
    plan,
    target,
    issuer,
    authority: run.authorities.get(issuer),
    patience,
    failedTypes: [],
    request: prepareRequest(run, plan),
  };

  const resumed = await resumeOrder(job);
  if (resumed) {
    try {
      return await completeOrder(job, resumed);
    } catch (error) {
      // The CA may have looked for its answer while the run that published it was dead.
      if (asError(error).code !== "validation" || !resumed.wasValidating) throw error;
      job.failedTypes.length = 0;
    }
  }
  await dropOrder(run.store, target.file);
  if (plan.order?.collectOnly) return undefined;

  for (;;) {
    const placed = await placeOrder(job);
    const failedBefore = job.failedTypes.length;
    try {
      return await completeOrder(job, placed);
    } catch (thrown) {
      const error = asError(thrown);
      const hopeful = error.code === "validation" && job.failedTypes.length > failedBefore;
      if (!hopeful || !(await hasAnotherWay(job, await thumbprint(placed.login.account.key)))) throw error;
      run.report({
        type: "warning",
        subject: error.subject,
        message: `${error.message}; trying another challenge type`,
      });
    }
  }
}

/** Failed validations are rationed, so a second order needs a type that is seen to work. */
async function hasAnotherWay({ run, target, failedTypes }: Job, thumbprint: string): Promise<boolean> {
  const avoid: ChallengeType[] = [...failedTypes];
  const probes = await run.solvers.probe(target, target.requestNames, { thumbprint, signal: run.signal, avoid });
  return probes.every(({ type }) => type !== undefined);
}
