// Keeps the modes and owners in the state directory as they should be, and its private keys private.
import { closeSync, constants, fstatSync, lstatSync, readdirSync, realpathSync, type Stats } from "node:fs";
import { basename, join } from "node:path";
import { AcmakeError, asError, errno } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { isAbsent, unlessUnreadable } from "../base/read.ts";
import { readKernelFile } from "../base/unit.ts";
import { isInGroup, isRoot } from "../base/users.ts";
import { grant, openExactly, plainCause } from "../base/write.ts";
import {
  type Exposure,
  explainForeign,
  type Foreign,
  isEnclosed,
  mergeAlike,
  NO_MODES,
  reportExposures,
  warnOfWritable,
} from "./exposure.ts";
import { mayHoldKey } from "./key-sniffer.ts";
import {
  accessFor,
  DIRECTORIES,
  isExplicitForKey,
  isKeyPath,
  isManaged,
  isRecord,
  type Permissions,
  ruleFor,
} from "./permissions.ts";

interface Tree {
  root: string;
  permissions: Permissions;
  report: Report;
}

interface Options {
  /** Whether a path, with all below it, is as it was when it last conformed. */
  isSettled?: (path: string) => boolean;
  /** The absolute paths of files that are closed to other users whatever the rules say. */
  secrets?: string[];
  /** Leaves alone all that holds no key. */
  keysOnly?: boolean;
  /** Changes nothing, and only finds the `exposures`. */
  dryRun?: boolean;
}

interface Outcome {
  errors: AcmakeError[];
  /** The keys that were open. */
  exposures: Exposure[];
  /** Nothing is left that the next run has to look at and report again. */
  complete: boolean;
}

/** What a file or directory should have. */
interface Goal {
  mode: number;
  uid: number;
  gid: number;
  holdsKey: boolean;
}

/** A file or directory that the walk has come to. */
interface Entry {
  /** Relative to the state directory. */
  path: string;
  /** Where it is on the disk: in bytes, if its name is not UTF-8. */
  file: string | Buffer;
  /** It is as it was when it last conformed. */
  settled: boolean;
  /** A directory above it lets in only some other user or group, such as a server's. */
  guarded: boolean;
}

const [GROUP_READ, OTHERS_READ, OTHERS_WRITE] = [0o040, 0o004, 0o002];

/** Their files hold, compressed, every key that was ever committed. */
const REPOSITORIES = [".git", ".hg", ".svn"];

/** Keys are kept in these, so they are looked after even if the administrator has moved them and left a link. */
const MOVABLE = ["accounts", "certs", "keys"];

/** Conforms `paths` and all below them. It follows no link but to those, and reports the keys that it has had to close. */
export function conform({ root, permissions, report }: Tree, paths: string[], options: Options = {}): Outcome {
  const { isSettled, dryRun, secrets = [], keysOnly = permissions.error !== undefined } = options;
  const top = realpathSync.native(root);
  const usual = lstatSync(top);
  const moved = new Map(MOVABLE.flatMap((name) => findMoved(top, name)));
  const movedTo = new Set<string | Buffer>(moved.values());
  // Without rules in conf/perm, a mode can only go wrong by being changed.
  const visitsAll = permissions.rules.some((rule) => rule.explicit);
  const errors: AcmakeError[] = [];
  const exposures: Exposure[] = [];
  const wereWritable: string[] = [];
  const foreign: Foreign[] = [];

  function visit({ path, file, guarded, settled: inSettled }: Entry): void {
    const settled = inSettled || isSettled?.(path) === true;
    if (settled && !visitsAll) return;
    try {
      const stats = lstatSync(file);
      if (stats.isFile() || stats.isDirectory()) conformOne({ path, file, guarded, settled }, stats);
      if (!stats.isDirectory() || REPOSITORIES.includes(path)) return;
      const inherited = { settled, guarded: guarded || isGuard(path, stats) };
      for (const [name, below] of entriesOf(file)) {
        // It has its own visit, under the name that the rules know.
        if (movedTo.has(below)) continue;
        visit({ path: path === "." ? name : `${path}/${name}`, file: below, ...inherited });
      }
    } catch (error) {
      // What acmake may not enter, such as lost+found, is not open to everyone.
      const isForeign = errno(error) === "EACCES" && (keysOnly || !DIRECTORIES.includes(path));
      if (!isAbsent(error) && !isForeign) errors.push(asError(error, path));
    }
  }

  function isGuard(path: string, { mode, uid, gid }: Stats): boolean {
    // A rule may just have opened it.
    if (isManaged(path) || ruleFor(permissions, path).explicit) return false;
    return (mode & 0o001) === 0 && (uid !== usual.uid || ((mode & 0o010) !== 0 && gid !== usual.gid));
  }

  function conformOne(entry: Entry, stats: Stats): void {
    const { path } = entry;
    const goal = goalFor(entry, stats);
    if (goal.mode === (stats.mode & 0o7777) && goal.uid === stats.uid && goal.gid === stats.gid) return;
    const excess = goal.holdsKey ? stats.mode & ~goal.mode & (GROUP_READ | OTHERS_READ) : 0;
    const group = isInGroup(stats.gid) && isKeyPath(path) ? "acmake's own group" : "its group";
    const readers = excess & OTHERS_READ ? "other users" : group;
    try {
      const mode = dryRun ? goal.mode : change(entry, stats, goal);
      const groupKeeps = (mode & GROUP_READ) !== 0 && !ruleFor(permissions, path).explicit;
      if (excess) exposures.push({ path, readers, groupKeeps, ...(mode & excess && { obstacle: NO_MODES }) });
      // A new volume is often handed over as an empty directory with mode 0777.
      else if (stats.mode & ~mode & OTHERS_WRITE && path !== ".") wereWritable.push(path);
    } catch (error) {
      if (isAbsent(error)) return;
      const owner = otherOwner(error, stats);
      const obstacle = owner === undefined ? plainCause(asError(error)) : "it belongs to another user";
      if (excess) exposures.push({ path, readers, obstacle, owner });
      else if (!matters(error, path, stats)) return;
      else if (owner === undefined) errors.push(asError(error, path));
      else foreign.push({ path, owner, writable: (stats.mode & ~goal.mode & OTHERS_WRITE) !== 0 });
    }
  }

  function goalFor(entry: Entry, stats: Stats): Goal {
    const { path, file, settled } = entry;
    const rule = ruleFor(permissions, path);
    const goal = { mode: stats.mode & 0o7777, uid: stats.uid, gid: stats.gid };
    // A group may have been let into .acmake/ by hand, as conf/perm does not reach it.
    const isOpenRecord = isRecord(path) && (stats.mode & OTHERS_WRITE) !== 0;
    if (!keysOnly && (rule.explicit || isManaged(path) || isOpenRecord)) {
      goal.mode = accessFor(permissions, path, stats.isFile() ? "file" : "directory", stats).mode;
      goal.uid = rule.uid ?? stats.uid;
      goal.gid = rule.gid ?? stats.gid;
      if (stats.isFile() && secrets.includes(`${root}/${path}`)) goal.mode &= ~0o007;
    }
    const isOpen = ((stats.mode | goal.mode) & (GROUP_READ | OTHERS_READ)) !== 0;
    const isKnown = settled && goal.mode === (stats.mode & 0o7777);
    const holdsKey = stats.isFile()
      ? isOpen && !isKnown && (isKeyPath(path) || mayHoldKey(file))
      : REPOSITORIES.includes(path);
    if (holdsKey && isExplicitForKey(rule, path)) goal.mode &= stats.isFile() ? rule.fileMode : rule.directoryMode;
    else if (holdsKey) goal.mode &= ~0o077 | sharedBits(entry, stats, goal.gid);
    return { ...goal, holdsKey };
  }

  /** What the group and others may keep of a key that conf/perm does not speak of, as a hook may have shared it. */
  function sharedBits({ path, guarded }: Entry, { mode }: Stats, gid: number): number {
    if (guarded) return mode & 0o075;
    // A conf/perm that cannot be read may ask for any group.
    if (gid !== usual.gid || permissions.error) return 0o070;
    // Somebody chose a mode such as 0640, or an ACL shows as that. A restore's copy of a link has it by the umask.
    const isChosen = (mode & OTHERS_READ) === 0 && !isKeyPath(path) && basename(path) !== "privkey";
    return isChosen ? mode & 0o070 : 0;
  }

  /** A mount that is read-only, and the directories of a volume that is another user's, are as someone chose them. */
  function matters(error: unknown, path: string, stats: Stats): boolean {
    const code = errno(asError(error).cause);
    if (code === "EROFS") return false;
    if (code && !["EPERM", "EACCES", "ENOTSUP", "ENOSYS"].includes(code)) return true;
    return ruleFor(permissions, path).explicit || (stats.isFile() && (stats.mode & OTHERS_WRITE) !== 0);
  }

  for (const path of paths.includes(".") ? [...paths, ...moved.keys()] : paths) {
    const [first = "", ...rest] = path.split("/");
    visit({ path, file: join(moved.get(first) ?? join(top, first), ...rest), settled: false, guarded: false });
  }
  const real = exposures.filter(({ obstacle }) => obstacle !== NO_MODES || !isEnclosed(top));
  const unexplained = real.filter((key) => !foreign.some(({ owner }) => owner === key.owner));
  const all = [...mergeAlike(errors), ...explainForeign(root, foreign, real), ...reportExposures(unexplained, report)];
  warnOfWritable(wereWritable, report);
  return { errors: all, exposures, complete: all.length === 0 && !exposures.some(({ obstacle }) => obstacle) };
}

/** The name and its real path, if it is a link that root or this user has made. Another's could lead root anywhere. */
function findMoved(top: string, name: string): [name: string, real: string][] {
  const path = join(top, name);
  const link = unlessUnreadable(() => lstatSync(path));
  if (!link?.isSymbolicLink() || ![0, process.geteuid?.()].includes(link.uid)) return [];
  // Whoever else can write beside it could swap it after that look.
  const { uid, mode } = lstatSync(top);
  if (isRoot() && (uid !== 0 || mode & 0o022)) return [];
  const real = unlessUnreadable(() => realpathSync.native(path));
  return real ? [[name, real]] : [];
}

/** The names and places of all but the links. */
function entriesOf(directory: string | Buffer): [name: string, file: string | Buffer][] {
  if (typeof directory === "string") {
    const entries = readdirSync(directory, { withFileTypes: true }).filter((entry) => !entry.isSymbolicLink());
    if (!entries.some(({ name }) => name.includes("\ufffd"))) {
      return entries.map(({ name }) => [name, `${directory}/${name}`]);
    }
  }
  const prefix = Buffer.concat([Buffer.from(directory), Buffer.from("/")]);
  return readdirSync(directory, "buffer").map((name) => [String(name), Buffer.concat([prefix, name])]);
}

/** Changes the file that `seen` describes, and no other that has taken its place. Returns its mode afterwards. */
function change({ path, file }: Entry, seen: Stats, goal: Goal): number {
  const fd = openExactly(file, constants.O_RDONLY);
  try {
    const stats = fstatSync(fd);
    if (stats.ino !== seen.ino || stats.dev !== seen.dev) {
      throw new AcmakeError("system", "was replaced while its mode was being set", { hint: "run acmake again" });
    }
    const isHardLinked = isRoot() && stats.isFile() && stats.nlink > 1;
    if (isHardLinked && !isBackedUpKey(path, file)) changeHardLinked(fd, stats, goal, file);
    else grant(fd, goal);
    return fstatSync(fd).mode;
  } finally {
    closeSync(fd);
  }
}

/** As cp -al leaves one. With this setting, the kernel lets no user link to a file that is closed to them. */
function isBackedUpKey(path: string, file: string | Buffer): boolean {
  return isKeyPath(path) && readKernelFile("/proc/sys/fs/protected_hardlinks") === "1\n" && mayHoldKey(file);
}

/** Its other name could be /etc/shadow. So nobody gains access to it, and only a key is closed to its readers. */
function changeHardLinked(fd: number, stats: Stats, goal: Goal, file: string | Buffer): void {
  const mode = stats.mode & (goal.holdsKey && mayHoldKey(file) ? goal.mode : goal.mode | 0o7755);
  grant(fd, { mode });
  if (mode === goal.mode && stats.uid === goal.uid && stats.gid === goal.gid) return;
  throw new AcmakeError("system", "it has another hard link, which would change with it", {
    hint: `put a copy of ${basename(String(file))} in its place`,
  });
}

/** The file's owner, if the change failed because that is another user. */
function otherOwner(error: unknown, { uid }: Stats): number | undefined {
  return !isRoot() && uid !== process.geteuid?.() && errno(error) !== "EROFS" ? uid : undefined;
}
