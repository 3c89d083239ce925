// Builds dist/: a small launcher, acmake's own code in one chunk, and a chunk for each library, so that a run
// parses only the libraries it uses. src/cli/launcher.ts loads the chunks, each with V8's code cache.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { isBuiltin } from "node:module";
import { join, resolve } from "node:path";
import { setFlagsFromString } from "node:v8";
import { Script } from "node:vm";
import { build } from "esbuild";

process.chdir(resolve(import.meta.dirname, ".."));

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
};

/** Libraries by chunk name, filled while the main chunk is bundled. */
const libraries = new Map();

const librariesApart = {
  name: "libraries-apart",
  setup(bundler) {
    bundler.onResolve({ filter: /^[^./]/ }, ({ path }) => {
      // Every run checks .acmake/ with valibot, and the little of it that is used is cheaper than a chunk.
      if (isBuiltin(path) || path === "valibot") return undefined;
      const chunk = path.replace("@", "").replaceAll("/", "-");
      libraries.set(chunk, path);
      return { path: `chunk:${chunk}`, external: true };
    });
  },
};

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

/** Writes a chunk as one function expression, and beside it the cache in the form that the launcher expects. */
function writeChunk(name, { outputFiles }) {
  const source = `(function (exports, require, module, __filename, __dirname) {${outputFiles[0].text}})`;
  // V8 caches only what it has compiled, and accepts a cache only under the flags that it was written with.
  setFlagsFromString("--no-lazy");
  const script = new Script(source, { filename: `dist/chunks/${name}.js` });
  setFlagsFromString("--lazy");
  writeFileSync(`dist/chunks/${name}.js`, source);
  writeFileSync(`dist/chunks/${name}.cache`, Buffer.concat([Buffer.from(source), script.createCachedData()]));
}

function licenceNotices(bundles) {
  const inputs = bundles.flatMap(({ metafile }) => Object.keys(metafile.inputs));
  const packages = new Set(inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []));
  const notices = [...packages].map((directory) => {
    const { name, version, license } = JSON.parse(readFileSync(join(directory, "package.json"), "utf8"));
    const files = readdirSync(directory).filter((file) => /^(licen[cs]e|copying|notice)/i.test(file));
    const texts = files.map((file) => readFileSync(join(directory, file), "utf8").trim());
    return [`${name} ${version} (${license})`, ...texts].join("\n\n");
  });
  return `${["acmake includes these libraries.", ...notices.sort()].join(`\n\n${"-".repeat(80)}\n\n`)}\n`;
}

const launcher = await build({ ...COMMON, entryPoints: ["src/cli/launcher.ts"] });
const main = await build({
  ...COMMON,
  entryPoints: ["src/cli/main.ts"],
  define: { ACMAKE_BUILD: JSON.stringify(sourceHash()) },
  plugins: [librariesApart, hooksAsText],
});
const bundled = await Promise.all(
  [...libraries].map(async ([chunk, path]) => {
    const stdin = { contents: `module.exports = require(${JSON.stringify(path)})`, resolveDir: "." };
    return [chunk, await build({ ...COMMON, stdin, minifyWhitespace: true, minifySyntax: true })];
  }),
);

rmSync("dist", { recursive: true, force: true });
mkdirSync("dist/chunks", { recursive: true });
writeFileSync("dist/acmake.cjs", launcher.outputFiles[0].text, { mode: 0o755 });
for (const [chunk, bundle] of [["main", main], ...bundled]) writeChunk(chunk, bundle);
writeFileSync("dist/THIRD-PARTY-NOTICES.txt", licenceNotices([main, ...bundled.map(([, bundle]) => bundle)]));
writeFileSync("dist/acmake.1", execFileSync(process.execPath, ["dist/acmake.cjs", "help", "--help-man"]));
