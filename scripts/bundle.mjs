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

const undiciCore = {
  name: "undici-core",
  setup(bundler) {
    bundler.onResolve({ filter: /^undici$/ }, () => ({ path: resolve("scripts/undici-core.cjs") }));
  },
};

/** Runs `code` just before the library file that `filter` matches. */
function before(filter, code) {
  const load = ({ path }) => ({ contents: `${code};${readFileSync(path, "utf8")}` });
  return { name: code, setup: (bundler) => bundler.onLoad({ filter }, load) };
}

/** src/pki/x509.ts imports them in this order, but esbuild does not keep to it when it splits chunks. */
const reflectionFirst = before(/\/tsyringe\/dist\/cjs\/index\.js$/, 'require("@abraham/reflection")');

/**
 * Optimizing undici's HTTP parser would take V8 30 MB and a quarter of an order's processor time, for a few replies.
 * The flag is set late because code caches are refused after it, and never in the library, whose process is not ours.
 */
export const plainWasm = before(/\/llhttp_simd-wasm\.js$/, 'require("node:v8").setFlagsFromString("--liftoff-only")');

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

export function bundle({ plugins = [], ...options }) {
  return build({ ...COMMON, ...options, plugins: [hooksAsText, undiciCore, reflectionFirst, ...plugins] });
}
