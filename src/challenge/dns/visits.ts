// Once the CA has looked at a record name, its resolver remembers the values that it found, and misses any new one.
import { remember } from "../../base/collections.ts";
import { SECOND } from "../../base/time.ts";

export interface Visit {
  /** How long until no earlier visit to these names is remembered. */
  wait: number;
  /** Says that the CA has stopped looking. */
  end(): void;
}

/** Notes that the CA is about to look at some names. Each is given with how long its values may be remembered. */
export type Visits = (lifetimes: Map<string, number>) => Visit;

interface Memory {
  lifetime: number;
  endedAt?: number;
}

/** Resolvers count in whole seconds, and BIND keeps even a TTL of 0 to the end of the present one. */
const ROUNDING = SECOND;

export function createVisits(now: () => number): Visits {
  const memories = new Map<string, Memory[]>();
  const timeLeft = ({ lifetime, endedAt = now() }: Memory): number =>
    lifetime + ROUNDING - Math.max(now() - endedAt, 0);
  return (lifetimes) => {
    let wait = 0;
    const own = [...lifetimes].map(([name, lifetime]) => {
      const earlier = remember(memories, name, () => []);
      wait = Math.max(wait, ...earlier.map(timeLeft));
      const memory: Memory = { lifetime };
      earlier.push(memory);
      return memory;
    });
    const end = (): void => {
      for (const memory of own) memory.endedAt = now();
    };
    return { wait, end };
  };
}
