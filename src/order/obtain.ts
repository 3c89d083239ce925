// Getting one target a certificate: from which CA, and whether a failed order deserves another.
// An order passes through resume.ts or place.ts, then order.ts, which calls on authorize.ts and receive.ts.
import { isProblem, thumbprint } from "../acme/client.ts";
import { type AcmakeError, asError } from "../base/error.ts";
import { HOUR } from "../base/time.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { OnlineRun } from "../run/online.ts";
import { dropOrder } from "../run/recover.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Issuer } from "../target/target.ts";
import { abandon, isDead, isOverdue } from "./abandon.ts";
import type { Job, OpenOrder } from "./job.ts";
import { completeOrder } from "./order.ts";
import { Patience } from "./patience.ts";
import { placeOrder } from "./place.ts";
import { prepareRequest } from "./request.ts";
import { resumeOrder } from "./resume.ts";

/** Undefined if there was only a certificate to collect, and it cannot be had. */
export async function obtain(run: OnlineRun, plan: ValidPlan): Promise<StoredCertificate | undefined> {
  const { file } = plan;
  const issuers = issuersInTurn(run, plan);
  const kept = run.store.ledgers.orders.get(file);
  const earlier: string[] = [];
  for (const [index, issuer] of issuers.entries()) {
    try {
      return await run.authorities.get(issuer).inTurn(() => obtainFrom(startJob(run, plan, issuer)));
    } catch (thrown) {
      const error = asError(thrown);
      if (error.retryAt) run.retryAfter.set(file, { ...run.retryAfter.get(file), [issuer.provider]: error.retryAt });
      const next = issuers[index + 1];
      // A CA that is slow over an order gets time to finish it, unless it has had that time before.
      const slow = run.store.ledgers.orders.has(file) && !(kept && isOverdue(run, plan, kept));
      if (!next || plan.order?.collectOnly || !isOutage(error, slow)) {
        throw error.with({ details: [...error.details, ...earlier] });
      }
      run.report({ type: "warning", subject: file, message: `${error.message}; trying ${next.provider}` });
      earlier.push(`before that: ${error.message}`);
    }
  }
  return undefined;
}

/** A CA that may already have issued the certificate comes first. */
function issuersInTurn({ store }: OnlineRun, { file, order }: ValidPlan): Issuer[] {
  const kept = store.ledgers.orders.get(file);
  const holds = ({ provider }: Issuer): number => Number(kept?.keyId !== undefined && kept.provider === provider);
  return (order?.issuers ?? []).toSorted((a, b) => holds(b) - holds(a));
}

/** Whether the fault is the CA's own. A name that fails validation at one CA would at the next as well. */
function isOutage(error: AcmakeError, merelySlow: boolean): boolean {
  if (error.code === "timeout") return !merelySlow;
  return error.retry !== undefined || ["bad-reply", "limit"].includes(error.code);
}

function startJob(run: OnlineRun, plan: ValidPlan, issuer: Issuer): Job {
  run.signal.throwIfAborted();
  const { target } = plan.claim;
  run.report({ type: "progress", target: target.file, step: "ordering" });
  const authority = run.authorities.get(issuer);
  const request = prepareRequest(run, plan);
  return { run, plan, target, issuer, authority, request, patience: new Patience(run), failedTypes: [] };
}

async function obtainFrom(job: Job): Promise<StoredCertificate | undefined> {
  const resumed = await resumeOrder(job);
  if (!resumed && job.plan.order?.collectOnly) return stopCollecting(job);

  for (let open = resumed ?? (await placeOrder(job)); ; open = await placeOrder(job)) {
    const failedBefore = job.failedTypes.length;
    try {
      return await completeOrder(job, open);
    } catch (thrown) {
      const error = asError(thrown);
      if (job.run.signal.aborted) throw error;
      if (isDead(open, error)) await abandon(job, open);

      if (open === resumed && wasLostAlready(job, open, error)) {
        job.run.report({ type: "info", subject: job.target.file, message: `${error.message}; giving that order up` });
        if (job.plan.order?.collectOnly) return stopCollecting(job);
        job.failedTypes = [];
      } else if (job.failedTypes.length > failedBefore && (await hasAnotherWay(job, open, error))) {
        const message = `${error.message}; trying another challenge type`;
        job.run.report({ type: "warning", subject: error.subject, message });
      } else throw error;
    }
    job.patience = new Patience(job.run);
  }
}

/** Whether an order from an earlier run failed through no fault of this one, so that a new order may do better. */
function wasLostAlready({ run, plan }: Job, { order, record, wasValidating }: OpenOrder, error: AcmakeError): boolean {
  // The CA may have looked for its answer while the run that published it was dead.
  if (error.code === "validation") return wasValidating === true;
  if (order.status !== "valid" || error.code === "system" || error.retryAt) return false;
  // A certificate that was issued and cannot be had is asked for again and again before another is ordered.
  return run.options.force === true || isOverdue(run, plan, record);
}

/** Failed validations are rationed, so a second order needs a type that is seen to work. CAA forbids all alike. */
async function hasAnotherWay(job: Job, { login }: OpenOrder, error: AcmakeError): Promise<boolean> {
  const { run, target, failedTypes } = job;
  if (isProblem(error, "caa") || isRationed(job)) return false;
  const options = { thumbprint: await thumbprint(login.account.key), signal: run.signal, avoid: [...failedTypes] };
  const probes = await run.solvers.probe(target, target.requestNames, options);
  return probes.every(({ type }) => type !== undefined);
}

/** Let's Encrypt allows five failed validations an hour. Back-off may use four, which leaves few for other types. */
function isRationed({ run, target, plan: { failure } }: Job): boolean {
  if (!run.options.batch || failure?.edit !== target.edit) return false;
  return run.now() - failure.at < HOUR && failure.count % 8 !== 0;
}

/** The order stays on record if it is with another of the target's CAs, which has asked to be left alone for now. */
async function stopCollecting({ run, target, issuer }: Job): Promise<undefined> {
  const holder = run.store.ledgers.orders.get(target.file)?.provider;
  const elsewhere = holder !== issuer.provider && target.issuers.some(({ provider }) => provider === holder);
  if (!elsewhere) await dropOrder(run.store, target.file);
}
