// Decides when a TXT value may stand at a record name, for all of a run's orders. Three things can hold one back:
// the back end's room at that name, another order's values there, and what the CA's resolver remembers of the name.
import { groupBy, remember, unique } from "../../base/collections.ts";
import { keyedLock, limiter, settleAll, unlessAborted } from "../../base/concurrency.ts";
import { SECOND } from "../../base/time.ts";
import type { Provider, TxtRecord } from "./provider.ts";

/** One round's hold on its record names. */
export interface Reservation {
  /** Those that there is room for. The others belong in a later round. */
  records: TxtRecord[];
  /** Of the `records`, those that failed only because another value took their place, and so get a later round. */
  crowdedOut(works: (record: TxtRecord) => boolean): TxtRecord[];
  /**
   * Notes that the CA is about to look these names up, each with its TTL. Gives how long to wait first: a resolver that
   * remembers the values of an earlier look would miss the new ones.
   */
  resolverCacheWait(ttls: Map<string, number>): number;
  release(): void;
}

interface Hold {
  /** Its back end may overwrite values, so it shares the name with no other. */
  exclusive: boolean;
  released: Promise<void>;
  releasedAt?: number;
  /** By name, how long the CA may remember what it has looked up. */
  ttls: Map<string, number>;
}

const CALLS_AT_ONCE = 8;

/** Resolvers count in whole seconds, and BIND keeps even a TTL of 0 to the end of the present one. */
const ROUNDING = SECOND;

export class Scheduler {
  readonly #now: () => number;
  /** By record name, oldest first. */
  readonly #holds = new Map<string, Hold[]>();
  readonly #changing = keyedLock();

  constructor(now: () => number) {
    this.#now = now;
  }

  /** A round takes all of its names at once and waits only for earlier rounds, so there is no deadlock. */
  async reserve(wanted: TxtRecord[], capacity: Provider["capacity"], signal: AbortSignal): Promise<Reservation> {
    const byName = groupBy(wanted, ({ name }) => name);
    const records = [...byName.values()].flatMap((all) => (capacity === "unknown" ? all : all.slice(0, capacity)));

    let wake = (): void => {};
    const released = new Promise<void>((resolve) => {
      wake = resolve;
    });
    const own: Hold = { exclusive: capacity !== Number.POSITIVE_INFINITY, released, ttls: new Map() };
    const release = (): void => {
      own.releasedAt = this.#now();
      wake();
    };
    const earlier = unique([...byName.keys()].flatMap((name) => this.#holds.get(name) ?? []));
    for (const name of byName.keys()) remember(this.#holds, name, () => []).push(own);
    const inTheWay = earlier.filter(({ exclusive }) => exclusive || own.exclusive);
    await unlessAborted(Promise.all(inTheWay.map((hold) => hold.released)), signal).catch((error) => {
      release();
      throw error;
    });

    return {
      records,
      crowdedOut(works) {
        if (capacity !== "unknown") return [];
        // Some back ends keep a name's first value, and refuse or ignore the next.
        const taken = new Set(records.filter(works).map(({ name }) => name));
        return records.filter((record) => taken.has(record.name) && !works(record));
      },
      resolverCacheWait: (ttls) => {
        const wait = Math.max(0, ...[...ttls.keys()].map((name) => this.#rememberedFor(name)));
        own.ttls = ttls;
        return wait;
      },
      release,
    };
  }

  /** Adds or removes records side by side, but never two at one name at once, even for different orders. */
  async change(records: TxtRecord[], call: (record: TxtRecord) => Promise<void>): Promise<void> {
    const inTurn = limiter(CALLS_AT_ONCE);
    await settleAll(records.map((record) => this.#changing([record.name], () => inTurn(() => call(record)))));
  }

  /** How much longer the CA's resolver may remember its looks at a name. */
  #rememberedFor(name: string): number {
    const now = this.#now();
    return (this.#holds.get(name) ?? []).reduce((longest, { ttls, releasedAt = now }) => {
      const ttl = ttls.get(name);
      return ttl === undefined ? longest : Math.max(longest, ttl + ROUNDING - Math.max(now - releasedAt, 0));
    }, 0);
  }
}
