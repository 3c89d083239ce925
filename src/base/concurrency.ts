/** Runs the work given to it, at most a fixed number at a time, in the order it came. */
export type Limiter = <T>(work: () => Promise<T>) => Promise<T>;

export function limiter(slots: number): Limiter {
  const waiting: (() => void)[] = [];
  let free = slots;
  return async (work) => {
    if (free > 0) free--;
    else await new Promise<void>((resolve) => waiting.push(resolve));
    try {
      return await work();
    } finally {
      const next = waiting.shift();
      if (next) next();
      else free++;
    }
  };
}

/** Runs work once all earlier work that shares a key with it has ended. Keys are taken together, so none deadlocks. */
export type KeyedLock = <T>(keys: string[], work: () => Promise<T>) => Promise<T>;

export function keyedLock(): KeyedLock {
  const last = new Map<string, Promise<unknown>>();
  return (keys, work) => {
    const result = Promise.all(keys.map((key) => last.get(key))).then(work);
    const ended = Promise.allSettled([result]);
    for (const key of keys) last.set(key, ended);
    return result;
  };
}

/** Like Promise.all, but nothing is still running when it throws. */
export async function settleAll<T>(promises: Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(promises);
  return Promise.all(promises);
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
