// What the steps of an order share: their surroundings, and the state that each hands to the next.
import { type Order, problemError } from "../acme/client.ts";
import type { AcmakeError } from "../base/error.ts";
import type { Authority, CaContext } from "../ca/authorities.ts";
import type { Limits } from "../ca/limits.ts";
import type { Login } from "../ca/register.ts";
import type { Solvers } from "../challenge/solvers.ts";
import type { DuePlan } from "../plan/plan.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { OrderRecord } from "../store/ledger-schemas.ts";
import type { StoredTarget } from "../store/target-reader.ts";
import type { ChallengeType, Issuer } from "../target/target.ts";
import type { OrderDeadline } from "./deadline.ts";
import type { CertificateRequest } from "./request.ts";

/** What all of a run's orders share. */
export interface OrderContext extends CaContext {
  limits: Limits;
  solvers: Solvers;
  force: boolean;
  batch: boolean;
  orderTimeout: number;
  /** "FILE NAME" for each name whose http-01 route an order has put on record, so that the run need not test it again. */
  httpTested: Set<string>;
}

/** One order for one target at one CA. */
export interface Attempt extends OrderContext {
  plan: DuePlan;
  target: StoredTarget;
  issuer: Issuer;
  authority: Authority;
  deadline: OrderDeadline;
  /** The types of challenge that a CA has failed in this run's earlier orders. */
  avoid: ChallengeType[];
  /** Those that it has failed in earlier runs, where there was no second try. They are the last choice. */
  failedBefore: ChallengeType[];
  /** Starts making the key and the CSR on its first call. */
  request(): Promise<CertificateRequest>;
}

/** An order that the CA has, and that is on record here. */
export interface OpenOrder {
  login: Login;
  record: OrderRecord;
  /** As last read. */
  order: Order;
  /** The names that this run had to prove. The CA had kept authorizations for any others. */
  proved?: string[];
}

export interface OrderFailure {
  error: AcmakeError;
  /** The types of challenge that this run answered and the CA failed. */
  failedTypes?: ChallengeType[];
  /** The names that they were for. */
  failedNames?: string[];
  /** What an earlier run or another target did with the order may be the cause, so a new one may do better. */
  inherited?: boolean;
}

/** An order only moves down this list. */
export type OrderState =
  /** An earlier run left it, and the CA has not been asked about it yet. */
  | { phase: "recorded"; record: OrderRecord }
  /** It was recorded, and is not taken up. */
  | { phase: "skipped" }
  /** Not placed yet. */
  | { phase: "new" }
  | ({ phase: "pending" } & OpenOrder)
  | ({ phase: "ready" } & OpenOrder)
  /** Its key is on record. From here on the CA may have issued the certificate, whatever it answers. */
  | ({ phase: "finalizing"; csr: Uint8Array } & OpenOrder)
  | ({ phase: "processing" } & OpenOrder)
  | ({ phase: "valid"; certificateUrl: string } & OpenOrder)
  | { phase: "stored"; certificate: StoredCertificate }
  /** The CA has shown that this target will get no certificate from it. */
  | ({ phase: "failed" } & OpenOrder & OrderFailure);

export type Phase = OrderState["phase"];
export type InPhase<P extends Phase> = Extract<OrderState, { phase: P }>;

export type PastReady = InPhase<"processing" | "valid" | "failed">;

export function stateOf(open: OpenOrder): InPhase<"pending" | "ready"> | PastReady {
  const { status } = open.order;
  return status === "pending" || status === "ready" ? { ...open, phase: status } : pastReady(open);
}

/** Some CAs never say "processing", and go on saying "ready" until they have issued. */
export function pastReady(open: OpenOrder): PastReady {
  const { order } = open;
  if (order.status === "valid") return { ...open, phase: "valid", certificateUrl: order.certificate };
  if (order.status !== "invalid") return { ...open, phase: "processing" };
  return { ...open, phase: "failed", error: problemError("refused", "the CA gave up the order", order.error ?? {}) };
}

/** More requests at once for one order would each cost a nonce and a connection, and gain no time. */
export const REQUESTS_AT_ONCE = 32;
