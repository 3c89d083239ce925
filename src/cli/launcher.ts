#!/usr/bin/env node
// Becomes dist/acmake.cjs. It runs the chunks that scripts/build.mjs writes, each when it is first required.
import { readFileSync } from "node:fs";
import { Script } from "node:vm";

const PREFIX = "chunk:";
const chunks = new Map<string, { exports: unknown }>();

/** A cache file starts with a copy of its source, because V8 itself would compare only the lengths. */
function readCache(path: string, source: Buffer): Buffer | undefined {
  try {
    const cache = readFileSync(path);
    return source.equals(cache.subarray(0, source.length)) ? cache.subarray(source.length) : undefined;
  } catch {
    return undefined;
  }
}

function load(id: string): unknown {
  if (!id.startsWith(PREFIX)) return require(id);
  let chunk = chunks.get(id);
  if (!chunk) {
    const base = `${__dirname}/chunks/${id.slice(PREFIX.length)}`;
    const source = readFileSync(`${base}.js`);
    // V8 ignores a cache that another version of it wrote.
    const cachedData = readCache(`${base}.cache`, source);
    const script = new Script(source.toString(), { filename: `${base}.js`, cachedData });
    chunk = { exports: {} };
    chunks.set(id, chunk);
    script.runInThisContext()(chunk.exports, load, chunk, __filename, __dirname);
  }
  return chunk.exports;
}

load(`${PREFIX}main`);
