// What is said about keys that more users could read than should, and other files that had the wrong mode.
import { realpathSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { groupBy } from "../base/collections.ts";
import { AcmakeError } from "../base/error.ts";
import { type Message, type Report, warn } from "../base/events.ts";
import { unlessUnreadable } from "../base/read.ts";
import { abridge, shellWord } from "../base/text.ts";
import { isWithin } from "../base/unit.ts";
import { isRoot, userName } from "../base/users.ts";
import { type Permissions, ruleFor } from "./permissions.ts";

export interface Exposure {
  path: string;
  readers: "other users" | "its group" | "acmake's own group";
  /** It has a group of its own, which may be a server's and so was not shut out. */
  groupKeeps?: boolean;
  /** Why they still can. */
  obstacle?: string;
  /** The other user who owns it, if that is why. */
  owner?: number | undefined;
}

/** A file whose mode or owner is wrong, and that only another user can change. */
export interface Foreign {
  path: string;
  owner: number;
  /** By everyone. */
  writable: boolean;
}

export const NO_MODES = "the file system keeps no modes";

/** Whether only its owner can enter this directory, or one above it. `directory` is a real path. */
export function isEnclosed(directory: string): boolean {
  return (statSync(directory).mode & 0o011) === 0 || (directory !== "/" && isEnclosed(dirname(directory)));
}

/** One message for all the keys that fared alike, as a restore opens thousands. Returns those that are errors. */
export function reportExposures(exposures: Exposure[], report: Report): AcmakeError[] {
  const errors: AcmakeError[] = [];
  for (const alike of groupBy(exposures, (each) => `${each.readers} ${each.obstacle}`).values()) {
    const [first, ...rest] = alike;
    if (!first) continue;
    const { path: subject, readers, obstacle } = first;
    const details = likewise(rest.map(({ path }) => path));
    // Kubernetes opens a volume's files to the pod's group at every mount, and nobody else is in that group.
    const isHarmless = readers === "acmake's own group";
    if (obstacle) {
      const message = `${readers} can read the private key in it, and its mode cannot be narrowed: ${obstacle}`;
      const hint = "give it to acmake's user with mode 0600, by chown and chmod or the options of the mount";
      const error = new AcmakeError("system", message, { subject, details, hint });
      if (isHarmless) warn(report, error);
      else errors.push(error);
    } else {
      const message = `${readers} could read a private key in it, so its mode was narrowed`;
      const shared = alike.flatMap(({ path, groupKeeps }) => (groupKeeps ? path : []));
      if (shared.length > 0) details.push(`its group can still read ${abridge(shared, 8)}`);
      const hint =
        "if a key may have been copied, run: acmake revoke --reason key-compromise NAME; to share one, use conf/perm";
      report(
        isHarmless ? { type: "info", subject, message, details } : { type: "warning", subject, message, details, hint },
      );
    }
  }
  return errors;
}

/** For a command that changes nothing. */
export function describeOpenKeys(exposures: Exposure[]): Message[] {
  const harmful = exposures.filter(({ readers }) => readers !== "acmake's own group");
  return [...groupBy(harmful, ({ readers }) => readers)].map(([readers, those]) => {
    const [subject, ...rest] = those.map(({ path }) => path);
    const hint = "acmake reconcile closes it";
    return { subject, message: `${readers} can read a private key in it`, details: likewise(rest), hint };
  });
}

/**
 * A backup that a user unpacked, or that came from a host with other user IDs, leaves root's keys with that user.
 * They are not taken back, as it could as well be that user who renews here.
 */
export function warnOfOtherOwners(root: string, permissions: Permissions): Message[] {
  if (!isRoot() || permissions.error || permissions.owner.uid !== undefined) return [];
  const ownerOf = (path: string): number => unlessUnreadable(() => statSync(join(root, path)).uid) ?? 0;
  const given = ["accounts", "keys"].filter((path) => ownerOf(path) && ruleFor(permissions, path).uid === undefined);
  return [...groupBy(given, ownerOf)].map(([uid, [subject, ...rest]]) => {
    const [owner, top] = [userName(uid), shellWord(root)];
    // chown -R follows no link, and any of these may be one.
    const real = realpathSync.native(root);
    const moved = given.map((path) => realpathSync.native(join(root, path))).filter((path) => !isWithin(path, real));
    const hint = `if root renews here, run: chown -R root ${[real, ...moved].map(shellWord).join(" ")}; if ${owner} does, run: chown ${uid} ${top}; to share keys, use conf/perm`;
    const message = `belongs to ${owner}, who can read the private keys in it`;
    return { subject, message, details: likewise(rest), hint };
  });
}

/** Whoever could write there could have chosen what acmake orders, and which files it writes and removes. */
export function warnOfWritable([subject, ...rest]: string[], report: Report): void {
  if (subject === undefined) return;
  const message = "everyone could write to it, so its mode was narrowed";
  const hint = "if other users are not trusted, check that nobody has tampered with it";
  report({ type: "warning", subject, message, details: likewise(rest), hint });
}

/** One error for each owner, which tells of that user's open keys too. */
export function explainForeign(root: string, foreign: Foreign[], exposures: Exposure[]): AcmakeError[] {
  return [...groupBy(foreign, ({ owner }) => owner)].map(([uid, files]) => {
    const [owner, self] = [userName(uid), process.geteuid?.() ?? 0];
    const list = (fact: string, those: { path: string }[]): string[] =>
      those.length > 0 ? [`${fact} ${abridge(those.map(({ path }) => path))}`] : [];
    const keys = groupBy(
      exposures.filter((key) => key.owner === uid),
      ({ readers }) => readers,
    );
    const details = [
      ...list(
        "everyone can write to",
        files.filter(({ writable }) => writable),
      ),
      ...list(
        "conf/perm is not applied to",
        files.filter(({ writable }) => !writable),
      ),
      ...[...keys].flatMap(([readers, those]) => list(`${readers} can read the private key in`, those)),
    ];
    const chown = `chown -R ${shellWord(userName(self).replace(/^user /, ""))} ${shellWord(root)}`;
    const hint = `run acmake as ${owner}; or, to go on as ${userName(self)}, run as root: ${chown}`;
    const message = `files in it belong to ${owner}, so their modes cannot be put right`;
    return new AcmakeError("system", message, { subject: root, details, hint });
  });
}

/** One error for all the files that failed in the same words. */
export function mergeAlike(errors: AcmakeError[]): AcmakeError[] {
  return [...groupBy(errors, ({ message, hint }) => `${message} ${hint}`).values()].flatMap(([first, ...rest]) => {
    const others = likewise(rest.flatMap(({ subject }) => subject ?? []));
    return first?.with({ details: [...first.details, ...others] }) ?? [];
  });
}

function likewise(paths: string[]): string[] {
  return paths.length > 0 ? [`the same goes for ${abridge(paths, 8)}`] : [];
}
