// Keeps an order whose back end may overwrite values away from other orders that use the same record name.
import { unlessAborted } from "../../net/abort.ts";

export interface Claim {
  name: string;
  release(): void;
}

export interface Claims {
  /**
   * Waits until the earlier claims in the way are released. An owner that already has claims never waits, so there
   * is no deadlock: it gets undefined for each name that is taken.
   */
  take(owner: string, names: string[], exclusive: boolean, signal: AbortSignal): Promise<(Claim | undefined)[]>;
}

interface Held extends Claim {
  owner: string;
  exclusive: boolean;
  released: Promise<void>;
}

export function createClaims(): Claims {
  const held = new Set<Held>();

  function add(owner: string, name: string, exclusive: boolean): Held {
    let wake = (): void => {};
    const released = new Promise<void>((resolve) => {
      wake = resolve;
    });
    const release = (): void => {
      held.delete(claim);
      wake();
    };
    const claim = { owner, name, exclusive, released, release };
    held.add(claim);
    return claim;
  }

  return {
    async take(owner, names, exclusive, signal) {
      const rivals = [...held].filter((claim) => names.includes(claim.name) && (exclusive || claim.exclusive));
      if ([...held].some((claim) => claim.owner === owner)) {
        return names.map((name) =>
          rivals.some((rival) => rival.name === name) ? undefined : add(owner, name, exclusive),
        );
      }
      const claims = names.map((name) => add(owner, name, exclusive));
      try {
        await unlessAborted(Promise.all(rivals.map(({ released }) => released)), signal);
        return claims;
      } catch (error) {
        for (const claim of claims) claim.release();
        throw error;
      }
    },
  };
}
