// A target's `install` list: copies of its certificate and key outside the state directory.
import { existsSync, lstatSync, readFileSync, realpathSync } from "node:fs";
import { mkdir, open, rm } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { readDirectory } from "../base/read.ts";
import { findGroup, findUser } from "../base/users.ts";
import { type Access, isTemporaryName, replaceFile } from "../base/write.ts";
import type { Install, Target } from "../target/target.ts";
import type { Run } from "./run.ts";

export interface Copy extends Access {
  path: string;
  data: Buffer;
}

/** The copies that are missing, or differ in contents, owner or mode from what certificate `id` gives. */
export async function staleCopies(run: Run, target: Target, id: string | undefined): Promise<Copy[]> {
  // A damaged certificate must not reach a copy that is still good.
  const certificate = run.snapshot.certificates.get(id ?? "");
  if (!certificate || certificate.repairable || !(certificate.hasKey || target.csr)) return [];
  const stale: Copy[] = [];
  for (const install of target.install) {
    await run.attempt(`${target.file}: install ${install.path}`, () => {
      checkSoleWriter(run, target, install);
      const copy = describeCopy(run.store.path(`certs/${id}`), install);
      // A copy that exists may be a real certificate, from before acmake.
      if (certificate.placeholder ? !existsSync(copy.path) : !isCurrent(copy)) stale.push(copy);
    });
  }
  return stale;
}

function describeCopy(directory: string, { path, contents, owner, group, mode }: Install): Copy {
  const parts = contents.map((name) => readFileSync(join(directory, name), "utf8").replace(/[^\n]$/, "$&\n"));
  return {
    path: resolve(path),
    data: Buffer.from(parts.join("")),
    mode: mode ?? (contents.includes("privkey") ? 0o600 : 0o644),
    uid: owner === undefined ? process.geteuid?.() : findUser(owner).uid,
    gid: group === undefined ? undefined : findGroup(group),
  };
}

/** For each installed path, the file of the first target that asks for it. */
export function findInstallers(targets: Target[]): Map<string, string> {
  return new Map(
    targets.flatMap(({ file, install }) => install.map(({ path }) => [resolve(path), file] as const)).reverse(),
  );
}

/** Two entries for one path would overwrite each other, and reload servers, on every run. */
function checkSoleWriter({ installers }: Run, target: Target, install: Install): void {
  const path = resolve(install.path);
  const file = installers.get(path);
  if (file === target.file && target.install.find((other) => resolve(other.path) === path) === install) return;
  throw new AcmakeError("bad-input", `${file} already installs this path`, {
    hint: "give each copy a path of its own",
  });
}

function isCurrent({ path, data, mode, uid, gid }: Copy): boolean {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats?.isFile() || stats.size !== data.length || (stats.mode & 0o7777) !== mode) return false;
  return stats.uid === (uid ?? stats.uid) && stats.gid === (gid ?? stats.gid) && readFileSync(path).equals(data);
}

/** A symlink at the path is replaced. One among its directories is refused. */
export async function writeCopy({ path, data, ...access }: Copy, report: Report): Promise<void> {
  const [directory, name] = [dirname(path), basename(path)];
  let existing = directory;
  while (!existsSync(existing)) existing = dirname(existing);
  refuseLinks(existing, existing);
  await mkdir(directory, { recursive: true, mode: 0o755 });

  const handle = await open(directory, "r");
  try {
    // Held open, the directory cannot be swapped for a link between the check and the write.
    const held = existsSync("/proc/self/fd") ? `/proc/self/fd/${handle.fd}` : directory;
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
  } finally {
    await handle.close();
  }
}

function refuseLinks(path: string, expected: string): void {
  const real = realpathSync(path);
  if (real === expected) return;
  throw new AcmakeError("bad-input", `not installed, because ${expected} leads through a symlink to ${real}`, {
    hint: "if that is where the copy belongs, give install the real path",
  });
}
