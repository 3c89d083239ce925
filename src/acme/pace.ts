import { SECOND, sleep } from "../base/time.ts";

export type Endpoint = "directory" | "newNonce" | "newAccount" | "newOrder" | "revokeCert" | "renewalInfo" | "other";

/** Waits until a request may be sent. */
export type Pace = (endpoint: Endpoint, signal: AbortSignal) => Promise<void>;

type Rates = Record<Endpoint, [perSecond: number, burst: number]>;

/** https://letsencrypt.org/docs/rate-limits/ */
const PRODUCTION: Rates = {
  directory: [40, 40],
  newNonce: [20, 10],
  newAccount: [5, 15],
  newOrder: [300, 200],
  revokeCert: [10, 100],
  renewalInfo: [1000, 100],
  other: [250, 125],
};

const RATES = new Map<string, Rates>([
  ["acme-v02.api.letsencrypt.org", PRODUCTION],
  // https://letsencrypt.org/docs/staging-environment/
  ["acme-staging-v02.api.letsencrypt.org", { ...PRODUCTION, newOrder: [20, 40], other: [20, 20] }],
]);

/** Keeps within Let's Encrypt's token bucket for each endpoint. Other CAs publish none, and are not held back. */
export function pacer(directoryUrl: string): Pace {
  const rates = RATES.get(URL.parse(directoryUrl)?.hostname ?? "");
  const fullAt = new Map<Endpoint, number>();
  return async (endpoint, signal) => {
    if (!rates) return;
    const [perSecond, burst] = rates[endpoint];
    const interval = SECOND / perSecond;
    const now = performance.now();
    const refilled = Math.max(fullAt.get(endpoint) ?? now, now) + interval;
    fullAt.set(endpoint, refilled);
    const wait = refilled - burst * interval - now;
    if (wait > 0) await sleep(wait, signal);
  };
}
