// A target's `install` list: copies of its certificate and key outside the state directory.
// The only writer of copies.json.
import {
  accessSync,
  closeSync,
  constants,
  existsSync,
  lstatSync,
  openSync,
  readFileSync,
  realpathSync,
  type Stats,
} from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { followLinks, mountOf } from "../base/confinement.ts";
import { AcmakeError, asError, asWriteError, errno, refuseHidden } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { nearestExisting, readDirectory, refuseDangling } from "../base/read.ts";
import { abridge } from "../base/text.ts";
import { findGroup, findUser, isRoot } from "../base/users.ts";
import {
  type Access,
  createFile,
  ensureDirectory,
  isTemporaryName,
  plainCause,
  replaceFile,
  rm,
  temporaryName,
} from "../base/write.ts";
import { hashId } from "../pki/id.ts";
import { type Claim, claimLinks } from "../plan/claims.ts";
import type { ValidPlan } from "../plan/plan.ts";
import { findHolder } from "../store/permissions.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import { checkAccess } from "../store/volume.ts";
import { type Install, linkName } from "../target/target.ts";

type Entry = Pick<Install, "path" | "contents">;

interface Copy extends Entry, Access {
  data: Buffer;
}

interface Copies {
  stale: Copy[];
  /** Those that cannot be made, with an error for each. */
  broken: Entry[];
  errors: AcmakeError[];
}

/** The link that a target's copies follow. A shadowed target has none of its own, and follows its first name. */
export function sourceLink({ target, links }: Claim): string {
  return links[0] ?? linkName(target.names[0] ?? "", target.label);
}

/** The shadowed targets whose copies follow one of the `moved` links. A run writes those whichever targets it names. */
export function followers({ targets }: Snapshot, moved: { has(link: string): boolean }): Claim[] {
  return claimLinks(targets).filter(
    (claim) => claim.links.length === 0 && claim.target.install.length > 0 && moved.has(sourceLink(claim)),
  );
}

/** The copies that are missing or differ from live/ in contents, owner or mode, and those that cannot be made. */
export function staleCopies(snapshot: Snapshot, root: string, claim: Claim): Copies {
  const { target } = claim;
  const found: Copies = { stale: [], broken: [], errors: [] };
  if (target.install.length === 0) return found;
  const certificate = snapshot.certificates.get(snapshot.live.get(sourceLink(claim)) ?? "");
  // A damaged certificate must not reach a copy that is still good.
  if (!certificate || certificate.repairable || !(certificate.hasKey || target.csr)) return found;
  for (const install of target.install) {
    try {
      checkEntry(install, claim, root);
      const copy = describeCopy(root, certificate.id, install);
      // Nor must a placeholder: a copy that exists may be a real certificate, from before acmake.
      if (certificate.placeholder ? !existsSync(copy.path) : !isCurrent(copy, snapshot)) found.stale.push(copy);
    } catch (thrown) {
      found.broken.push(install);
      found.errors.push(entryError(thrown, install, claim));
    }
  }
  return found;
}

function entryError(thrown: unknown, { path }: Install, { target }: Claim): AcmakeError {
  const error = asError(thrown);
  return error.with({ subject: target.file, message: `install ${path}: ${error.message}` });
}

/** What would keep the next certificate's copies from being written, as far as that shows without a write. */
export function foreseeCopies(root: string, { claim, served }: ValidPlan): AcmakeError[] {
  return claim.target.install.flatMap((install) => {
    try {
      // With a certificate, staleCopies tells of these.
      if (!served) {
        checkEntry(install, claim, root);
        accessOf(root, install);
      }
      checkPlace(resolve(install.path));
      return [];
    } catch (thrown) {
      return entryError(asWriteError(thrown, dirname(install.path)), install, claim);
    }
  });
}

function checkPlace(path: string): void {
  checkAccess(checkWayTo(path));
  if (fileAt(path)?.isFile()) refuseFixed(path);
}

function checkEntry(install: Install, { clashes }: Claim, root: string): void {
  const rival = clashes.get(install);
  if (rival) throw new AcmakeError("bad-input", `${rival} has taken this path`, { hint: "give each copy its own" });
  // It could take the place of a link or a key, and its mode would be set back by every run.
  if ([root, followLinks(root)].some((top) => resolve(install.path).startsWith(`${top}/`))) {
    throw new AcmakeError("bad-input", "the path is inside the state directory", { hint: "choose one outside it" });
  }
}

function describeCopy(root: string, id: string, install: Install): Copy {
  const { path, contents } = install;
  const parts = contents.map((name) => readFileSync(join(root, "certs", id, name), "utf8").replace(/[^\n]$/, "$&\n"));
  return { path: resolve(path), contents, data: Buffer.from(parts.join("")), ...accessOf(root, install) };
}

function accessOf(root: string, { contents, owner, group, mode }: Install): Access {
  // The owner of the state directory, so that root does not take over another user's copies.
  const usualOwner = isRoot() ? findHolder(root)?.uid : undefined;
  return {
    mode: mode ?? (contents.includes("privkey") ? 0o600 : 0o644),
    uid: owner === undefined ? usualOwner : findUser(owner).uid,
    gid: group === undefined ? undefined : findGroup(group),
  };
}

function isCurrent({ path, data, mode, uid, gid }: Copy, { ledgers }: Snapshot): boolean {
  const stats = lookAt(path);
  if (!stats?.isFile() || stats.size !== data.length || (stats.mode & 0o7777) !== mode) return false;
  if (stats.uid !== (uid ?? stats.uid) || stats.gid !== (gid ?? stats.gid)) return false;
  try {
    return readFileSync(path).equals(data);
  } catch (error) {
    if (errno(error) !== "EACCES" || !isRoot()) throw error;
    // Root without CAP_DAC_OVERRIDE can give a file away, but then not read it.
    return ledgers.copies.get(path)?.stamp === stampOf(stats, data);
  }
}

function lookAt(path: string): Stats | undefined {
  try {
    return lstatSync(path, { throwIfNoEntry: false });
  } catch (error) {
    throw asWriteError(error, dirname(path));
  }
}

/** Stays the same for as long as nobody has written to or replaced a file that was given `data`. */
function stampOf({ ino, mtimeMs }: Stats, data: Buffer): string {
  return hashId(`${ino} ${mtimeMs} ${data}`);
}

/** Forgets the copies that no target has any more. A target that cannot be read may still have its own. */
export async function pruneCopies(store: Store, { targets, invalid }: Snapshot): Promise<void> {
  if (store.ledgers.copies.size === 0 || invalid.length > 0) return;
  const paths = new Set(targets.flatMap(({ install }) => install.map(({ path }) => resolve(path))));
  await store.keepOnly("copies", (path) => paths.has(path));
}

const hasKey = ({ contents }: Entry): boolean => contents.includes("privkey");
const isPart = (entry: Entry): boolean => !hasKey(entry) || entry.contents.every((name) => name === "privkey");

/**
 * The stale copies to write now. A server may not start on a key and a certificate that do not match, so where they
 * change in separate files, each is tried first, and none is replaced unless all can be.
 */
export async function keepPairsTogether({ stale, broken }: Copies, report: Report): Promise<Copy[]> {
  const parts = [...stale, ...broken].filter(isPart);
  if (!parts.some(hasKey) || parts.every(hasKey)) return stale;
  const failed = broken.filter(isPart).map(({ path }) => path);
  const ready: string[] = [];
  for (const copy of stale.filter(isPart)) {
    try {
      await tryCopy(copy);
      ready.push(copy.path);
    } catch (error) {
      failed.push(copy.path);
      report({ type: "error", error: asError(error, copy.path) });
    }
  }
  if (failed.length === 0) return stale;
  const message = `held back, as it must match ${abridge(failed)}, which cannot be written`;
  const hint = "put that right, and the next run replaces them together";
  for (const subject of ready) report({ type: "error", error: new AcmakeError("system", message, { subject, hint }) });
  return stale.filter((copy) => !isPart(copy));
}

/** Fails where writeCopy would, and leaves the file as it is. */
function tryCopy(copy: Copy): Promise<void> {
  return atPlaceOf(copy.path, async (place, old) => {
    const temporary = join(dirname(place), temporaryName(`.${basename(place).slice(0, 100)}.`));
    try {
      await createFile(temporary, copy.data, copy);
      if (old?.isFile()) refuseFixed(copy.path);
    } catch (thrown) {
      const error = asError(thrown);
      throw error.with({ message: `cannot be written: ${plainCause(error)}` });
    } finally {
      await Promise.allSettled([rm(temporary)]);
    }
  });
}

/** A mount point or an immutable file cannot be replaced, although its directory can be written. */
function refuseFixed(path: string): void {
  if (mountOf(path, "self")?.point === path) {
    throw new AcmakeError("system", "it is a mount point", { hint: "mount the directory that holds it instead" });
  }
  try {
    accessSync(path, constants.W_OK);
  } catch (error) {
    if (errno(error) === "EPERM") throw error;
  }
}

/** A symlink at the path is replaced. */
export function writeCopy({ path, data, ...access }: Copy, store: Store, report: Report): Promise<void> {
  return atPlaceOf(path, async (place, old) => {
    await replaceFile(place, data, access);
    const message = old?.isSymbolicLink() ? "installed, in place of a symlink" : "installed";
    report({ type: old?.isSymbolicLink() ? "notice" : "info", subject: path, message });
    if (access.uid) await store.change("copies", [[path, { stamp: stampOf(lstatSync(place), data) }]]);
  });
}

/** Makes a copy's directory, and gives `work` a safe path to the copy. A symlink among its directories is refused. */
async function atPlaceOf(path: string, work: (place: string, old: Stats | undefined) => Promise<void>): Promise<void> {
  const [directory, name] = [dirname(path), basename(path)];
  let fd: number | undefined;
  try {
    checkWayTo(path);
    await ensureDirectory(directory);

    fd = openSync(directory, "r");
    // Held open, the directory cannot be swapped for a link between the check and the write.
    const held = existsSync("/proc/self/fd") ? `/proc/self/fd/${fd}` : directory;
    refuseLinks(held, directory);
    const old = fileAt(join(held, name));
    for (const entry of readDirectory(held)) {
      if (entry.name.startsWith(`.${name}.`) && isTemporaryName(entry.name)) await rm(join(held, entry.name));
    }
    await work(join(held, name), old);
  } catch (thrown) {
    const error = asWriteError(thrown, directory);
    throw error.with({ subject: fd === undefined ? (error.subject ?? path) : path });
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** Returns the closest directory above `path` that exists. */
function checkWayTo(path: string): string {
  refuseHidden(path, "write");
  refuseDangling(dirname(path));
  const existing = nearestExisting(dirname(path));
  refuseLinks(existing, existing);
  return existing;
}

/** What a copy would replace. */
function fileAt(path: string): Stats | undefined {
  const old = lstatSync(path, { throwIfNoEntry: false });
  if (!old || old.isFile() || old.isSymbolicLink()) return old;
  throw new AcmakeError("bad-input", "not a regular file", { hint: "give install the path of a file" });
}

function refuseLinks(path: string, expected: string): void {
  const real = realpathSync(path);
  if (real === expected) return;
  throw new AcmakeError("bad-input", `not installed, because ${expected} leads through a symlink to ${real}`, {
    hint: "if that is where the copy belongs, give install the real path",
  });
}
