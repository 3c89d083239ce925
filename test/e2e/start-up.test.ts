import { cpSync, readFileSync, rmSync, truncateSync } from "node:fs";
import { createServer } from "node:net";
import { dirname } from "node:path";
import { expect, test } from "vitest";
import { ACMAKE, createSite, listen, NOBODY, NODE, run, start, startDns, startPebble, write } from "../lab/index.ts";

await startDns();
const pebble = await startPebble();

/** Runs the command, and tells what it compiled, which of Node's modules it loaded, and whether V8 took the caches. */
async function spyOn(site, args) {
  const spy = write(
    `${site.root}/spy.cjs`,
    `const vm = require("vm");
    const seen = { source: "", rejected: [], builtins: process.moduleLoadList };
    vm.Script = class extends vm.Script {
      constructor(source, options) {
        super(source, options);
        seen.source += source;
        seen.rejected.push(this.cachedDataRejected);
      }
    };
    process.on("exit", () => require("fs").writeFileSync("${site.root}/seen", JSON.stringify(seen)));`,
  );
  expect(await site.acmake(args, { env: { NODE_OPTIONS: `-r ${spy}` } })).toMatchObject({ status: 0, stderr: "" });
  const { source, rejected, builtins } = JSON.parse(site.read(`${site.root}/seen`));
  const signs = { yaml: "YAMLParseError", undici: "UndiciError", jose: "JOSEError", x509: "Pkcs10CertificateRequest" };
  const libraries = Object.keys(signs).filter((name) => source.includes(signs[name]));
  return { libraries, tls: builtins.includes("NativeModule tls"), rejected: [...new Set(rejected)] };
}

function copyOfCommand(site) {
  cpSync(dirname(ACMAKE), `${site.root}/dist`, { recursive: true });
  return { command: `${site.root}/dist/acmake.cjs`, pack: `${site.root}/dist/acmake.pack` };
}

test("a run with nothing due loads no parser and no network code, and V8 takes the code cache", async () => {
  const site = createSite(pebble);
  site.target("a.test");
  site.write("conf/alerts", { mail: "root", webhook: { url: "http://localhost:1/" } }, 0o600);
  // ACMAKE_NODE may name another Node than the one that built it.
  const rejected = [(await run([NODE, "--version"])).stdout.trim() !== process.version];
  expect(await spyOn(site, "--batch")).toMatchObject({ libraries: ["yaml", "undici", "jose", "x509"], tls: true });
  await site.acmake("--batch");
  expect(await spyOn(site, "--batch")).toEqual({ libraries: [], tls: false, rejected });
});

test("TLS is loaded for a look at servers only when one is due and something listens", async () => {
  const site = createSite({ directory: "https://localhost:1/dir" });
  await site.seed(["a.test"]);
  await site.acmake("--batch");
  expect(await spyOn(site, "--batch")).toMatchObject({ tls: false });
  await listen(
    createServer((socket) => socket.destroy()),
    8443,
  );
  expect(await spyOn(site, "--batch")).toMatchObject({ libraries: [], tls: true });
  expect(await spyOn(site, "--batch")).toMatchObject({ tls: false });
});

test("a run with nothing due reads each copy once", async () => {
  const site = createSite(pebble);
  await site.seed(["a.test"]);
  const [path, trace] = [`${site.root}/copy.pem`, `${site.root}/trace`];
  site.write("desired/a.test", { install: [{ path, contents: ["cert"] }] });
  await site.acmake("--batch");
  await site.acmake("--batch", { wrapper: ["strace", "-e", "trace=openat", "-P", path, "-o", trace] });
  expect(site.read(trace).match(/^openat/gm)).toHaveLength(1);
});

test("a daemon goes on ordering after an upgrade has removed its files", async () => {
  const site = createSite(pebble);
  const { command } = copyOfCommand(site);
  const daemon = start([NODE, command, "daemon", "--state", site.state, "--hooks", site.hooks]);
  await daemon.until(() => site.read(".acmake/runs.json"));
  rmSync(dirname(command), { recursive: true });
  site.target("upgraded.test");
  await daemon.until(() => site.live("upgraded.test"));
  expect(await daemon.kill("SIGTERM")).toMatchObject({ status: 0 });
});

test("any user can run it, an installation that was cut off says so, and the libraries' licences ship", async () => {
  const { command, pack } = copyOfCommand(createSite());
  expect(await run([NODE, command, "--version"], { uid: NOBODY })).toMatchObject({ status: 0, stderr: "" });
  truncateSync(pack, 100_000);
  expect(await run([NODE, command])).toMatchObject({ status: 1, stderr: expect.stringContaining("install acmake") });
  const notices = readFileSync(`${dirname(command)}/THIRD-PARTY-NOTICES.txt`, "utf8");
  expect(notices).toMatch(/^undici .*^valibot .*^yaml /ms);
});
