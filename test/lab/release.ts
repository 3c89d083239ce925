// Earlier releases, built from the project's own history, for tests that run them beside the new command.
import { execFileSync, spawnSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { CACHE, CHECKOUT, LAB } from "./paths.ts";

export const LAST_RELEASE = "a20abd5";

/** The commits of all releases, oldest first. */
export const RELEASES = [LAST_RELEASE] as const;

export type Release = (typeof RELEASES)[number];

/** A release's command inside the lab, where enter.sh puts it. Run it as `[NODE, releasePath()]`. */
export function releasePath(commit: Release = LAST_RELEASE): string {
  return `${LAB}/releases/${commit}/dist/acmake.cjs`;
}

/** Builds the releases that are not in the cache. Vitest calls it outside the lab, where npm can reach its registry. */
export function setup(): void {
  for (const commit of RELEASES) {
    if (existsSync(`${CACHE}/releases/${commit}`)) continue;
    console.log(`Building release ${commit}`);
    const source = mkdtempSync(`${tmpdir()}/acmake-release-`);
    try {
      extract(commit, source);
      // The first runs `npm ci`, so a release gets the libraries of its own lock file.
      for (const script of ["scripts/install-modules.mjs", "scripts/build.mjs"]) {
        execFileSync(process.execPath, [script], { cwd: source, stdio: "inherit" });
      }
      store(commit, source);
    } finally {
      rmSync(source, { recursive: true });
    }
  }
}

function extract(commit: Release, directory: string): void {
  const archive = `${directory}/source.tar`;
  const git = ["-c", `safe.directory=${CHECKOUT}`, "archive", "--output", archive, commit];
  const { status, stderr, error } = spawnSync("git", git, { cwd: CHECKOUT, encoding: "utf8" });
  if (status !== 0) {
    throw new Error(
      `cannot read release ${commit} from the history of ${CHECKOUT}: ${error?.message ?? stderr.trim()}\n` +
        "The tests need a clone with its history. In a shallow one, run `git fetch --unshallow`.",
    );
  }
  execFileSync("tar", ["-xf", archive], { cwd: directory });
}

/** Keeps what npm would install. The rename comes last, so an interrupted build is never taken for a whole one. */
function store(commit: Release, source: string): void {
  const partial = `${CACHE}/releases/.${commit}-${process.pid}`;
  mkdirSync(partial, { recursive: true });
  try {
    for (const part of ["dist", "docs", "hooks", "schema", "package.json"]) {
      cpSync(`${source}/${part}`, `${partial}/${part}`, { recursive: true });
    }
    renameSync(partial, `${CACHE}/releases/${commit}`);
  } finally {
    // The suite may run under sudo, and should leave no files of root's in the checkout.
    const { uid, gid } = statSync(CHECKOUT);
    execFileSync("chown", ["-R", `${uid}:${gid}`, CACHE]);
  }
}
