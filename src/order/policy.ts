// What becomes of an order that has met an error, or that an earlier run left. No I/O and no clock.
// In doubt an order is kept: a later run then takes it up, and nothing is issued twice.
import { isProblem, isRefusal, type Order } from "../acme/client.ts";
import type { AcmakeError } from "../base/error.ts";
import { clamp, DAY, HOUR, MINUTE } from "../base/time.ts";
import type { OrderRecord } from "../store/ledger-schemas.ts";
import type { OrderFailure, Phase } from "./attempt.ts";

/** What counts besides the phase and the error. */
export interface Situation extends Pick<OrderFailure, "failedTypes" | "inherited"> {
  /** An earlier run placed the order. */
  resumed: boolean;
  /** A key is on record for it, so the CA may have issued its certificate. */
  keyCommitted: boolean;
  /** When it has had its time. Undefined before it is placed. */
  overdueAt: number | undefined;
  /** It has had that time. */
  overdue: boolean;
  /** An order at this CA was overdue when the run began. */
  caWasSlow: boolean;
  /** It is the last that this run may place at this CA. */
  lastOrder: boolean;
  /** The CA allows few failed validations, or they are running short. */
  rationed: boolean;
  /** What might overcome the CA's refusal to issue, and has not been tried in this run. */
  remedy?: Remedy | undefined;
  force: boolean;
  /** Nothing is due, and the run only came for a certificate that may be waiting. */
  collectOnly: boolean;
}

/**
 * Each is one more order: with a new key, without the authorizations that the CA had kept, with no profile, or just as
 * before, in place of one that the CA lost to a passing fault.
 */
export type Remedy = "other-key" | "fresh-authorizations" | "default-profile" | "replacement";

export interface Decision {
  /** Until when this CA is to be left alone about the target. */
  waitUntil: number | undefined;
  /** Abandoning an order removes its record and the key that was made for it. */
  order: "keep" | "abandon";
  /** `other-challenge` is another order, but only if another type of challenge passes its self-test. */
  next: "order-again" | "other-challenge" | Remedy | "next-ca" | "stop";
  /** Whether unattended runs should wait before they try the target again, if it ends without a certificate. */
  backOff: boolean;
}

export function afterError(phase: Phase, error: AcmakeError, situation: Situation): Decision {
  const { resumed, keyCommitted, overdue, force, collectOnly } = situation;
  const waitUntil = waitAskedFor(error, situation);
  // A failing disk or unanswered terms cost the CA nothing, so once that is mended there is no reason to wait.
  const backOff = error.code !== "system" && (error.code !== "terms" || error.problem !== undefined);
  const decide = (order: Decision["order"], next: Decision["next"]): Decision => ({ waitUntil, order, next, backOff });

  if (phase === "failed") {
    if (resumed && situation.inherited) return decide("abandon", "order-again");
    if (situation.remedy && !situation.lastOrder && !collectOnly) return decide("abandon", situation.remedy);
    return decide("abandon", mayTryOtherChallenge(error, situation) ? "other-challenge" : "stop");
  }

  // Nothing more can come of an order whose CA says no to it or makes no sense, unless it has been sent a key.
  const hopeless = phase !== "new" && !keyCommitted && !error.retry && (isRefusal(error) || isUnusableReply(error));

  // An earlier run's order must not block the target for ever. But a certificate that was issued is asked for again and
  // again before another is ordered, and stays on record until another has been issued.
  if (resumed && !waitUntil && error.code !== "system") {
    const giveUpReading = phase === "recorded" && (hopeless || isRefusal(error) || overdue);
    const giveUpCollecting = phase === "valid" && (force || overdue);
    if (giveUpReading || giveUpCollecting)
      return decide(keyCommitted && !collectOnly ? "keep" : "abandon", "order-again");
  }

  return decide(hopeless ? "abandon" : "keep", !collectOnly && isOutage(phase, error, situation) ? "next-ca" : "stop");
}

/** Some CAs ask for a day between polls as a matter of course. That must not cost the certificate in use. */
function waitAskedFor({ code, retryAt }: AcmakeError, { overdueAt }: Situation): number | undefined {
  return code === "timeout" && retryAt && overdueAt ? Math.min(retryAt, overdueAt) : retryAt;
}

/** The type was chosen by the CAA records that are seen from here, so after a refusal by CAA another is a guess. */
function mayTryOtherChallenge(error: AcmakeError, situation: Situation): boolean {
  const { failedTypes = [], rationed, lastOrder, collectOnly } = situation;
  return failedTypes.length > 0 && !isProblem(error, "caa") && !rationed && !lastOrder && !collectOnly;
}

/** Whether the fault is the CA's own. A name that fails validation at one CA would at the next as well. */
function isOutage(phase: Phase, error: AcmakeError, { caWasSlow }: Situation): boolean {
  // A CA that has taken an order and is slow over it gets time to finish, unless it has had that time before.
  if (error.code === "timeout") return phase === "new" || caWasSlow;
  return error.retry !== undefined || isUnusableReply(error);
}

function isUnusableReply({ code }: AcmakeError): boolean {
  return code === "bad-reply" || code === "limit";
}

/** What is known of a recorded order once the CA has been asked about it. */
interface Reading extends Pick<Situation, "keyCommitted" | "overdue" | "force" | "collectOnly"> {
  /** `no-account` if the account that placed it is gone, and so the order cannot be read. */
  status: Order["status"] | "no-account";
  /** It is for the names and the profile that the target has now. */
  sameRequest: boolean;
  /** Its certificate could serve the target: the key that was sent is here, and no other target has collected it. */
  collectable: boolean;
}

/** With `skip`, the order stays on record but is not taken up now. */
export function afterReading(reading: Reading): "resume" | "skip" | "abandon" {
  const { status, sameRequest, collectable, keyCommitted, overdue, force, collectOnly } = reading;
  if (status === "invalid") return "abandon";
  if (status === "pending" || status === "ready") {
    return sameRequest && !overdue && (keyCommitted || !force) ? "resume" : "abandon";
  }
  // A CA may give two targets one order. If that is finalized without this one's key, it is the other's.
  if (!keyCommitted || !collectable) return "abandon";
  if (sameRequest && (status === "valid" || (status === "processing" && !overdue))) return "resume";
  return collectOnly ? "abandon" : "skip";
}

/** Let's Encrypt allows one more certificate for the same names every 34 hours. */
const LONGEST_STAY = 2 * DAY;

/** A stuck order gets two days, or less when the certificate in use, which expires at `notAfter`, is near its end. */
export function overdueAt({ placedAt }: OrderRecord, notAfter = Number.POSITIVE_INFINITY): number {
  return placedAt + clamp(Math.abs(notAfter - placedAt) / 4, 10 * MINUTE, LONGEST_STAY);
}

/** An order from the far future dates from before the clock was put right, and would otherwise stay for ever. */
export function isOverdue(record: OrderRecord, notAfter: number | undefined, now: number): boolean {
  return now > overdueAt(record, notAfter) || now < record.placedAt - LONGEST_STAY;
}

/** Near expiry, back-off retries every 15 minutes. One retry in this many may still try other types of challenge. */
const RETRIES_PER_FULL_TRY = 8;

/** Any CA may limit failed validations. Back-off alone makes four an hour, so other types are seldom tried then. */
export function isRationed(failure: { at: number; count: number }, now: number): boolean {
  return now - failure.at < HOUR && failure.count % RETRIES_PER_FULL_TRY !== 0;
}
