// A target's `install` list: copies of its certificate and key outside the state directory.
import { closeSync, existsSync, lstatSync, openSync, readFileSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { AcmakeError, asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { nearestExisting, readDirectory } from "../base/read.ts";
import { findGroup, findUser, isRoot } from "../base/users.ts";
import { type Access, ensureDirectory, isTemporaryName, replaceFile, rm } from "../base/write.ts";
import { type Claim, claimLinks } from "../plan/claims.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { type Install, linkName } from "../target/target.ts";

interface Copy extends Access {
  path: string;
  data: Buffer;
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
export function staleCopies(snapshot: Snapshot, root: string, claim: Claim): { stale: Copy[]; errors: AcmakeError[] } {
  const { target } = claim;
  const found: { stale: Copy[]; errors: AcmakeError[] } = { stale: [], errors: [] };
  if (target.install.length === 0) return found;
  const certificate = snapshot.certificates.get(snapshot.live.get(sourceLink(claim)) ?? "");
  // A damaged certificate must not reach a copy that is still good.
  if (!certificate || certificate.repairable || !(certificate.hasKey || target.csr)) return found;
  for (const install of target.install) {
    try {
      checkEntry(install, claim, root);
      const copy = describeCopy(root, certificate.id, install);
      // Nor must a placeholder: a copy that exists may be a real certificate, from before acmake.
      if (certificate.placeholder ? !existsSync(copy.path) : !isCurrent(copy)) found.stale.push(copy);
    } catch (thrown) {
      const error = asError(thrown);
      found.errors.push(error.with({ subject: target.file, message: `install ${install.path}: ${error.message}` }));
    }
  }
  return found;
}

function checkEntry(install: Install, { clashes }: Claim, root: string): void {
  const rival = clashes.get(install);
  if (rival) throw new AcmakeError("bad-input", `${rival} has taken this path`, { hint: "give each copy its own" });
  // It could take the place of a link or a key, and its mode would be set back by every run.
  if ([root, realpathSync(root)].some((top) => resolve(install.path).startsWith(`${top}/`))) {
    throw new AcmakeError("bad-input", "the path is inside the state directory", { hint: "choose one outside it" });
  }
}

function describeCopy(root: string, id: string, { path, contents, owner, group, mode }: Install): Copy {
  const parts = contents.map((name) => readFileSync(join(root, "certs", id, name), "utf8").replace(/[^\n]$/, "$&\n"));
  // The owner of the state directory, so that root does not take over another user's copies.
  const usualOwner = isRoot() ? statSync(root).uid : undefined;
  return {
    path: resolve(path),
    data: Buffer.from(parts.join("")),
    mode: mode ?? (contents.includes("privkey") ? 0o600 : 0o644),
    uid: owner === undefined ? usualOwner : findUser(owner).uid,
    gid: group === undefined ? undefined : findGroup(group),
  };
}

function isCurrent({ path, data, mode, uid, gid }: Copy): boolean {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats?.isFile() || stats.size !== data.length || (stats.mode & 0o7777) !== mode) return false;
  return stats.uid === (uid ?? stats.uid) && stats.gid === (gid ?? stats.gid) && readFileSync(path).equals(data);
}

/** A symlink at the path is replaced. One among its directories is refused. */
export async function writeCopy({ path, data, ...access }: Copy, report: Report): Promise<void> {
  const [directory, name] = [dirname(path), basename(path)];
  const existing = nearestExisting(directory);
  refuseLinks(existing, existing);
  await ensureDirectory(directory);

  const fd = openSync(directory, "r");
  try {
    // Held open, the directory cannot be swapped for a link between the check and the write.
    const held = existsSync("/proc/self/fd") ? `/proc/self/fd/${fd}` : directory;
    refuseLinks(held, directory);
    const old = lstatSync(join(held, name), { throwIfNoEntry: false });
    if (old && !old.isFile() && !old.isSymbolicLink()) {
      throw new AcmakeError("bad-input", "not a regular file", { hint: "give install the path of a file" });
    }
    for (const entry of readDirectory(held)) {
      if (entry.name.startsWith(`.${name}.`) && isTemporaryName(entry.name)) await rm(join(held, entry.name));
    }
    await replaceFile(join(held, name), data, access);
    const message = old?.isSymbolicLink() ? "installed, in place of a symlink" : "installed";
    report({ type: old?.isSymbolicLink() ? "notice" : "info", subject: path, message });
  } catch (error) {
    throw asError(error).with({ subject: path });
  } finally {
    closeSync(fd);
  }
}

function refuseLinks(path: string, expected: string): void {
  const real = realpathSync(path);
  if (real === expected) return;
  throw new AcmakeError("bad-input", `not installed, because ${expected} leads through a symlink to ${real}`, {
    hint: "if that is where the copy belongs, give install the real path",
  });
}
