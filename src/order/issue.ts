// Getting one target a certificate (RFC 8555 section 7.4).
import { type AcmakeError, asError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { isEditedSince } from "../plan/backoff.ts";
import { recordedOrders } from "../plan/orders.ts";
import type { DuePlan } from "../plan/plan.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { OrderRecord } from "../store/ledgers.ts";
import { CHALLENGE_TYPES, type ChallengeType, type Issuer } from "../target/target.ts";
import { abandon } from "./abandon.ts";
import type { Attempt, InPhase, OrderContext, OrderState } from "./attempt.ts";
import { authorize, hasOtherChallenge } from "./authorize.ts";
import { collect } from "./collect.ts";
import { OrderDeadline } from "./deadline.ts";
import { recordWait } from "./failures.ts";
import { awaitIssuance, commitKey, finalize } from "./finalize.ts";
import { place, resume } from "./place.ts";
import { afterError, type Decision, isOverdue, isRationed, overdueAt, type Situation } from "./policy.ts";
import { prepareRequest } from "./request.ts";

export type Outcome =
  | { status: "issued"; certificate: StoredCertificate }
  /** There was only a certificate to collect, and it is not to be had. */
  | { status: "nothing" }
  | { status: "failed"; error: AcmakeError; backOff: boolean };

/** How the work at one CA ended without a certificate. */
interface Setback extends Decision {
  provider: string;
  error: AcmakeError;
}

/** In one run, at one CA. Only a failed validation leads to another new order, and that takes another type of challenge. */
const MOST_NEW_ORDERS = CHALLENGE_TYPES.length;

/**
 * Tries each of the target's CAs at most once. At each, it takes up the orders on record once, and then places at most
 * MOST_NEW_ORDERS. Every wait for the CA in one order, polls included, ends at that order's deadline.
 *
 * It throws if the settings give no key to order for, or the run is interrupted. What a CA does ends in an Outcome.
 */
export async function issue(context: OrderContext, plan: DuePlan): Promise<Outcome> {
  const { signal, report } = context;
  const { target } = plan.claim;
  const request = prepareRequest(context, plan);
  const setbacks: Setback[] = [];

  for (const issuer of issuersInTurn(context, plan)) {
    const { provider } = issuer;
    if (setbacks.some((setback) => setback.provider === provider && setback.waitUntil)) continue;
    const last = setbacks.at(-1);
    if (last) report({ type: "warning", subject: target.file, message: `${last.error.message}; trying ${provider}` });

    const authority = context.authorities.get(issuer);
    const starts = ordersToTry(context, plan, issuer);
    const failedTypes: ChallengeType[] = [];
    for (const start of starts) {
      const { release } = await authority.takeSlot();
      const deadline = new OrderDeadline(context, context.orderTimeout);
      const attempt: Attempt = { ...context, plan, target, issuer, authority, deadline, request };
      let state: OrderState = start;
      try {
        signal.throwIfAborted();
        report({ type: "progress", target: target.file, step: "ordering" });
        if (state.phase === "recorded") state = await resume(attempt, state);
        if (state.phase === "outdated") continue;
        if (state.phase === "new") state = await place(attempt);
        if (state.phase === "pending") state = await authorize(attempt, state, failedTypes);
        if (state.phase === "ready") state = await commitKey(attempt, state);
        if (state.phase === "finalizing") state = await finalize(attempt, state);
        if (state.phase === "processing") state = await awaitIssuance(attempt, state);
        if (state.phase === "valid") state = await collect(attempt, state);
        if (state.phase === "stored") return { status: "issued", certificate: state.certificate };
        throw state.error;
      } catch (thrown) {
        signal.throwIfAborted();
        if (state.phase === "failed") failedTypes.push(...(state.failedTypes ?? []));
        const situation = describe(attempt, state, start, starts);
        const setback = await followPolicy(attempt, state, asError(thrown), situation, failedTypes);
        if (setback === "order-again") continue;
        setbacks.push(setback);
        if (setback.next === "next-ca") break;
        return conclude(setbacks);
      } finally {
        release();
      }
    }
  }
  return conclude(setbacks);
}

/** Does what the policy decides for the order, and says whether the work at this CA goes on. */
async function followPolicy(
  attempt: Attempt,
  state: OrderState,
  error: AcmakeError,
  situation: Situation,
  failedTypes: ChallengeType[],
): Promise<Setback | "order-again"> {
  const { target, issuer, report } = attempt;
  const decision = afterError(state.phase, error, situation);
  const { waitUntil, order, next } = decision;
  // The wait is stored at once, so that it holds however the rest of the run ends.
  if (waitUntil) await recordWait(attempt, issuer.provider, waitUntil, error).catch((fault) => warn(report, fault));
  if (order === "abandon" && "record" in state) await abandon(attempt, state);

  if (next === "order-again") {
    report({ type: "info", subject: target.file, message: `${error.message}; going on without that order` });
    return "order-again";
  }
  if (next === "other-challenge" && "login" in state && (await hasOtherChallenge(attempt, state, failedTypes))) {
    report({ type: "warning", subject: error.subject, message: `${error.message}; trying another challenge type` });
    return "order-again";
  }
  return { ...decision, provider: issuer.provider, error };
}

/** A CA that may already have issued the certificate comes first. */
function issuersInTurn(context: OrderContext, plan: DuePlan): Issuer[] {
  const mayHaveIssued = (issuer: Issuer): number => Number(ordersAt(context, plan, issuer).some(({ keyId }) => keyId));
  return plan.order.issuers.toSorted((a, b) => mayHaveIssued(b) - mayHaveIssued(a));
}

type Start = InPhase<"recorded" | "new">;

/** Those on record, oldest first, and then new ones. */
function ordersToTry(context: OrderContext, plan: DuePlan, issuer: Issuer): Start[] {
  const { collectOnly } = plan.order;
  const recorded = ordersAt(context, plan, issuer).filter(({ keyId }) => keyId || !collectOnly);
  return [
    ...recorded.map((record): Start => ({ phase: "recorded", record })),
    ...Array.from({ length: collectOnly ? 0 : MOST_NEW_ORDERS }, (): Start => ({ phase: "new" })),
  ];
}

/** A fallback may be the same CA with another profile, and then each has its own orders. */
function ordersAt({ store }: OrderContext, { file, claim }: DuePlan, issuer: Issuer): OrderRecord[] {
  const atCa = claim.target.issuers.filter(({ provider }) => provider === issuer.provider);
  return recordedOrders(store.ledgers, file).filter(
    ({ provider, profile }) =>
      provider === issuer.provider && (profile === issuer.profile || !atCa.some((other) => other.profile === profile)),
  );
}

function describe(attempt: Attempt, state: OrderState, start: Start, starts: Start[]): Situation {
  const { plan, target, force, batch, now } = attempt;
  const { failure, certificate, order } = plan;
  const record = "record" in state ? state.record : undefined;
  const hasHadItsTime = (each: OrderRecord): boolean => isOverdue(each, certificate?.notAfter, now());
  return {
    ...(state.phase === "failed" && { failedTypes: state.failedTypes, inherited: state.inherited }),
    resumed: start.phase === "recorded",
    keySent: record?.keyId !== undefined,
    overdueAt: record && overdueAt(record, certificate?.notAfter),
    overdue: record !== undefined && hasHadItsTime(record),
    caWasSlow: starts.some((each) => each.phase === "recorded" && hasHadItsTime(each.record)),
    lastOrder: start === starts.at(-1),
    rationed: batch && failure !== undefined && !isEditedSince(target, failure) && isRationed(failure, now()),
    force,
    collectOnly: order.collectOnly,
  };
}

/** The last CA's error leads, and tells of those before it. */
function conclude(setbacks: Setback[]): Outcome {
  const last = setbacks.at(-1);
  if (!last) return { status: "nothing" };
  const earlier = setbacks.slice(0, -1).map(({ error }) => `before that: ${error.message}`);
  const error = last.error.with({ retryAt: last.waitUntil, details: [...last.error.details, ...earlier] });
  return { status: "failed", error, backOff: setbacks.some(({ backOff }) => backOff) };
}
