/** A turn at something shared, which its holder must give back. */
export interface Slot {
  release(): void;
}

/** Hands out a fixed number of slots, in the order in which they were asked for. */
export function semaphore(slots: number): () => Promise<Slot> {
  const waiting: (() => void)[] = [];
  let free = slots;
  const release = (): void => {
    const next = waiting.shift();
    if (next) next();
    else free++;
  };
  return async () => {
    if (free > 0) free--;
    else await new Promise<void>((resolve) => waiting.push(resolve));
    return { release };
  };
}

/** Does `work` once it has the slot. */
export async function holding<T>(slot: Promise<Slot>, work: () => Promise<T>): Promise<T> {
  const { release } = await slot;
  try {
    return await work();
  } finally {
    release();
  }
}

/** Runs the work given to it, at most a fixed number at a time, in the order it came. */
export type Limiter = <T>(work: () => Promise<T>) => Promise<T>;

export function limiter(slots: number): Limiter {
  const take = semaphore(slots);
  return (work) => holding(take(), work);
}

/** Waits until all earlier holders of any of the keys have let go. Keys are taken together, so none deadlocks. */
export function keyedQueue(): (keys: string[]) => Promise<Slot> {
  const last = new Map<string, Promise<void>>();
  return async (keys) => {
    let release = (): void => {};
    const released = new Promise<void>((resolve) => {
      release = resolve;
    });
    const earlier = keys.map((key) => last.get(key));
    for (const key of keys) last.set(key, released);
    await Promise.all(earlier);
    return { release };
  };
}

/** Runs work once all earlier work that shares a key with it has ended. */
export type KeyedLock = <T>(keys: string[], work: () => Promise<T>) => Promise<T>;

export function keyedLock(): KeyedLock {
  const take = keyedQueue();
  return (keys, work) => holding(take(keys), work);
}

/** Like Promise.all, but nothing is still running when it throws. */
export async function settleAll<T>(promises: Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(promises);
  return Promise.all(promises);
}

/** Does `work` for each item, a few at a time. Nothing is still running when it throws. */
export function settleEach<T, R>(items: T[], atOnce: number, work: (item: T) => Promise<R>): Promise<R[]> {
  const inTurn = limiter(atOnce);
  return settleAll(items.map((item) => inTurn(() => work(item))));
}

/** Makes `write` safe to call at any rate: each call is covered by a write that starts after it, one at a time. */
export function coalesce(write: () => Promise<void>): () => Promise<void> {
  let running: Promise<unknown> = Promise.resolve();
  let next: Promise<void> | undefined;
  return () => {
    if (!next) {
      next = running.then(() => {
        next = undefined;
        return write();
      });
      running = Promise.allSettled([next]);
    }
    return next;
  };
}

/** Stops waiting for work that cannot be called off, or that others are waiting for too. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}
