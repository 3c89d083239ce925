import { mkdirSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { asError } from "../base/error.ts";
import { type Report, warn } from "../base/events.ts";
import { enterDirectory, grantDirectory } from "../base/write.ts";
import { readDefaultsFiles } from "../target/files.ts";
import { STANDARD_WEBROOT } from "../target/target.ts";

/** The first of the default webroot paths, else the standard directory, to which every run also writes. */
export async function defaultDirectory(stateDir: string, report: Report): Promise<string> {
  try {
    const { target, webrootPath } = readDefaultsFiles(stateDir);
    // Load the YAML parser only if needed: it stays in memory for as long as the server runs.
    if (!webrootPath && !target?.includes("webroot-paths")) return STANDARD_WEBROOT;
    const { parseDefaults } = await import("../target/parse.ts");
    const { settings } = await parseDefaults({ target, webrootPath });
    return settings.challenge.webrootPaths[0] ?? STANDARD_WEBROOT;
  } catch (error) {
    // A mistake in conf/target must not take the site's redirects down.
    const fault = asError(error);
    warn(report, fault.with({ message: `${fault.message}; serving tokens from ${STANDARD_WEBROOT}` }));
    return STANDARD_WEBROOT;
  }
}

/** Makes the directory, and lets the group `gid` write to it. */
export function prepareDirectory(path: string, gid: number | undefined): void {
  const umask = process.umask(0o022);
  try {
    mkdirSync(path, { recursive: true });
  } finally {
    process.umask(umask);
  }
  if (gid === undefined) return;
  // A link is not followed: whoever could plant one would gain write access to the directory that it leads to.
  const real = join(enterDirectory(dirname(resolve(path)), false), basename(resolve(path)));
  grantDirectory(real, { mode: (statSync(real).mode & 0o7777) | 0o070, gid });
}
