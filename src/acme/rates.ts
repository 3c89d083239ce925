// The rates at which a CA takes requests.
import type { Rate } from "../base/counters.ts";

export type Endpoint =
  | "directory"
  | "newNonce"
  | "newAccount"
  | "newOrder"
  | "authorization"
  | "challenge"
  | "certificate"
  | "revokeCert"
  | "renewalInfo"
  | "other";

export interface Rates {
  /** Over all requests, which are spread evenly. The slowest holds. */
  overall?: Rate[];
  /** Each may be used up at once. */
  quotas?: Partial<Record<Endpoint, Rate[]>>;
  /** Token buckets. The endpoints that have none share that of `other`. */
  buckets?: Partial<Record<Endpoint, [perSecond: number, burst: number]>>;
}
