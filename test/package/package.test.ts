import { readFileSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import { beforeAll, expect, inject, test } from "vitest";
import { CHECKOUT, createSite, NODE, PEBBLE_TERMS, run, startDns, startPebble, waitFor, write } from "../lab/index.ts";

const installed = inject("installed");
await startDns();
const pebble = await startPebble();

beforeAll(async () => {
  expect(await waitFor(() => readFileSync(`${installed}/outcome`, "utf8"), "8m")).toBe("installed");
}, 500_000);

const environment = (site) => ({ ACME_STATE_DIR: site.state, ACME_HOOKS_DIR: site.hooks });
const want = (command) => `${command} want a.test --batch --agree-terms --provider ${pebble.directory}`;

test.each(["from-tarball", "from-git"])("installed %s, the command obtains a certificate", async (way) => {
  const site = createSite();
  expect(await run(want(`${installed}/${way}/bin/acmake`), { env: environment(site) })).toMatchObject({ status: 0 });
  expect(site.live("a.test").names).toEqual(["a.test"]);
});

test("man finds the page after npm's global install, or after quickstart where npm links none", async () => {
  const prefix = `${installed}/from-tarball`;
  const site = createSite(pebble);
  const env = { ...environment(site), PATH: `${prefix}/bin:${dirname(NODE)}:/usr/bin` };
  const found = { status: 0, stdout: expect.stringContaining("make for TLS certificates") };
  const [npm] = (await run(["sh", "-c", "npm --version"], { env: process.env })).stdout.split(".");
  expect((await run("man acmake", { env })).status).toBe(Number(npm) < 12 ? 0 : 16);

  rmSync(`${prefix}/share`, { recursive: true, force: true });
  site.write("conf/responses", { "acmetool-quickstart-install-cronjob": false });
  expect((await run("acmake quickstart --batch", { env })).stdout).toContain("Linked the manual page");
  expect(await run("man acmake", { env })).toMatchObject(found);
  expect((await run("acmake quickstart --batch", { env })).stdout).not.toContain("manual page");
});

test("the single executable sets itself up and obtains a certificate, with no Node on the host", async () => {
  const site = createSite();
  const executable = `${installed}/executable/acmake`;
  const hideNode = `for node in $(which -a node); do mount --bind /dev/null $node; done; ! command -v node && exec "$@"`;
  const options = { env: environment(site), wrapper: ["unshare", "--mount", "sh", "-c", hideNode, "-"] };
  site.write("conf/responses", {
    [`acme-agreement:${PEBBLE_TERMS}`]: true,
    "acme-enter-email": "",
    "acmetool-quickstart-choose-server": pebble.directory,
    "acmetool-quickstart-choose-method": "listen",
    "acmetool-quickstart-install-cronjob": true,
  });

  expect(await run(`${executable} quickstart --batch`, options)).toMatchObject({ status: 0 });
  expect(site.read(`${site.hooks}/reload`)).toBe(readFileSync(`${CHECKOUT}/hooks/reload`, "utf8"));
  expect(site.read("/etc/cron.d/acmake")).toContain(`root ${executable} `);
  expect(await run(want(executable), options)).toMatchObject({ status: 0, stderr: "" });
  expect(site.live("a.test").names).toEqual(["a.test"]);
});

const examples = [...readFileSync(`${CHECKOUT}/docs/library.md`, "utf8").matchAll(/```js\n(.*?)```/gs)];
const program = (name, source) => write(`${installed}/program/${name}`, source);

test("the library's documented examples run, and it prints nothing of its own", async () => {
  const site = createSite(pebble);
  site.target("a.test");
  expect(await run([NODE, program("first.mjs", examples[0][1]), site.state])).toMatchObject({
    status: 0,
    stdout: "desired/a.test: no certificate yet; will: order\nissued for a.test\nchanged: a.test\n",
    stderr: "",
  });
  expect(site.live("a.test").names).toEqual(["a.test"]);

  const second = await run([NODE, program("second.mjs", examples[1][1]), pebble.directory]);
  expect(second).toMatchObject({ status: 0, stdout: expect.stringMatching(/^serve [\w-]+\.[\w-]{43}\n$/), stderr: "" });
});

test("aborting the library cleans up and rejects with the reason, and a later call succeeds", async () => {
  const site = createSite(pebble);
  site.target("abort.test", ["abort.test"], { challenge: { "webroot-paths": [`${site.root}/web`] } });
  const source = `import { readdirSync } from "node:fs";
    import * as acmake from "acmake";
    const [stateDir, web] = process.argv.slice(2);
    const stop = new AbortController();
    const onEvent = ({ step = "" }) => step.includes("validate") && stop.abort("enough");
    const reason = await acmake.reconcile({ stateDir, signal: stop.signal, onEvent }).catch((error) => error);
    const left = readdirSync(web);
    const { changed } = await acmake.reconcile({ stateDir, onEvent() { throw new Error("ignored"); } });
    const mistakes = [
      acmake.plan({ stateDir, targets: ["unknown.test"] }),
      acmake.plan({ stateDir, force: true }),
      acmake.plan({ stateDir: "" }),
      acmake.reconcile({ stateDir, jobs: 0 }),
    ];
    const refusals = await Promise.all(mistakes.map((call) => call.catch(({ name, code }) => name + " " + code)));
    console.log(JSON.stringify({ exports: Object.keys(acmake), reason, left, changed, refusals }));`;
  const result = await run([NODE, program("abort.mjs", source), site.state, `${site.root}/web`]);
  expect(JSON.parse(result.stdout)).toEqual({
    exports: ["AcmeClient", "plan", "reconcile"],
    reason: "enough",
    left: [],
    changed: ["abort.test"],
    refusals: ["bad-input", "usage", "usage", "usage"].map((code) => `AcmakeError ${code}`),
  });
});

test("the library's types accept its example, and catch a mistake", async () => {
  program("good.mts", examples[0][1]);
  program("bad.mts", 'import { plan } from "acmake";\nawait plan({ stateDir: 7 });\n');
  const flags = `--strict --noEmit --module nodenext --types node --typeRoots ${CHECKOUT}/node_modules/@types`;
  const { stdout } = await run(`${CHECKOUT}/node_modules/.bin/tsc ${flags} good.mts bad.mts`, {
    cwd: `${installed}/program`,
  });
  expect(stdout.trim().split("\n")).toEqual([expect.stringMatching(/^bad\.mts\(2,14\): error TS2322/)]);
});

test("npm sees the bundled libraries, at their versions, in an installed package", () => {
  const { dependencies } = JSON.parse(readFileSync(`${CHECKOUT}/package.json`, "utf8"));
  const lock = JSON.parse(readFileSync(`${installed}/program/package-lock.json`, "utf8"));
  for (const name of ["jose", "@peculiar/x509", "undici", "yaml", "yargs"]) {
    expect(lock.packages[`node_modules/${name}`].version, name).toBe(dependencies[name]);
  }
});
