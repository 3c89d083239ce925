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

export type IssueResult =
  | { status: "issued"; certificate: StoredCertificate }
  /** There was only a certificate to collect, and it is not to be had. */
  | { status: "nothing" }
  | { status: "failed"; error: AcmakeError; backOff: boolean };

/** An order that may be tried: one that is on record, or a new one. */
interface Candidate {
  issuer: Issuer;
  start: InPhase<"recorded" | "new">;
  /** One of the orders on record at this CA is overdue. */
  caWasSlow: boolean;
}

/** An error, and what the policy made of it. */
type Setback = Decision & { error: AcmakeError };

/** At one CA, in one run. Only a failed validation leads to a second, and each takes another type of challenge. */
const MOST_NEW_ORDERS = CHALLENGE_TYPES.length;

/**
 * The loop is bounded by the list of candidates, which only shrinks. Within an order, every wait for the CA ends at the
 * order's deadline, polls included, and each round of challenges settles at least one name.
 *
 * It throws if the settings give no key to order for, or the run is interrupted. What a CA does ends in a result.
 */
export async function issue(context: OrderContext, plan: DuePlan): Promise<IssueResult> {
  const { authorities, signal, report } = context;
  const { target } = plan.claim;
  const request = prepareRequest(context, plan);
  const setbacks: Setback[] = [];
  let avoid: ChallengeType[] = [];
  let candidates = candidatesInTurn(context, plan);

  for (let candidate = candidates.shift(); candidate; candidate = candidates.shift()) {
    const { issuer } = candidate;
    const authority = authorities.get(issuer);
    const { release } = await authority.takeSlot();
    const deadline = new OrderDeadline(context, context.orderTimeout);
    const attempt: Attempt = { ...context, plan, target, issuer, authority, deadline, avoid, request };
    let state: OrderState = candidate.start;
    try {
      signal.throwIfAborted();
      report({ type: "progress", target: target.file, step: "ordering" });
      if (state.phase === "recorded") state = await resume(attempt, state);
      if (state.phase === "skipped") continue;
      if (state.phase === "new") state = await place(attempt);
      if (state.phase === "pending") state = await authorize(attempt, state);
      if (state.phase === "ready") state = await commitKey(attempt, state);
      if (state.phase === "finalizing") state = await finalize(attempt, state);
      if (state.phase === "processing") state = await awaitIssuance(attempt, state);
      if (state.phase === "valid") state = await collect(attempt, state);
      if (state.phase === "stored") return { status: "issued", certificate: state.certificate };
      throw state.error;
    } catch (thrown) {
      signal.throwIfAborted();
      const situation = situationOf(attempt, state, candidate, candidates);
      const setback = await followPolicy(attempt, state, asError(thrown), situation);
      if (setback.next === "order-again") continue;
      if (setback.next === "other-challenge") {
        avoid = [...avoid, ...(situation.failedTypes ?? [])];
        continue;
      }
      setbacks.push(setback);
      candidates = setback.next === "next-ca" ? candidates.filter((each) => !isRuledOut(each, issuer, setback)) : [];
      const next = candidates[0]?.issuer.provider;
      if (next) report({ type: "warning", subject: target.file, message: `${setback.error.message}; trying ${next}` });
    } finally {
      release();
    }
  }
  return conclude(setbacks);
}

/** Orders that a CA may already have issued come first. Then each CA in turn has its other orders, and new ones. */
function candidatesInTurn(context: OrderContext, plan: DuePlan): Candidate[] {
  const all = plan.order.issuers.flatMap((issuer) => {
    const records = ordersAt(context, plan, issuer);
    const caWasSlow = records.some((record) => isOverdue(record, plan.certificate?.notAfter, context.now()));
    const starts: Candidate["start"][] = records.map((record) => ({ phase: "recorded", record }));
    for (let placed = 0; placed < MOST_NEW_ORDERS; placed++) starts.push({ phase: "new" });
    return starts.map((start) => ({ issuer, start, caWasSlow }));
  });
  const mayBeIssued = ({ start }: Candidate): boolean => start.phase === "recorded" && start.record.keyId !== undefined;
  return [...all.filter(mayBeIssued), ...(plan.order.collectOnly ? [] : all.filter((each) => !mayBeIssued(each)))];
}

/** A fallback may be the same CA with another profile, and then each has its own orders. */
function ordersAt({ store }: OrderContext, { file, claim }: DuePlan, issuer: Issuer): OrderRecord[] {
  const atCa = claim.target.issuers.filter(({ provider }) => provider === issuer.provider);
  return recordedOrders(store.ledgers, file).filter(
    ({ provider, profile }) =>
      provider === issuer.provider && (profile === issuer.profile || !atCa.some((other) => other.profile === profile)),
  );
}

/** A wait binds the whole CA, even where it is also a fallback with another profile. */
function isRuledOut({ issuer }: Candidate, failed: Issuer, { waitUntil }: Setback): boolean {
  return issuer === failed || (waitUntil !== undefined && issuer.provider === failed.provider);
}

function situationOf(attempt: Attempt, state: OrderState, candidate: Candidate, later: Candidate[]): Situation {
  const { plan, target, issuer, force, batch, now } = attempt;
  const { failure, certificate, order } = plan;
  const record = "record" in state ? state.record : undefined;
  return {
    ...(state.phase === "failed" && { failedTypes: state.failedTypes, inherited: state.inherited }),
    resumed: candidate.start.phase === "recorded",
    keyCommitted: record?.keyId !== undefined,
    overdueAt: record && overdueAt(record, certificate?.notAfter),
    overdue: record !== undefined && isOverdue(record, certificate?.notAfter, now()),
    caWasSlow: candidate.caWasSlow,
    lastOrder: !later.some((each) => each.issuer === issuer),
    rationed: batch && failure !== undefined && !isEditedSince(target, failure) && isRationed(failure, now()),
    force,
    collectOnly: order.collectOnly,
  };
}

/** Does what the policy decides for the order. Where another order turns out to be of no use, `next` is `stop`. */
async function followPolicy(
  attempt: Attempt,
  state: OrderState,
  error: AcmakeError,
  situation: Situation,
): Promise<Setback> {
  const { target, issuer, avoid, report } = attempt;
  const decision = afterError(state.phase, error, situation);
  const lateWait = decision.order === "abandon" && "record" in state ? await abandon(attempt, state) : undefined;
  const waitUntil = decision.waitUntil ?? lateWait?.retryAt;
  const setback = { ...decision, waitUntil, error };

  if (waitUntil) {
    // The wait is stored at once, so that it holds however the rest of the run ends.
    await recordWait(attempt, issuer.provider, waitUntil, error).catch((fault) => warn(report, fault));
    return decision.next === "next-ca" ? setback : { ...setback, next: "stop" };
  }
  if (decision.next === "order-again") {
    report({ type: "info", subject: target.file, message: `${error.message}; going on without that order` });
  }
  if (decision.next === "other-challenge" && state.phase === "failed") {
    const works = await hasOtherChallenge(attempt, state, [...avoid, ...(state.failedTypes ?? [])]);
    if (!works) return { ...setback, next: "stop" };
    report({ type: "warning", subject: error.subject, message: `${error.message}; trying another challenge type` });
  }
  return setback;
}

/** The last CA's error leads, and tells of those before it. */
function conclude(setbacks: Setback[]): IssueResult {
  const last = setbacks.at(-1);
  if (!last) return { status: "nothing" };
  const earlier = setbacks.slice(0, -1).map(({ error }) => `before that: ${error.message}`);
  const error = last.error.with({ retryAt: last.waitUntil, details: [...last.error.details, ...earlier] });
  return { status: "failed", error, backOff: setbacks.some(({ backOff }) => backOff) };
}
