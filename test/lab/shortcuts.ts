// The suite makes very many runs that go online, so it spares them two pieces of work that change no result.
// test/package and the benchmark do without these.
import { readFileSync, writeFileSync } from "node:fs";
import { write } from "./files.ts";
import { LAB } from "./paths.ts";
import "./scope.ts";

// Reading the system's roots: this machine's copy of the bundle keeps three.
const BUNDLE = "/etc/ssl/certs/ca-certificates.crt";
const roots = readFileSync(BUNDLE, "utf8").split(/(?=-----BEGIN )/);
writeFileSync(BUNDLE, roots.slice(0, 3).join(""));

// Optimizing undici's HTTP parser, which is WebAssembly. The flags are set back, or V8 would refuse the code cache.
const UNOPTIMIZED = `
if (globalThis.WebAssembly) WebAssembly.Module = new Proxy(WebAssembly.Module, {
  construct(Module, args) {
    const set = (prefix) => {
      for (const flag of ["dynamic-tiering", "tier-up", "lazy-compilation"]) require("node:v8").setFlagsFromString(prefix + flag);
    };
    set("--no-wasm-");
    const module = new Module(...args);
    set("--wasm-");
    return module;
  },
});`;
process.env.LAB_NODE_OPTIONS = `--require ${write(`${LAB}/unoptimized.cjs`, UNOPTIMIZED)}`;
