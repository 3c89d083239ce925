// Saves a run with nothing due from reading and parsing every file, in the manner of git's index: a result is used
// again only while the inode, size and change time of each file behind it are the same.
import { createHash } from "node:crypto";
import { lstatSync, statSync } from "node:fs";
import { join } from "node:path";
import { isAbsent, MIB, readBytes } from "../base/read.ts";
import { SECOND } from "../base/time.ts";
import { BUILD } from "../base/version.ts";
import type { Store } from "./store.ts";

const PATH = ".acmake/cache";

type Stamp = number[];

/** One kind of result. */
export class StatCache<T> {
  readonly #stored: Map<string, [Stamp, T]>;
  readonly kept = new Map<string, [Stamp, T]>();
  #added = false;

  constructor(stored: [string, [Stamp, T]][] = []) {
    this.#stored = new Map(stored);
  }

  get(key: string, stamp: Stamp): T | undefined {
    const entry = this.#stored.get(key);
    if (entry?.[0].length !== stamp.length || entry[0].some((number, at) => number !== stamp[at])) return undefined;
    this.kept.set(key, entry);
    return entry[1];
  }

  set(key: string, stamp: Stamp, value: T): void {
    if (stamp.some(Number.isNaN)) return;
    this.kept.set(key, [stamp, value]);
    this.#added = true;
  }

  get changed(): boolean {
    return this.#added || this.kept.size !== this.#stored.size;
  }
}

/** Take it before reading the files. It holds NaN, and so matches nothing, where a change could go unseen. */
export function stampOf(paths: string[]): Stamp {
  const stamp: Stamp = [];
  for (const path of paths) {
    try {
      // A link that leads nowhere is not the same as no file.
      const stats = statSync(path, { throwIfNoEntry: false }) ?? lstatSync(path, { throwIfNoEntry: false });
      const { ino = 0, size = 0, ctimeMs = 0 } = stats ?? {};
      // A second write within the file system's tick would leave the same time.
      const tick = ctimeMs % SECOND === 0 ? 2 * SECOND : 20;
      stamp.push(ino, size, Math.abs(Date.now() - ctimeMs) < tick ? Number.NaN : ctimeMs);
    } catch (error) {
      stamp.push(isAbsent(error) ? 0 : Number.NaN);
    }
  }
  return stamp;
}

export type StatCaches<Kinds> = { [K in keyof Kinds]: StatCache<Kinds[K]> };
type StoredCaches<Kinds> = { [K in keyof Kinds]?: [string, [Stamp, Kinds[K]]][] };

/** Empty unless this very build wrote the file and it is whole; so its contents need no further checks. */
export function readCache<Kinds>(root: string): StoredCaches<Kinds> {
  try {
    const bytes = readBytes(join(root, PATH), PATH, 256 * MIB) ?? Buffer.of();
    const start = bytes.indexOf("\n") + 1;
    const whole = bytes.toString("utf8", 0, start) === header(bytes.subarray(start));
    return whole ? JSON.parse(bytes.toString("utf8", start)) : {};
  } catch {
    return {};
  }
}

export async function writeCache(store: Store, caches: Record<string, StatCache<unknown>>): Promise<void> {
  const entries = Object.entries(caches);
  if (!entries.some(([, cache]) => cache.changed)) return;
  const body = JSON.stringify(Object.fromEntries(entries.map(([kind, cache]) => [kind, [...cache.kept]])));
  // Private, because it repeats target files that may be.
  await store.write(PATH, header(body) + body, 0o600);
}

function header(body: string | Buffer): string {
  return `${createHash("sha256").update(BUILD).update(body).digest("hex")}\n`;
}
