// Where acme.sh and its DNS scripts are installed. Nothing here runs any of them.
import { existsSync, realpathSync } from "node:fs";
import { userInfo } from "node:os";
import { dirname, join, resolve } from "node:path";
import { SYSTEM_PATH, searchPath } from "../../../base/child.ts";
import { compareText, unique } from "../../../base/collections.ts";
import { hiddenHint, orElse } from "../../../base/confinement.ts";
import { AcmakeError } from "../../../base/error.ts";
import { readDirectory, readText, unlessUnreadable } from "../../../base/read.ts";
import { refuseWritable } from "../../../hooks/find.ts";

export interface Installation {
  /** The real path of acme.sh itself. */
  program: string;
  /** Where the search met it: the same, a link to it, or a package's wrapper. */
  entry: string;
  /** The path of each DNS script, by its service in lower case. */
  scripts: ReadonlyMap<string, string>;
}

export const INSTALL = "install acme.sh: your system's package of that name, or as https://acme.sh shows";

const PACKAGED = "/usr/share/acme.sh";

/** A system unit has no HOME, and a user in a container may have no account. */
export const userHome = (): string => process.env.HOME || unlessUnreadable(() => userInfo().homedir) || "/root";

const ownHome = (): string => join(userHome(), ".acme.sh");

/** Throws if there is none. */
export function findInstallation(home: string | undefined): Installation {
  // acme.sh's installer puts nothing on PATH: it makes an alias, and exports LE_WORKING_DIR beside it.
  const directories = home ? [home] : [...searchPath(), process.env.LE_WORKING_DIR || [], PACKAGED, ownHome()].flat();
  for (const directory of directories) {
    const look = (): Installation | undefined => installationAt(resolve(directory, "acme.sh"), home ? [] : [ownHome()]);
    const found = home ? look() : unlessUnreadable(look);
    if (found) return found;
  }
  const hidden = hiddenHint(home ?? ownHome(), "read");
  if (home) {
    throw new AcmakeError("bad-input", "does not hold acme.sh and its DNS scripts", {
      subject: home,
      hint: orElse(hidden, `correct or remove request.challenge.dns.home, or ${INSTALL}`),
    });
  }
  throw new AcmakeError("bad-input", `acme.sh is not on PATH, in ${PACKAGED} or in ${ownHome()}`, {
    hint: orElse(hidden, `${INSTALL}; if it is elsewhere, set request.challenge.dns.home`),
  });
}

/** Whether a run that lacks this shell's variables, as cron's does, would find it without `home`. */
export function isInUsualPlace({ entry, program }: Installation): boolean {
  const leadsThere = (directory: string): boolean =>
    [entry, program].includes(unlessUnreadable(() => realpathSync(join(directory, "acme.sh"))) ?? "");
  return SYSTEM_PATH.includes(dirname(entry)) || [...SYSTEM_PATH, PACKAGED, ownHome()].some(leadsThere);
}

/** `others` are further homes, in which a user of a packaged acme.sh keeps scripts of their own. */
function installationAt(entry: string, others: string[]): Installation | undefined {
  const program = programBehind(entry);
  if (!program) return undefined;
  const own = scriptsIn(dirname(program));
  if (own.length === 0) return undefined;
  const all = [...own, ...others.flatMap((home) => unlessUnreadable(() => scriptsIn(home)) ?? [])];
  // Of two with one name, the first wins.
  return { program, entry, scripts: new Map(all.reverse().sort(([a], [b]) => compareText(a, b))) };
}

function programBehind(entry: string): string | undefined {
  const isProgram = (text = ""): boolean => /^_saveaccountconf\(\)/m.test(text);
  const text = readText(entry);
  if (isProgram(text)) return realpathSync(entry);
  const named = text?.match(/(?<=^[^#\n]*[\s"'=])\/[^\s"'$]*\/acme\.sh(?=["'\s]|$)/gm) ?? [];
  const program = named.find((path) => isProgram(unlessUnreadable(() => readText(path))));
  return program && realpathSync(program);
}

function scriptsIn(home: string): [service: string, path: string][] {
  return [join(home, "dnsapi"), home].flatMap((directory) =>
    readDirectory(directory).flatMap(({ name }): [string, string][] => {
      const [service, path] = [/^dns_(\w+)\.sh$/.exec(name)?.[1], join(directory, name)];
      return service && existsSync(path) ? [[service.toLowerCase(), path]] : [];
    }),
  );
}

/** The files that calling `script` may run. Any script whose name it has, other than in a comment, may be sourced. */
export function filesRun({ program, scripts }: Installation, script: string): string[] {
  const files = new Set([script]);
  for (const file of files) {
    for (const [, service = ""] of (readText(file) ?? "").replace(/^\s*#.*/gm, "").matchAll(/\bdns_(\w+)/g)) {
      files.add(scripts.get(service.toLowerCase()) ?? file);
    }
  }
  return [program, ...files];
}

/** Holds those files, and the directories that they are in, to the rule for hooks. */
export function refuseOpenFiles(installation: Installation, script: string): void {
  const files = [installation.entry, ...filesRun(installation, script)];
  const directories = files.flatMap((file) => [dirname(file), dirname(realpathSync(file))]);
  for (const file of files) refuseWritable(file, "this script, so it is not run");
  for (const directory of unique(directories)) refuseWritable(directory, "this directory, so its scripts are not run");
}
