import { AcmakeError } from "./error.ts";
import type { Runtime } from "./events.ts";
import { SECOND, sleep } from "./time.ts";

/** The pauses between attempts at a request. A fault that outlasts them is left for a later run. */
const PAUSES = [0.25, 0.75, 2, 4].map((seconds) => seconds * SECOND);

/** A longer Retry-After is not sat out here. */
export const LONGEST_WAIT = 30 * SECOND;

/** A DNS API's 429 that names no time gets one more try, after this long. A CA's is left to acme/pace.ts. */
const UNTIMED_LIMIT_PAUSE = 2 * SECOND;

/** The one retry policy: repeats a request while its fault may be over in seconds. */
export async function retry<T>({ now, signal, report }: Runtime, attempt: () => Promise<T>): Promise<T> {
  let limited = false;
  for (const pause of PAUSES) {
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof AcmakeError) || error.retry !== "soon") throw error;
      const untimed = error.code === "rate-limited" && !error.retryAt;
      const wait = Math.max(pause, untimed ? UNTIMED_LIMIT_PAUSE : (error.retryAt ?? 0) - now());
      if (wait > LONGEST_WAIT || (untimed && limited)) throw error;
      limited ||= untimed;
      report({ type: "info", subject: error.subject, message: `${error.message}; trying again` });
      await sleep(wait, signal);
    }
  }
  return attempt().catch((error) => {
    // The waits that the server asked for have not helped, so no caller should sit out another.
    throw error instanceof AcmakeError && error.retry && error.retryAt ? error.with({ retry: "later" }) : error;
  });
}

/** The pause before looking again at something slow: short at first, then growing to `longest`. */
export function pollPause(looks: number, longest = 3 * SECOND): number {
  return Math.min(25 * 2 ** looks, longest);
}
