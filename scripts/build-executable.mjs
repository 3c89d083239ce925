// Usage: npm run build:executable [-- PATH]
// Builds acmake as one file that needs no Node: a copy of the Node that runs this script, with the bundle inside.
import { execFileSync } from "node:child_process";
import { chmodSync, copyFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { inject } from "postject";
import { bundleCommand } from "./bundle.mjs";

/** Node looks for an embedded program once this marker in its binary has been flipped. */
const FUSE = "NODE_SEA_FUSE_fce680ab2cc467b6e072b8b5df1996b2";

const output = process.argv[2] ? resolve(process.env.INIT_CWD ?? ".", process.argv[2]) : resolve("build/acmake");
if (!readFileSync(process.execPath).includes(FUSE)) {
  console.error(
    `${process.execPath} cannot hold a program, as a distribution's Node often cannot: use one from nodejs.org`,
  );
  process.exit(1);
}

const scratch = mkdtempSync(join(tmpdir(), "acmake-"));
try {
  const { outputFiles } = await bundleCommand();
  const config = { main: "acmake.cjs", output: "blob", disableExperimentalSEAWarning: true, useCodeCache: true };
  writeFileSync(join(scratch, "acmake.cjs"), outputFiles[0].text);
  writeFileSync(join(scratch, "sea.json"), JSON.stringify(config));
  execFileSync(process.execPath, ["--experimental-sea-config", "sea.json"], { cwd: scratch, stdio: "pipe" });

  mkdirSync(dirname(output), { recursive: true });
  copyFileSync(process.execPath, output);
  chmodSync(output, 0o755);
  await inject(output, "NODE_SEA_BLOB", readFileSync(join(scratch, "blob")), { sentinelFuse: FUSE });
  console.log(`Built ${output}`);
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
