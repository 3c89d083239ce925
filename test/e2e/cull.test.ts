import { chmodSync, mkdirSync, rmSync, symlinkSync } from "node:fs";
import { createServer } from "node:tls";
import Ajv from "ajv";
import { expect, test } from "vitest";
import { CHECKOUT, createKey, createSite, keyPem, listen, NOBODY, stateId, write } from "../lab/index.ts";
import { filesIn, tlsOptions } from "../lab/servers.ts";

const CA = { directory: "https://localhost:1/dir" };
const EXPIRED = { notBefore: "-100d", notAfter: "-10d" };

function addKey(site) {
  const key = createKey();
  site.write(`keys/${stateId(key)}/privkey`, keyPem(key), 0o600);
  return stateId(key);
}

test("cull removes expired certificates and orphan keys, and keeps all that may be needed", async () => {
  const site = createSite(CA);
  const [expired, damaged] = await site.seed(["a.test", "b.test"], EXPIRED);
  const [expiredKey, damagedKey] = [site.live("a.test").keyId, site.live("b.test").keyId];
  await site.seed(["a.test", "b.test"], { notAfter: "20d" });
  await site.seed(["a.test", "b.test"]);
  await site.seed(["retired.test"], { ...EXPIRED, desired: false });
  for (const file of ["cert", "fullchain"]) site.write(`certs/${damaged}/${file}`, "");
  const [orphan, pinned, corrupt] = [addKey(site), addKey(site), addKey(site)];
  site.target("b.test", ["b.test"], { key: { id: pinned } });
  site.write(`keys/${corrupt}/privkey`, "half a key");
  site.write("keys/notes.txt", "mine");
  const imported = createKey();
  expect(await site.acmake(["import-key", write(`${site.root}/key.pem`, keyPem(imported))])).toMatchObject({
    status: 0,
  });
  const doomed = [`certs/${expired}`, ...[expiredKey, orphan].sort().map((id) => `keys/${id}`)];
  const contents = () => ["certs", "keys", "live"].flatMap((dir) => site.list(dir).map((name) => `${dir}/${name}`));

  const [untouched, before] = [site.fingerprint("."), contents()];
  const preview = await site.acmake("cull -n");
  expect(preview).toMatchObject({ status: 0, stdout: doomed.map((path) => `would remove ${path}\n`).join("") });
  expect(preview.stderr).toContain(`keys/${corrupt}/privkey: kept`);
  expect(site.fingerprint(".")).toEqual(untouched);

  chmodSync(site.path("keys"), 0o700);
  expect(await site.acmake("cull -n", { uid: NOBODY })).toMatchObject({
    status: 0,
    stdout: `would remove certs/${expired}\n`,
    stderr: expect.stringContaining("keys: closed to this user"),
  });

  const result = JSON.parse((await site.acmake("cull --json")).stdout);
  expect(result).toMatchObject({ simulated: false, removed: doomed });
  const validate = new Ajv().compile(JSON.parse(site.read(`${CHECKOUT}/schema/cull.schema.json`)));
  expect(validate(result), JSON.stringify(validate.errors)).toBe(true);
  expect(contents()).toEqual(before.filter((path) => !doomed.includes(path)));
  expect(site.list("keys")).toEqual(expect.arrayContaining([pinned, corrupt, damagedKey, stateId(imported)]));
});

test("--retired also removes an unwanted name's link, but not while a target is unreadable", async () => {
  const site = createSite(CA);
  await site.seed(["retired.test"], { ...EXPIRED, desired: false });
  const [kept] = await site.seed(["a.test"]);
  mkdirSync(site.path("haproxy"));
  symlinkSync("../live/retired.test/haproxy", site.path("haproxy/retired.test"));
  const orphan = addKey(site);

  site.write("desired/broken", "satisfy: [");
  expect(await site.acmake("cull --retired")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("desired/broken"),
  });
  expect(await site.acmake("cull")).toMatchObject({ status: 0, stdout: "" });
  expect(site.list("keys")).toContain(orphan);

  rmSync(site.path("desired/broken"));
  expect((await site.acmake("cull --retired")).stdout).toContain("removed live/retired.test\n");
  expect(["live", "certs", "keys", "haproxy"].map(site.list)).toEqual([
    ["a.test"],
    [kept],
    [site.live("a.test").keyId],
    [],
  ]);
});

test("a clock that is a year fast culls nothing", async () => {
  const site = createSite(CA);
  await site.seed(["a.test"], { notAfter: "20d" });
  await site.seed(["a.test"]);
  const result = await site.acmake("cull", { faketime: "1y" });
  expect(result).toMatchObject({ status: 0, stdout: "", stderr: expect.stringContaining("check the clock") });
  expect(site.list("certs")).toHaveLength(2);
});

test("a retired link stays while a server is known to read it", async () => {
  const site = createSite(CA);
  await site.seed([["a.test", "www.a.test"], "gone.test"], { desired: false, notAfter: "20d" });
  const server = await listen(createServer(tlsOptions(filesIn(site, "live/a.test"))), 443);
  await site.seed(["www.a.test"]);
  await site.acmake("reconcile");
  const { stdout, stderr } = await site.acmake("cull --retired");
  expect([stdout, stderr]).toEqual([
    "removed live/gone.test\n",
    expect.stringMatching(/live\/a.test: kept, as .*:443/),
  ]);

  await server.stop();
  await site.acmake("reconcile");
  expect((await site.acmake("cull --retired")).stdout).toBe("removed live/a.test\n");
});
