// Getting one target a certificate (RFC 8555 section 7.4).
import { asError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { recordedOrders } from "../plan/orders.ts";
import type { DuePlan } from "../plan/plan.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { OrderRecord } from "../store/ledger-schemas.ts";
import { type ChallengeType, type Issuer, mayOrderWith } from "../target/target.ts";
import type { Attempt, InPhase, OrderContext, OrderState } from "./attempt.ts";
import { authorize } from "./authorize.ts";
import { collect } from "./collect.ts";
import { OrderDeadline } from "./deadline.ts";
import { awaitIssuance, commitKey, finalize } from "./finalize.ts";
import { place, resume } from "./place.ts";
import { type Decision, isOverdue } from "./policy.ts";
import { prepareRequest } from "./request.ts";
import { announceFallback, type Failure, followPolicy, type Setback, typesFailedBefore } from "./setback.ts";

export type IssueResult =
  | { status: "issued"; certificate: StoredCertificate }
  /** No certificate is needed after all, or there was only one to collect, and it is not to be had. */
  | { status: "nothing" }
  | ({ status: "failed" } & Failure);

/** An order that may be tried: one that is on record, or a new one. */
interface Candidate {
  issuer: Issuer;
  start: InPhase<"recorded" | "new">;
  /** One of the orders on record at this CA is overdue. */
  caWasSlow: boolean;
}

/** At one CA, in one run. Each after the first takes another type of challenge, or a remedy. */
const MOST_NEW_ORDERS = 3;

/**
 * The loop is bounded by the list of candidates, which only shrinks. Within an order, every wait for the CA ends at the
 * order's deadline, polls included, and each round of challenges settles at least one name.
 *
 * It throws if the settings give no key to order for, or the run is interrupted. What a CA does ends in a result.
 */
export async function issue(context: OrderContext, plan: DuePlan): Promise<IssueResult> {
  const { authorities, limits, signal, report } = context;
  const { target } = plan.claim;
  const setbacks: Setback[] = [];
  const triedNext = new Set<Decision["next"]>();
  let request = prepareRequest(context, plan);
  let avoid: ChallengeType[] = [];
  let candidates = candidatesInTurn(context, plan);

  for (let candidate = candidates.shift(); candidate; candidate = candidates.shift()) {
    const { issuer, start, caWasSlow } = candidate;
    const authority = authorities.get(issuer);
    const { release } = await authority.takeSlot();
    const hasFallback = candidates.some((each) => each.issuer.provider !== issuer.provider);
    const deadline = new OrderDeadline({ ...context, authority }, context.orderTimeout, {
      target: target.file,
      hasFallback,
      isReplacement: triedNext.has("replacement"),
    });
    const failedBefore = typesFailedBefore(context, plan, issuer);
    const attempt: Attempt = { ...context, plan, target, issuer, authority, deadline, avoid, failedBefore, request };
    let state: OrderState = start;
    try {
      signal.throwIfAborted();
      report({ type: "progress", target: target.file, step: "ordering" });
      if (state.phase === "recorded") state = await resume(attempt, state);
      if (state.phase === "skipped") continue;
      if (state.phase === "new") limits.requireRoom(plan, issuer.provider, context.force);
      if (state.phase === "new") state = await place(attempt, triedNext.has("default-profile"));
      if (state.phase === "pending") state = await authorize(attempt, state);
      if (state.phase === "ready") state = await commitKey(attempt, state);
      if (state.phase === "finalizing") state = await finalize(attempt, state);
      if (state.phase === "processing") state = await awaitIssuance(attempt, state);
      if (state.phase === "valid") state = await collect(attempt, state);
      if (state.phase === "failed") throw state.error;
      await limits.issued(plan, issuer.provider, context.force).catch((fault) => warn(report, fault));
      return { status: "issued", certificate: state.certificate };
    } catch (thrown) {
      signal.throwIfAborted();
      const lastOrder = !candidates.some((each) => each.issuer === issuer);
      const turn = { resumed: start.phase === "recorded", caWasSlow, lastOrder, triedNext };
      const setback = await followPolicy(attempt, state, asError(thrown), turn);
      triedNext.add(setback.next);
      if (setback.next === "other-challenge") avoid = setback.failedTypes ?? [];
      if (setback.next === "other-key") request = prepareRequest(context, plan, { refused: true });
      if (setback.next !== "next-ca" && setback.next !== "stop") continue;
      setbacks.push(setback);
      triedNext.clear();
      candidates = setback.next === "next-ca" ? candidates.filter((each) => !isRuledOut(each, issuer, setback)) : [];
      if (candidates[0]) announceFallback(attempt, setback, candidates[0].issuer);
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
      provider === issuer.provider &&
      (mayOrderWith(issuer, profile) || !atCa.some((other) => mayOrderWith(other, profile))),
  );
}

/** A wait binds the whole CA, even where it is also a fallback with another profile. */
function isRuledOut({ issuer }: Candidate, failed: Issuer, { waitUntil }: Setback): boolean {
  return issuer === failed || (waitUntil !== undefined && issuer.provider === failed.provider);
}

/** The last CA's error leads, and tells of those before it. */
function conclude(setbacks: Setback[]): IssueResult {
  const last = setbacks.at(-1);
  if (!last) return { status: "nothing" };
  const earlier = setbacks.slice(0, -1).map(({ error }) => `before that: ${error.message}`);
  const error = last.error.with({ retryAt: last.waitUntil, details: [...last.error.details, ...earlier] });
  const { limit, failedTypes } = last;
  return { status: "failed", error, backOff: setbacks.some(({ backOff }) => backOff), limit, failedTypes };
}
