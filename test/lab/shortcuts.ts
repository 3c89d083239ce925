// The suite makes very many runs that go online, so it spares them work that changes no result.
// test/package and the benchmark do without these.
import { readFileSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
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

// Compiling JavaScript to machine code, and growing the heap in small steps: a run is over before either pays. V8 takes
// a code cache only under the flags that it was made with, so they are set back while a chunk or a module of Node's loads.
const SHORT_LIVED = `
if (globalThis.WebAssembly && /acmake(\\.cjs)?$/.test(process.argv[1])) {
  const [Module, vm, { setFlagsFromString }] = ["module", "vm", "v8"].map(require);
  const withUsualFlags = (load) => {
    setFlagsFromString("--turbofan --sparkplug --parallel-scavenge --semi-space-growth-factor=2");
    try {
      return load();
    } finally {
      setFlagsFromString("--no-turbofan --no-sparkplug --no-parallel-scavenge --semi-space-growth-factor=16");
    }
  };
  const load = Module._load;
  Module._load = (id, ...rest) => (Module.isBuiltin(id) ? withUsualFlags(() => load(id, ...rest)) : load(id, ...rest));
  vm.Script = new Proxy(vm.Script, { construct: (...args) => withUsualFlags(() => Reflect.construct(...args)) });
}`;

// Loading Node's own copy of undici, which the bundled one does by looking at this global.
const ONE_UNDICI = "delete globalThis.Headers;";

// Parsing the roots that are built into Node, which it does even for a connection that is given others.
// With this flag Node itself heeds SSL_CERT_FILE, so a test of what acmake trusts removes NODE_OPTIONS.
const NO_BUILT_IN_ROOTS = "--use-openssl-ca";

const preload = write(`${LAB}/shortcuts.cjs`, UNOPTIMIZED + SHORT_LIVED + ONE_UNDICI);
process.env.LAB_NODE_OPTIONS = `${NO_BUILT_IN_ROOTS} --require ${preload}`;

// The lab makes its own requests with undici too.
createRequire(import.meta.url)(write(`${LAB}/unoptimized.cjs`, UNOPTIMIZED));
