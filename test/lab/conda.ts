import { execFileSync } from "node:child_process";
import { CHECKOUT } from "./paths.ts";

/** Fetches the packages of test/conda-packages.txt before the lab, which has no network, is entered. */
export function setup(): void {
  execFileSync(`${CHECKOUT}/scripts/install-conda.sh`, { stdio: "inherit" });
}
