import { SECOND, sleep } from "../base/time.ts";

export type Endpoint = "directory" | "newNonce" | "newAccount" | "newOrder" | "revokeCert" | "renewalInfo" | "other";

/** Waits until a request may be sent. */
export type Pace = (endpoint: Endpoint, signal: AbortSignal) => Promise<void>;

export type Rates = Record<Endpoint, [perSecond: number, burst: number]>;

/** Keeps within a token bucket for each endpoint. */
export function pacer(rates: Rates | undefined): Pace {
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
