// Runs through the built library, in the test's own process. They do what the command's do, at a fraction of the cost.
import { createRequire } from "node:module";
import { dirname } from "node:path";
import type * as Library from "../../src/library/public.d.ts";
import { ACMAKE } from "./paths.ts";
import { environment } from "./process.ts";
import type { Site } from "./site.ts";

/** What the command would print under --batch. An error would also make its exit status 1. */
const SHOWN = ["notice", "warning", "error"];

/** Like `reconcile --batch`. Gives the events that the command would have printed. */
export type Reconcile = (site: Site) => Promise<unknown[]>;

/** From here on the test's process has the environment that the lab gives to commands. */
export function loadLibrary(): Reconcile {
  const { ACMAKE_LAB, LAB_NODE_OPTIONS } = process.env;
  process.env = { ...environment({}), ACMAKE_LAB, LAB_NODE_OPTIONS };
  // Not the sources: a run takes the cache only from the build that wrote it.
  const library: typeof Library = createRequire(import.meta.url)(`${dirname(ACMAKE)}/index.js`);
  return async ({ state, hooks }) => {
    const events: { type: string }[] = [];
    await library.reconcile({
      stateDir: state,
      hookDirs: [hooks],
      batch: true,
      onEvent: (event) => events.push(event),
    });
    return events.filter(({ type }) => SHOWN.includes(type));
  };
}
