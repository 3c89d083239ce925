// The esbuild settings that the command, the library and the single executable share.
import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { build } from "esbuild";

process.chdir(resolve(import.meta.dirname, ".."));

const hooksAsText = {
  name: "hooks-as-text",
  setup(bundler) {
    bundler.onLoad({ filter: /\/hooks\/[^/]+$/ }, ({ path }) =>
      path.startsWith(`${resolve("hooks")}/`) ? { contents: readFileSync(path), loader: "text" } : undefined,
    );
  },
};

function sourceHash() {
  const sources = readdirSync("src", { recursive: true }).filter((path) => path.endsWith(".ts"));
  const hash = createHash("sha256");
  for (const path of ["package.json", ...sources.sort().map((path) => join("src", path))]) {
    hash.update(`${path}\0`).update(readFileSync(path));
  }
  return hash.digest("hex").slice(0, 16);
}

const COMMON = {
  absWorkingDir: process.cwd(),
  bundle: true,
  platform: "node",
  target: "node20.19",
  format: "cjs",
  // A script compiled through node:vm cannot call import().
  supported: { "dynamic-import": false },
  legalComments: "none",
  logLevel: "warning",
  metafile: true,
  write: false,
  define: { ACMAKE_BUILD: JSON.stringify(sourceHash()) },
};

export function bundle({ plugins = [], ...options }) {
  return build({ ...COMMON, ...options, plugins: [...plugins, hooksAsText] });
}
