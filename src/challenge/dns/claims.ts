// Keeps an order whose back end may overwrite values away from other orders that use the same record name.
import { unlessAborted } from "../../base/concurrency.ts";

export type Release = () => void;

/**
 * Waits until the earlier claims in the way are released. An order takes all of its names at once and waits only for
 * earlier orders, so there is no deadlock.
 */
export type Claim = (names: string[], exclusive: boolean, signal: AbortSignal) => Promise<Release>;

interface Held {
  names: Set<string>;
  exclusive: boolean;
  released: Promise<void>;
}

export function createClaims(): Claim {
  const held = new Set<Held>();
  return async (names, exclusive, signal) => {
    const rivals = [...held].filter(
      (other) => (exclusive || other.exclusive) && names.some((name) => other.names.has(name)),
    );
    let wake = (): void => {};
    const released = new Promise<void>((resolve) => {
      wake = resolve;
    });
    const own = { names: new Set(names), exclusive, released };
    const release = (): void => {
      held.delete(own);
      wake();
    };
    held.add(own);
    try {
      await unlessAborted(Promise.all(rivals.map((rival) => rival.released)), signal);
      return release;
    } catch (error) {
      release();
      throw error;
    }
  };
}
