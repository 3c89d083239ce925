import { readdirSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { compareText, unique } from "../base/collections.ts";
import { AcmakeError, asError, errno } from "../base/error.ts";
import { isAbsent } from "../base/read.ts";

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
}

/** The executable files in `dirs`, by name. Of two with one name, the one in the earlier directory hides the other. */
export function findHooks(dirs: string[]): FoundHooks {
  const paths = new Map<string, string>();
  const problems: AcmakeError[] = [];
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
          if (!paths.has(name) && isHook(path)) paths.set(name, path);
        });
      }
    });
  }
  const hooks = [...paths].map(([name, path]) => ({ name, path }));
  return { hooks: hooks.sort((a, b) => compareText(a.name, b.name)), problems };
}

function hookNamesIn(dir: string): string[] {
  try {
    const names = readdirSync(dir).filter((name) => !name.startsWith("."));
    if (statSync(dir).mode & 0o002) throw refusal("everyone can write to this directory, so its hooks are not run");
    return names;
  } catch (error) {
    if (errno(error) === "ENOENT") return [];
    if (errno(error) !== "ENOTDIR") throw error;
    throw new AcmakeError("hook", "not a directory", { hint: "give --hooks the directory that holds the hooks" });
  }
}

function isHook(path: string): boolean {
  try {
    const stats = statSync(path);
    if (!stats.isFile() || !(stats.mode & 0o111)) return false;
    if (stats.mode & 0o002) throw refusal("everyone can write to this hook, so it is not run");
    return true;
  } catch (error) {
    if (!isAbsent(error)) throw error;
    throw new AcmakeError("hook", "this hook is a link that leads nowhere", { hint: "correct or remove it" });
  }
}

function refusal(message: string): AcmakeError {
  return new AcmakeError("hook", message, { hint: "check that nobody has tampered with it, then chmod o-w it" });
}
