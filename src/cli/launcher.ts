#!/usr/bin/env node
// Becomes dist/acmake.cjs. It runs the chunks that scripts/pack.mjs packed, each when it is first required.
import { openSync, readSync } from "node:fs";
import { Script } from "node:vm";

type Span = [start: number, length: number];

// It stays open, so that a daemon still finds the chunks of its own release after an upgrade has replaced the file.
const pack = openSync(`${__dirname}/acmake.pack`, "r");

function read([start, length]: Span): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  if (readSync(pack, bytes, 0, length, start) < length) throw new Error("acmake.pack is cut off: install acmake again");
  return bytes;
}

const indexSpan: Span = JSON.parse(read([0, 32]).toString());
const index: Record<string, { source: Span; cache: Span }> = JSON.parse(read(indexSpan).toString());
const loaded = new Map<string, { exports: unknown }>();

function load(id: string): unknown {
  const packed = index[id];
  if (!packed) return require(id);
  let chunk = loaded.get(id);
  if (!chunk) {
    // V8 ignores a cache that another version of it wrote.
    const script = new Script(read(packed.source).toString(), { filename: id, cachedData: read(packed.cache) });
    chunk = { exports: {} };
    loaded.set(id, chunk);
    script.runInThisContext()(chunk.exports, load, chunk);
  }
  return chunk.exports;
}

load("./main.js");
