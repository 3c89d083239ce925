import type { Order } from "../acme/client.ts";
import { limiter, settleAll } from "../base/concurrency.ts";
import type { Login } from "../ca/accounts.ts";
import type { Authority } from "../ca/authorities.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { OnlineRun } from "../run/online.ts";
import type { Entry } from "../store/ledgers.ts";
import type { StoredTarget } from "../store/target-reader.ts";
import type { ChallengeType, Issuer } from "../target/target.ts";
import type { Patience } from "./patience.ts";
import type { Request } from "./request.ts";

/** One target's attempt at one CA. */
export interface Job {
  run: OnlineRun;
  plan: ValidPlan;
  target: StoredTarget;
  issuer: Issuer;
  authority: Authority;
  /** What is left of --order-timeout for the order in hand. */
  patience: Patience;
  /** Starts making the key and the CSR on its first call. */
  request(): Promise<Request>;
  /** The challenge types that the CA has failed so far. */
  failedTypes: ChallengeType[];
}

export interface OpenOrder {
  login: Login;
  /** As last read. */
  order: Order;
  /** Its entry in the store's memory. Once that has a `keyId`, the CA may have issued the certificate. */
  record: Entry<"orders">;
  /** Before this run came to it, the CA had been asked to validate one of its names. */
  wasValidating?: boolean;
}

/** More requests at once for one order would each cost a nonce and a connection, and gain no time. */
const AT_ONCE = 32;

/** Sends a request for each of an order's authorizations. None is still running when it throws. */
export function forEachName<T, R>(items: T[], request: (item: T) => Promise<R>): Promise<R[]> {
  const inTurn = limiter(AT_ONCE);
  return settleAll(items.map((item) => inTurn(() => request(item))));
}
