import { accessSync, constants, existsSync, lstatSync, renameSync, statSync } from "node:fs";
import { basename, dirname, join, relative, resolve } from "node:path";
import { remember } from "../base/collections.ts";
import { coalesce, settleAll } from "../base/concurrency.ts";
import { DEFAULT_LOCK_TIMEOUT } from "../base/defaults.ts";
import { type AcmakeError, asError, errno } from "../base/error.ts";
import { type Event, type Report, type Runtime, warn } from "../base/events.ts";
import { isAbsent, nearestExisting, readDirectory, unlessUnreadable } from "../base/read.ts";
import { isRoot, userName } from "../base/users.ts";
import {
  createDirectory,
  createFile,
  ensureDirectory,
  isTemporaryName,
  moveIntoPlace,
  rename,
  rm,
  symlink,
  syncDirectory,
  temporaryName,
} from "../base/write.ts";
import { conform } from "./conform.ts";
import {
  applyChanges,
  type Entry,
  encodeLedger,
  FORMAT_VERSION,
  type Ledger,
  type Ledgers,
  ledgerPath,
  PRIVATE_LEDGER,
  readFormat,
  readLedgers,
  VERSION_FILE,
  type WritableLedgers,
} from "./ledgers.ts";
import { lock } from "./lock.ts";
import { isDesiredLost } from "./lost-targets.ts";
import { accessFor, DIRECTORIES, type Permissions, readPermissions } from "./permissions.ts";
import { checkDirectory, explainLinkFailure, explainRefusal, isMountedApart, MOUNTABLE, tryVolume } from "./volume.ts";

/** A file's contents, or where a symlink leads. */
export type Contents = string | Uint8Array | { link: string };

/** Runs `work` with the state directory locked, creating the directory if need be. */
export async function withStore<T>(
  options: { stateDir: string; lockTimeout?: number | undefined },
  runtime: Runtime,
  work: (store: Store) => Promise<T>,
): Promise<T> {
  const root = resolve(options.stateDir);
  let release: (() => void) | undefined;
  let store: Store | undefined;
  try {
    release = await prepareAndLock(root, options.lockTimeout ?? DEFAULT_LOCK_TIMEOUT, runtime).catch((error) => {
      throw explainClosed(asError(error, root), root);
    });
    store = await Store.open(root, runtime);
    return await work(store);
  } finally {
    // However early the work ends, it leaves no key open, and is not silent about one.
    const problems = store?.conformed ? store.takeProblems() : closeKeys(root, runtime.report);
    for (const problem of problems) if (problem !== store?.permissions.error) warn(runtime.report, problem);
    release?.();
  }
}

/** Needs no lock. Someone who has only left out sudo, or whose acmake is too old for the directory, changes nothing. */
function closeKeys(root: string, report: Report): AcmakeError[] {
  if (!unlessUnreadable(() => readFormat(root)) || !existsSync(root) || isClosed(root)) return [];
  // Those of a run that holds the lock have the modes of where they are going.
  const isSettled = (path: string): boolean => dirname(path) === "tmp" && isTemporaryName(path);
  const tree = { root, permissions: readPermissions(root), report };
  return conform(tree, ["."], { keysOnly: true, isSettled }).errors;
}

function isClosed(directory: string): boolean {
  try {
    accessSync(directory, constants.W_OK);
    return false;
  } catch (error) {
    return errno(error) === "EACCES" && !isRoot();
  }
}

/** Which file was closed first says nothing to someone who has only left out sudo. */
function explainClosed(error: AcmakeError, root: string): AcmakeError {
  if (errno(error.cause) !== "EACCES" || isRoot()) return error;
  const existing = nearestExisting(root);
  if (!isClosed(existing)) return explainRefusal(error, resolve(root, error.subject ?? "."));
  const { uid } = statSync(existing);
  if (uid === process.geteuid?.()) return error;
  const owner = userName(uid);
  const fact = existing === root ? "this state directory" : `it would be in ${existing}, which`;
  return error.with({
    subject: root,
    message: `permission denied: ${fact} belongs to ${owner}`,
    hint: `run acmake as ${owner}, as with sudo; or give --state a directory of your own`,
  });
}

async function prepareAndLock(root: string, timeout: number, runtime: Runtime): Promise<() => void> {
  readFormat(root);
  const permissions = readPermissions(root);
  for (const path of [".", ".acmake", ...DIRECTORIES]) {
    // An empty one in its place would hide the loss from every later run.
    if (path !== "desired" || !isDesiredLost(root)) await makeRoom(root, path, permissions);
  }
  const path = join(root, ".acmake/lock");
  return lock(path, permissions.owner, timeout, runtime).catch((error) => {
    throw asError(error, path);
  });
}

/** The only writer of the state directory. Paths are relative to it, and every change is atomic and durable. */
export class Store {
  readonly root: string;
  readonly permissions: Permissions;
  readonly ledgers: Ledgers;
  /** Why some modes or owners are not what they should be. A run reports these. */
  readonly problems: AcmakeError[];
  /** What was reported while it was being opened, before there was a run to put that in the history. */
  readonly openingEvents: Event[] = [];
  readonly report: Report;
  /** Whether the modes of the whole tree have been seen to. */
  conformed = false;
  #isVolumeFit = false;
  readonly #ledgers: WritableLedgers;
  readonly #savers = new Map<Ledger, () => Promise<void>>();
  readonly #syncers = new Map<string, () => Promise<void>>();

  private constructor(root: string, ledgers: WritableLedgers, report: Report) {
    this.root = root;
    this.report = (event) => {
      this.openingEvents.push(event);
      report(event);
    };
    this.permissions = readPermissions(root);
    this.ledgers = ledgers;
    this.#ledgers = ledgers;
    this.problems = this.permissions.error ? [this.permissions.error] : [];
  }

  /** For `withStore`, which holds the lock. Clears away what a crash left, and replaces damaged ledgers. */
  static async open(root: string, runtime: Runtime): Promise<Store> {
    const format = readFormat(root);
    const { ledgers, damaged } = readLedgers(root);
    const store = new Store(root, ledgers, runtime.report);
    const { report } = store;
    for (const directory of ["tmp", ...MOUNTABLE]) {
      for (const { name } of unlessUnreadable(() => readDirectory(store.path(directory))) ?? []) {
        if (!isTemporaryName(name)) continue;
        const path = `${directory}/${name}`;
        await rm(store.path(path), { recursive: true }).catch((error) => warn(report, error, path));
      }
    }
    if (format === "damaged") {
      report({ type: "warning", subject: VERSION_FILE, message: "damaged, and written anew" });
      await store.remove(VERSION_FILE);
    }
    if (format !== "current") await store.#writeVersion();
    if (damaged.has("notifications")) {
      // Which hooks were still to be told is unknown, and a needless reload is better than a missed one.
      for (const link of readDirectory(store.path("live")).filter((entry) => entry.isSymbolicLink())) {
        ledgers.notifications.set(link.name, { since: runtime.now(), hooks: [], taken: [] });
      }
    }
    for (const [ledger, error] of damaged) {
      warn(report, error);
      if (lstatSync(store.path(ledgerPath(ledger))).isDirectory()) await store.remove(ledgerPath(ledger));
      await store.#save(ledger);
    }
    return store;
  }

  /** For whoever reports them. */
  takeProblems(): AcmakeError[] {
    return this.problems.splice(0);
  }

  path(path: string): string {
    return join(this.root, path);
  }

  /** Creates or replaces a file or symlink. `mode` overrides the rules, for a secret outside keys/. */
  write(path: string, contents: Contents, mode?: number): Promise<void> {
    return this.#place(path, (temporary) => this.#create(temporary, path, contents, mode));
  }

  /** Creates a directory that has all its entries from the moment it appears. It must not exist yet. */
  writeDirectory(path: string, entries: Record<string, Contents>): Promise<void> {
    return this.#place(path, async (temporary) => {
      await createDirectory(temporary, accessFor(this.permissions, path, "directory"));
      await settleAll(
        Object.entries(entries).map(([name, data]) => this.#create(join(temporary, name), join(path, name), data)),
      );
      await syncDirectory(temporary);
    });
  }

  /** Removes a file, link or whole directory at one stroke, if it exists. */
  async remove(path: string): Promise<void> {
    const temporary = this.#temporaryFor(path);
    try {
      await rename(this.path(path), temporary);
      await this.#sync(dirname(this.path(path)));
      await rm(temporary, { recursive: true });
    } catch (error) {
      if (!isAbsent(error) || this.exists(path)) throw this.#explain(asError(error, path), path);
    }
  }

  /** Puts a link in the place of a file or a whole directory. With `keep`, returns where the directory went. */
  async replaceWithLink(path: string, link: string, keep = false): Promise<string | undefined> {
    const place = this.path(path);
    if (!lstatSync(place, { throwIfNoEntry: false })?.isDirectory()) return void (await this.write(path, { link }));
    const [temporary, old] = [`tmp/${temporaryName()}`, keep ? asideName(path) : `tmp/${temporaryName()}`];
    await this.#create(this.path(temporary), path, { link });
    // No rename replaces a directory by a link. Nothing comes between these two, not even the handler of a signal.
    renameSync(place, this.path(old));
    try {
      renameSync(this.path(temporary), place);
    } catch (error) {
      renameSync(this.path(old), place);
      throw error;
    }
    await this.#sync(dirname(place));
    return keep ? old : void (await rm(this.path(old), { recursive: true }));
  }

  /** Frees a name without losing what someone may have put there. Returns where that went. */
  async setAside(path: string): Promise<string> {
    const aside = asideName(path);
    await rename(this.path(path), this.path(aside));
    return aside;
  }

  /** Whether anything has this name, even a link that leads nowhere. */
  exists(path: string): boolean {
    return lstatSync(this.path(path), { throwIfNoEntry: false }) !== undefined;
  }

  /**
   * The one way to change a ledger: each key gets a new entry, or with `undefined` loses it. Readers see the change at
   * once, and it is on disk when this returns. Parallel orders share their writes.
   */
  async change<L extends Ledger>(ledger: L, changes: Iterable<readonly [string, Entry<L> | undefined]>): Promise<void> {
    if (applyChanges(this.#ledgers[ledger], changes)) await this.#save(ledger);
  }

  /** Removes a ledger's other entries. */
  keepOnly<L extends Ledger>(ledger: L, keep: (key: string, entry: Entry<L>) => boolean): Promise<void> {
    const spent = [...this.#ledgers[ledger]].filter(([key, entry]) => !keep(key, entry));
    return this.change(
      ledger,
      spent.map(([key]) => [key, undefined]),
    );
  }

  /** Throws if the disk is full, read-only or closed to this user, or if it cannot keep links or keys. */
  async checkWritable(makesKey: boolean): Promise<void> {
    await this.#writeVersion();
    for (const directory of ["certs", "live", ...(makesKey ? ["keys"] : [])]) checkDirectory(this.root, directory);
    if (!this.#isVolumeFit) tryVolume(this.root, this.permissions);
    this.#isVolumeFit = true;
  }

  readonly #writeVersion = coalesce(() => this.write(VERSION_FILE, `${FORMAT_VERSION}\n`));

  #save(ledger: Ledger): Promise<void> {
    const mode = ledger === PRIVATE_LEDGER ? 0o600 : undefined;
    const write = (): Promise<void> => this.write(ledgerPath(ledger), encodeLedger(this.#ledgers[ledger]), mode);
    return remember(this.#savers, ledger, () => coalesce(write))();
  }

  async #place(path: string, create: (temporary: string) => Promise<void>): Promise<void> {
    const temporary = this.#temporaryFor(path);
    try {
      await makeRoom(this.root, dirname(path), this.permissions);
      await moveIntoPlace(temporary, this.path(path), () => create(temporary), this.#sync);
    } catch (error) {
      throw this.#explain(asError(error, this.path(path)), path);
    }
  }

  /** A free name that one rename can move to or from `path`. Neither acmake nor acmetool reads one with a dot first. */
  #temporaryFor(path: string): string {
    const top = MOUNTABLE.find((directory) => path.startsWith(`${directory}/`));
    return this.path(top && isMountedApart(this.root, top) ? `${top}/${temporaryName(".")}` : `tmp/${temporaryName()}`);
  }

  /** A rename into a read-only mount fails for crossing a mount, which is not what there is to mend. */
  #explain(error: AcmakeError, path: string): AcmakeError {
    try {
      if (errno(error.cause) === "EXDEV") checkDirectory(this.root, dirname(path));
      return error;
    } catch (cause) {
      return asError(cause).with({ subject: error.subject });
    }
  }

  /** A thousand links that move together share a few syncs, and so a few file descriptors. */
  readonly #sync = (directory: string): Promise<void> =>
    remember(this.#syncers, directory, () => coalesce(() => syncDirectory(directory)))();

  #create(temporary: string, path: string, contents: Contents, mode?: number): Promise<void> {
    if (typeof contents === "object" && "link" in contents) {
      return symlink(contents.link, temporary).catch((error) => Promise.reject(explainLinkFailure(error)));
    }
    const old = lstatSync(this.path(path), { throwIfNoEntry: false });
    const access = accessFor(this.permissions, path, "file", old?.isFile() ? old : undefined);
    return createFile(temporary, contents, { ...access, mode: mode ?? access.mode });
  }
}

function asideName(path: string): string {
  return join(dirname(path), `.${basename(path).slice(0, 200)}.damaged-${Date.now()}`);
}

function makeRoom(root: string, directory: string, permissions: Permissions): Promise<void> {
  return ensureDirectory(join(root, directory), (path) =>
    path.startsWith(root) ? accessFor(permissions, relative(root, path) || ".", "directory") : undefined,
  );
}
