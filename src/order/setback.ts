// After an error in an order: gathers the facts for the policy, and does what it decides.
import { isPause, isProblem, keyObjection } from "../acme/client.ts";
import type { AcmakeError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { MINUTE } from "../base/time.ts";
import { isEditedSince } from "../plan/backoff.ts";
import type { Limit } from "../plan/limits.ts";
import type { DuePlan } from "../plan/plan.ts";
import { blockKey } from "../store/keys.ts";
import { limitsFailedValidations } from "../target/providers.ts";
import type { ChallengeType, Issuer } from "../target/target.ts";
import { abandon, staleNames } from "./abandon.ts";
import type { Attempt, InPhase, OrderContext, OrderState } from "./attempt.ts";
import { hasOtherChallenge } from "./authorize.ts";
import { recordWait } from "./failures.ts";
import { afterError, type Decision, isOverdue, isRationed, overdueAt, type Remedy, type Situation } from "./policy.ts";
import { hasOtherKey } from "./request.ts";

export interface Failure {
  error: AcmakeError;
  backOff: boolean;
  /** The CA's limit that the error is about, which may hold other targets back too. */
  limit?: Limit | undefined;
  /** The types of challenge that the CA failed. */
  failedTypes?: ChallengeType[] | undefined;
}

/** An error, and what the policy made of it. */
export type Setback = Decision & Failure;

/** Where an order stands among the target's others in this run. */
export interface Turn extends Pick<Situation, "resumed" | "caWasSlow" | "lastOrder"> {
  /** What has followed the earlier ones. */
  triedNext: ReadonlySet<Decision["next"]>;
}

/** What is said when another order follows at the same CA. */
const SEQUELS: Partial<Record<Decision["next"], { type: "info" | "warning"; words: string }>> = {
  "order-again": { type: "info", words: "going on without that order" },
  "other-challenge": { type: "warning", words: "trying another challenge type" },
  "other-key": { type: "warning", words: "trying a new key" },
  "fresh-authorizations": { type: "info", words: "having the names validated anew" },
  "default-profile": { type: "info", words: "ordering with the default profile" },
  replacement: { type: "info", words: "ordering again" },
};

/** Does what the policy decides for the order. Where another order turns out to be of no use, `next` is `stop`. */
export async function followPolicy(
  attempt: Attempt,
  state: OrderState,
  error: AcmakeError,
  turn: Turn,
): Promise<Setback> {
  const { target, avoid, report } = attempt;
  const situation = situationOf(attempt, state, turn);
  const decision = afterError(state.phase, error, situation);
  if (state.phase === "failed") await learnFrom(attempt, state, decision).catch((fault) => warn(report, fault));
  if (isPause(error.problem)) {
    await attempt.limits.paused(attempt.plan, attempt.issuer.provider, error).catch((fault) => warn(report, fault));
  }
  const stale = state.phase === "failed" && decision.next === "fresh-authorizations" ? staleNames(state) : [];
  const lateWait = decision.order === "abandon" && "record" in state ? await abandon(attempt, state, stale) : undefined;
  const waitUntil = decision.waitUntil ?? lateWait?.retryAt;
  const failedTypes = [...avoid, ...(situation.failedTypes ?? [])];
  const setback = { ...decision, waitUntil, error, failedTypes };

  if (waitUntil) {
    const limit = await keepWait(attempt, error, waitUntil);
    const next = decision.next === "next-ca" ? "next-ca" : "stop";
    if (!limit || error.code !== "rate-limited") return { ...setback, next };
    // A limit is no fault of the target's. But where its scope is a guess, the CA may have meant this very one.
    return { ...setback, next, limit, backOff: limit.binds === "first-certificates" && error.problem !== undefined };
  }
  if (decision.next === "other-challenge" && state.phase === "failed") {
    if (!(await hasOtherChallenge(attempt, state, failedTypes))) return { ...setback, next: "stop" };
  }
  const { type, words } = SEQUELS[decision.next] ?? {};
  if (type) report({ type, subject: error.subject ?? target.file, message: `${error.message}; ${words}` });
  return setback;
}

/** Whoever runs acmake by hand this soon after a failure has probably mended the type that failed, and gets that one. */
const TIME_TO_MEND = 30 * MINUTE;

export function typesFailedBefore(
  { batch, now }: OrderContext,
  { failure, claim }: DuePlan,
  issuer: Issuer,
): ChallengeType[] {
  if (!failure || !limitsFailedValidations(issuer.provider) || isEditedSince(claim.target, failure)) return [];
  return batch || now() - failure.at > TIME_TO_MEND ? (failure.failedTypes ?? []) : [];
}

function situationOf(attempt: Attempt, state: OrderState, { triedNext, ...turn }: Turn): Situation {
  const { plan, target, issuer, force, batch, now } = attempt;
  const { failure, certificate, order } = plan;
  const remedy = state.phase === "failed" ? findRemedy(attempt, state) : undefined;
  const failedLately = batch && failure !== undefined && !isEditedSince(target, failure) && isRationed(failure, now());
  const record = "record" in state ? state.record : undefined;
  return {
    ...turn,
    ...(state.phase === "failed" && { failedTypes: state.failedTypes, inherited: state.inherited }),
    keyCommitted: record?.keyId !== undefined,
    overdueAt: record && overdueAt(record, certificate?.notAfter),
    overdue: record !== undefined && isOverdue(record, certificate?.notAfter, now()),
    rationed: limitsFailedValidations(issuer.provider) || failedLately,
    remedy: remedy && !triedNext.has(remedy) ? remedy : undefined,
    force,
    collectOnly: order.collectOnly,
  };
}

function findRemedy(attempt: Attempt, state: InPhase<"failed">): Remedy | undefined {
  const { plan, issuer } = attempt;
  if (wasLostToFault(attempt, state.error)) return "replacement";
  const wasPreferred = issuer.preferredProfile && state.record.profile === issuer.preferredProfile;
  if (wasPreferred && isProblem(state.error, "invalidProfile")) return "default-profile";
  const objection = keyObjection(state.error);
  if (objection) return hasOtherKey(plan, objection) ? "other-key" : undefined;
  return staleNames(state).length > 0 ? "fresh-authorizations" : undefined;
}

/** Boulder gives an order up when it answers its finalize request with a 500. */
function wasLostToFault({ deadline }: Attempt, error: AcmakeError): boolean {
  return deadline.hasWaited && isProblem(error, "serverInternal");
}

/** Notes what other orders must not repeat. */
async function learnFrom(attempt: Attempt, state: InPhase<"failed">, { next }: Decision): Promise<void> {
  const { error, record, failedNames = [] } = state;
  const { store, limits, target, issuer, now } = attempt;
  if (wasLostToFault(attempt, error)) attempt.authority.outage.waitsInVain++;
  // Where the order is placed again, the validation that failed was an earlier run's.
  if (limitsFailedValidations(issuer.provider) && next !== "order-again") {
    limits.failedValidation(issuer.provider, target, failedNames, error);
  }
  if (keyObjection(error) === "forbidden" && record.keyId && !record.newKey) {
    await blockKey(store, record.keyId, { at: now(), cause: "forbidden" });
  }
}

/** A wait is stored at once, so that it holds however the run ends: for all that it binds, or else for this target. */
async function keepWait(attempt: Attempt, error: AcmakeError, until: number): Promise<Limit | undefined> {
  const { limits, plan, report } = attempt;
  const { provider } = attempt.issuer;
  const isCovered = (): boolean => (limits.on(plan, provider)?.until ?? 0) >= until;
  try {
    if (!isCovered()) await limits.refused(plan, provider, error, until);
    if (!isCovered()) await recordWait(attempt, provider, until, error);
  } catch (fault) {
    warn(report, fault);
  }
  return limits.on(plan, provider);
}

/** A limit that sends a hundred targets to the next CA is warned of once. */
export function announceFallback({ limits, target, report }: Attempt, { error, limit }: Setback, next: Issuer): void {
  const type = !limit || limits.isNews(limit) ? "warning" : "info";
  report({ type, subject: target.file, message: `${error.message}; trying ${next.provider}` });
}
