import { execFileSync } from "node:child_process";
import { statSync } from "node:fs";
import { CHECKOUT } from "./paths.ts";

/** Builds the command once before the end-to-end tests; under sudo, as the owner of the checkout. */
export function setup(): void {
  if (process.getuid?.() !== 0) {
    throw new Error("end-to-end tests create namespaces and need root: run `npm test -- FILE`, which uses sudo");
  }

  const { uid, gid } = statSync(CHECKOUT);
  execFileSync(process.execPath, ["scripts/build.mjs"], { cwd: CHECKOUT, stdio: "inherit", uid, gid });
}
