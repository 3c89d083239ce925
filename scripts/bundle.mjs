// The esbuild settings that the command, the library and the single executable share.
import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { build } from "esbuild";
import { lazyStringWidth } from "./lazy-string-width.mjs";

process.chdir(resolve(import.meta.dirname, ".."));

/** quickstart installs these files, and has them with it even in the single executable. */
const shippedAsText = {
  name: "shipped-as-text",
  setup(bundler) {
    const directories = ["hooks", "packaging/systemd"].map((directory) => resolve(directory));
    bundler.onLoad({ filter: /\/(hooks|systemd)\/[^/]+$/ }, ({ path }) =>
      directories.includes(dirname(path)) ? { contents: readFileSync(path), loader: "text" } : undefined,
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
  legalComments: "none",
  logLevel: "warning",
  metafile: true,
  write: false,
  define: { ACMAKE_BUILD: JSON.stringify(sourceHash()) },
};

/**
 * yargs reads its translations and a package.json from around `import.meta.url`, and from the working directory if
 * that URL has no node_modules in it. A bundle has neither file, so it gets a place where there is nothing to read.
 */
const NO_FILES = "file:///acmake-bundle/node_modules/yargs/lib/platform-shims/esm.mjs";

export function bundleCommand(options) {
  const define = { ...COMMON.define, "import.meta.url": JSON.stringify(NO_FILES) };
  return bundle({ entryPoints: ["src/cli/main.ts"], define, ...options });
}

export function bundle(options) {
  return build({ ...COMMON, ...options, plugins: [shippedAsText, lazyStringWidth] });
}

/** The package.json of each package that went into a bundle, with its directory. */
export function bundledPackages({ metafile }) {
  const inputs = Object.keys(metafile.inputs);
  const directories = new Set(inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []));
  return [...directories].map((directory) => ({
    ...JSON.parse(readFileSync(join(directory, "package.json"), "utf8")),
    directory,
  }));
}
