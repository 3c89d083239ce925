// Builds dist/. The command is a small launcher, acmake's own code in one chunk, and a chunk for each package, so
// that a run parses only those it uses. src/cli/launcher.ts loads the chunks, each with V8's code cache.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { isBuiltin } from "node:module";
import { join } from "node:path";
import { setFlagsFromString } from "node:v8";
import { Script } from "node:vm";
import { bundle } from "./bundle.mjs";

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

const launcher = await bundle({ entryPoints: ["src/cli/launcher.ts"] });
const main = await bundle({ entryPoints: ["src/cli/main.ts"], plugins: [librariesApart] });
const packages = await Promise.all(
  [...libraries].map(async ([chunk, path]) => {
    const stdin = { contents: `module.exports = require(${JSON.stringify(path)})`, resolveDir: "." };
    return [chunk, await bundle({ stdin, minifyWhitespace: true, minifySyntax: true })];
  }),
);
const library = await bundle({
  entryPoints: ["src/library/index.ts"],
  format: "esm",
  banner: { js: 'const require = process.getBuiltinModule("node:module").createRequire(import.meta.url);' },
});

rmSync("dist", { recursive: true, force: true });
mkdirSync("dist/chunks", { recursive: true });
writeFileSync("dist/acmake.cjs", launcher.outputFiles[0].text, { mode: 0o755 });
for (const [chunk, result] of [["main", main], ...packages]) writeChunk(chunk, result);
writeFileSync("dist/index.js", library.outputFiles[0].text);
copyFileSync("src/library/public.d.ts", "dist/index.d.ts");
writeFileSync("dist/THIRD-PARTY-NOTICES.txt", licenceNotices([main, ...packages.map(([, result]) => result)]));
writeFileSync("dist/acmake.1", execFileSync(process.execPath, ["dist/acmake.cjs", "help", "--help-man"]));
