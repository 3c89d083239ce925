// The main job under every supported Node.
import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { nsAddress, startBind } from "../lab/bind.ts";
import { createSite, run, servedCertificate, startNginx, startPebble, write } from "../lab/index.ts";
import { byFile, documentOf } from "../lab/json.ts";
import { LAB } from "../lab/paths.ts";
import { quickstart } from "../lab/quickstart.ts";
import { virtualHost } from "../lab/servers.ts";

// Undoes test/lab/shortcuts.ts: each Node reads all the roots, and runs with its own flags.
const ROOTS = "/usr/share/ca-certificates/mozilla";
const roots = readdirSync(ROOTS).map((file) => readFileSync(`${ROOTS}/${file}`, "utf8"));
write("/etc/ssl/certs/ca-certificates.crt", roots.join("\n"));
delete process.env.LAB_NODE_OPTIONS;

const bind = await startBind({ test: ["ns1"] });
await bind.update(...["http", "alpn", "served"].map((name) => `add ${name}.test 0 A 127.0.0.1`));
const pebble = await startPebble();

const SILENT = { status: 0, stdout: "", stderr: "" };

test.each([20, 22, 24, 26])("Node %i sets up, obtains by each type of challenge, renews and checks", async (major) => {
  const site = createSite();
  const PATH = `${LAB}/conda/node-${major}/bin:${LAB}/bin:/usr/sbin:/usr/bin`;
  const env = { PATH, ACME_STATE_DIR: site.state, ACME_HOOKS_DIR: site.hooks };
  // Started as people do, so that the command's first line finds Node on PATH.
  const acmake = (args: string | string[]) => run(args, { wrapper: "acmake", env });

  expect(await quickstart({ ...site, acmake }, pebble, { "choose-method": "listen" })).toMatchObject({ status: 0 });
  expect(await acmake("want http.test --batch")).toMatchObject(SILENT);

  const dns = { provider: "rfc2136", server: nsAddress(1), "key-file": bind.keyFile };
  site.target("alpn.test", ["alpn.test"], { challenge: { types: ["tls-alpn-01"] } });
  site.target("dns.test", ["*.dns.test"], { challenge: { dns }, key: { type: "rsa" } });
  await site.seed([["served.test"]], { notBefore: "-80d", notAfter: "10d", provider: pebble.directory });
  const old = site.live("served.test").serial;
  const copy = write(`${site.root}/copy.pem`, site.read("live/served.test/privkey"), 0o600);
  write(copy, site.read(copy) + site.read("live/served.test/fullchain"));
  const install = { path: copy, contents: "privkey fullchain" };
  site.write("desired/served.test", { satisfy: { names: ["served.test"] }, install });
  await startNginx(virtualHost("8443", "served.test", { fullchain: copy, privkey: copy }));
  const caller = `${site.root}/caller`;
  const reload = `{ /proc/$PPID/exe --version; cat /proc/$PPID/comm; } >${caller}; nginx -s reload 2>/dev/null`;
  const hook = site.recordingHook("record", `[ "$1" = live-updated ] || exit 42\n${reload}`);

  expect(await acmake("--batch")).toMatchObject(SILENT);
  expect(site.read(caller)).toMatch(new RegExp(`^v${major}\\.\\d+\\.\\d+\nacmake\n$`));
  expect(site.list("live")).toEqual(["*.dns.test", "alpn.test", "http.test", "served.test"]);
  expect(site.live("served.test").serial).not.toBe(old);
  expect((await servedCertificate(8443, "served.test")).serial).toBe(site.live("served.test").serial);

  const before = [site.fingerprint(), hook.calls()];
  expect(await acmake("--batch")).toMatchObject(SILENT);
  expect([site.fingerprint(), hook.calls()]).toEqual(before);

  const status = await acmake("status --check --json");
  expect(status).toMatchObject({ status: 0, stderr: "" });
  expect(JSON.stringify(byFile("served", documentOf("status", status))["served.test"])).toContain(":8443");
  const check = await acmake("check");
  expect(check).toMatchObject({ status: 0, stderr: "" });
  for (const said of ["http-01 works", "tls-alpn-01 works", "dns-01 works", ":8443 presents the live certificate"])
    expect(check.stdout).toContain(said);
});
