// The form of dist/acmake.pack, which src/cli/launcher.ts reads. It holds each chunk's source and V8's code cache for
// it, then an index in JSON. Its first 32 bytes say where that index is.
//
// The pack and the split at import() each save about 100 ms, on every run and on every Tab in a shell. This is what
// each other form adds to the processor time of `reconcile --batch` with one target and nothing due: user plus system,
// the median of 40 runs taken in turn on two busy cores, under Node 20.20.
//
//   without the code cache, as under another version of Node    42 ms
//   packed, but with everything loaded at the start             95 ms
//   one plain bundle, with the same import()s                   98 ms
import { basename } from "node:path";
import { setFlagsFromString } from "node:v8";
import { Script } from "node:vm";
import { transform } from "esbuild";

const HEADER_LENGTH = 32;

/** `chunks` are esbuild's output files. */
export async function pack(chunks) {
  const parts = [];
  let end = HEADER_LENGTH;
  const append = (bytes) => {
    parts.push(bytes);
    end += bytes.length;
    return [end - bytes.length, bytes.length];
  };
  const index = {};
  for (const { id, source } of await Promise.all(chunks.map(toScript))) {
    index[id] = { source: append(Buffer.from(source)), cache: append(codeCache(source, id)) };
  }
  const header = JSON.stringify(append(Buffer.from(JSON.stringify(index))));
  return Buffer.concat([Buffer.from(header.padEnd(HEADER_LENGTH)), ...parts]);
}

/** esbuild splits only ES modules, and node:vm caches only scripts. */
async function toScript({ path, text }) {
  const { code } = await transform(text, { format: "cjs", supported: { "dynamic-import": false } });
  return { id: `./${basename(path)}`, source: `(function (exports, require, module) {"use strict";\n${code}})` };
}

/** V8 caches only what it has compiled, and accepts a cache only under the flags that it was written with. */
function codeCache(source, filename) {
  setFlagsFromString("--no-lazy");
  const script = new Script(source, { filename });
  setFlagsFromString("--lazy");
  return script.createCachedData();
}
