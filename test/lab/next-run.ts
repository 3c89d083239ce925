// A sweep has very many runs that follow a fault. Most go through the built library, which spares them a process.
import { createRequire } from "node:module";
import { dirname } from "node:path";
import { inspect } from "node:util";
import type * as Library from "../../src/library/public.d.ts";
import { ACMAKE } from "./paths.ts";
import { environment, type Result } from "./process.ts";
import type { Site } from "./site.ts";

/** What the command prints under --batch. */
const SHOWN = ["notice", "warning", "error"];

/** Runs `reconcile --batch` after the nth point of a sweep. */
export type NextRun = (site: Site, nth: number) => Promise<Pick<Result, "status" | "stdout" | "stderr">>;

/** From here on the test's process has the environment that the lab gives to commands. */
export function prepareNextRuns(): NextRun {
  const { ACMAKE_LAB, LAB_NODE_OPTIONS } = process.env;
  process.env = { ...environment({}), ACMAKE_LAB, LAB_NODE_OPTIONS };
  // Not the sources: a run takes the cache only from the build that wrote it.
  const library: typeof Library = createRequire(import.meta.url)(`${dirname(ACMAKE)}/index.js`);
  return async (site, nth) => {
    // The command only prints what the run reports, so it need not be started for every point.
    if (nth % 4 === 1) return site.acmake("reconcile --batch");
    const events: { type: string }[] = [];
    const options = { stateDir: site.state, hookDirs: [site.hooks], batch: true };
    await library.reconcile({ ...options, onEvent: (event) => events.push(event) });
    const shown = events.filter(({ type }) => SHOWN.includes(type));
    const status = shown.some(({ type }) => type === "error") ? 1 : 0;
    return { status, stdout: "", stderr: shown.map((event) => inspect(event)).join("\n") };
  };
}
