import { execFile } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { promisify } from "node:util";
import { CHECKOUT } from "../lab/paths.ts";

/** Installing needs the npm registry, which the lab cannot reach. So it runs out here, beside the tests. */
export function setup(project) {
  const directory = mkdtempSync("/var/tmp/acmake-package-");
  project.provide("installed", directory);
  const installing = promisify(execFile)(`${CHECKOUT}/test/package/install.sh`, [CHECKOUT], { cwd: directory }).then(
    () => writeFileSync(`${directory}/outcome`, "installed"),
    (error) => writeFileSync(`${directory}/outcome`, `${error.message}${error.stdout}`),
  );
  return async () => {
    await installing;
    rmSync(directory, { recursive: true });
  };
}
