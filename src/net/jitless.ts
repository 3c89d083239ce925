// Under `node --jitless` there is no WebAssembly, in which undici's parser for HTTP/1 is written.

export const IS_JITLESS = !("WebAssembly" in globalThis);

// undici looks at this global as it loads. That would load Node's own fetch, which cannot work either, and under Node 20
// says so by ending the process.
if (IS_JITLESS) Reflect.deleteProperty(globalThis, "Headers");
