import { readFileSync, rmSync } from "node:fs";
import { write } from "./files.ts";
import { CHECKOUT } from "./paths.ts";
import { cleanUp } from "./scope.ts";
import type { Site } from "./site.ts";

/** Copies scripts from hooks/ to a site. */
export function shipHooks(site: Site, ...names: string[]): void {
  for (const name of names) write(`${site.hooks}/${name}`, readFileSync(`${CHECKOUT}/hooks/${name}`), 0o755);
}

/** Writes a system file that is removed again when the test ends. */
export function writeForTest(path: string, text: string, mode?: number): string {
  cleanUp(() => rmSync(path, { force: true }));
  return write(path, text, mode);
}
