import { accessSync, constants, readdirSync, realpathSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { compareText, unique } from "../base/collections.ts";
import { isMadeReadOnly, mountOf } from "../base/confinement.ts";
import { AcmakeError, asError, errno, refuseHidden } from "../base/error.ts";
import { isAbsent } from "../base/read.ts";
import { ownUnit } from "../base/unit.ts";

export interface Hook {
  name: string;
  /** Absolute. */
  path: string;
}

export interface FoundHooks {
  /** In the order they run. */
  hooks: Hook[];
  /** What looks like a hook but will not be run. */
  problems: AcmakeError[];
  /** The paths of the files that were passed over for their mode. */
  notExecutable: string[];
}

/** The executable files in `dirs`, by name. Of two with one name, the one in the earlier directory hides the other. */
export function findHooks(dirs: string[]): FoundHooks {
  const paths = new Map<string, string>();
  const problems: AcmakeError[] = [];
  const notExecutable: string[] = [];
  const attempt = (path: string, step: () => void): void => {
    try {
      step();
    } catch (error) {
      problems.push(asError(error, path).with({ code: "hook" }));
    }
  };
  for (const dir of unique(dirs.map((dir) => resolve(dir)))) {
    attempt(dir, () => {
      for (const name of hookNamesIn(dir)) {
        const path = join(dir, name);
        attempt(path, () => {
          if (paths.has(name)) return;
          const kind = kindOf(path);
          if (kind === "hook") paths.set(name, path);
          else if (kind === "not-executable") notExecutable.push(path);
        });
      }
    });
  }
  const hooks = [...paths].map(([name, path]) => ({ name, path }));
  return { hooks: hooks.sort((a, b) => compareText(a.name, b.name)), problems, notExecutable };
}

function hookNamesIn(dir: string): string[] {
  try {
    const names = readdirSync(dir).filter((name) => !name.startsWith("."));
    refuseWritable(dir, "this directory, so its hooks are not run");
    return names;
  } catch (error) {
    if (errno(error) === "ENOENT") {
      refuseHidden(dir, "read");
      return [];
    }
    if (errno(error) !== "ENOTDIR") throw error;
    throw new AcmakeError("hook", "not a directory", { hint: "give --hooks the directory that holds the hooks" });
  }
}

function kindOf(path: string): "hook" | "not-executable" | "no-file" {
  try {
    const stats = statSync(path);
    if (!stats.isFile()) return "no-file";
    if (!(stats.mode & 0o111)) return "not-executable";
    refuseWritable(path, "this hook, so it is not run", stats);
    return "hook";
  } catch (error) {
    if (!isAbsent(error)) throw error;
    refuseHidden(path, "read");
    throw new AcmakeError("hook", "this hook is a link that leads nowhere", { hint: "correct or remove it" });
  }
}

/** The rule for whatever decides what acmake runs. `what` ends the message: "this hook, so it is not run". */
export function refuseWritable(path: string, what: string, { mode } = statSync(path)): void {
  if (!(mode & 0o002) || isReadOnly(path)) return;
  const hint = "check that nobody has tampered with it, then chmod o-w it";
  throw new AcmakeError("hook", `everyone can write to ${what}`, { subject: path, hint });
}

/** A sandbox makes these read-only for acmake alone, even where no unit can be found. */
const SYSTEM_MOUNTS = /^\/(etc|home|opt|root|srv|usr|usr\/local|var)?$/;

/** Whether it is on a read-only mount, as a ConfigMap is, where a wide mode lets nobody write. */
function isReadOnly(path: string): boolean {
  try {
    accessSync(path, constants.W_OK);
    return false;
  } catch (error) {
    if (errno(error) !== "EROFS") return false;
  }
  const real = realpathSync.native(path);
  if (ownUnit() && isMadeReadOnly(real)) return false;
  const mount = mountOf(real, "self");
  return mount !== undefined && (mount.fileSystemReadOnly || !SYSTEM_MOUNTS.test(mount.point));
}
