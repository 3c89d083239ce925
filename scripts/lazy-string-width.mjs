// yargs lays out its help on every run, and measures it with string-width. Merely loading that package takes a fifth of
// a run with nothing due, as it builds a grapheme segmenter and a pattern of every emoji. With this esbuild plugin it is
// loaded when the first text comes that is not printable ASCII.
import { relative } from "node:path";

const NAME = "lazy-string-width";

const STAND_IN = `export default function stringWidth(text, options) {
  if (typeof text === "string" && /^[ -~]*$/.test(text)) return text.length;
  return require("string-width").default(text, options);
}`;

export const lazyStringWidth = {
  name: NAME,
  setup(bundler) {
    // Each importer gets a stand-in of its own, and so keeps its version of the package.
    bundler.onResolve({ filter: /^string-width$/, namespace: "file" }, ({ resolveDir }) => ({
      namespace: NAME,
      path: encodeURIComponent(relative(".", resolveDir)),
    }));
    bundler.onLoad({ filter: /./, namespace: NAME }, ({ path }) => ({
      contents: STAND_IN,
      resolveDir: decodeURIComponent(path),
    }));
  },
};
