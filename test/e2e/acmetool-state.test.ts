// acmake and the real acmetool, taking turns on one state directory.
import { readlinkSync, renameSync, rmSync, statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import {
  createSite,
  NOBODY,
  run,
  scratch,
  startDns,
  startNginx,
  startPebble,
  startShim,
  withHeaders,
} from "../lab/index.ts";

await startDns();
const pebble = await startPebble();
// Without a Retry-After, acmetool waits ten seconds before each look at an order.
const ca = await startShim(pebble);
ca.on(["challenge", "authorization", "finalize", "order"], withHeaders({ "retry-after": "1" }), {
  when: ({ headers }) => !headers["user-agent"].includes("acmake"),
});
const ACCOUNTS = `accounts/localhost%3a${ca.port}%2fdir`;
const QUIET = { status: 0, stdout: "", stderr: "" };

const registered = () => pebble.log().match(/There are now \d+ accounts/g)?.length ?? 0;
const accountOf = (site, link) => readlinkSync(site.path(`live/${link}/account`));
const modeOf = (site, path) => (statSync(site.path(path)).mode & 0o777).toString(8);

async function expectNothingToDo(site, command, options) {
  const [orders, files] = [pebble.orders(), site.list("live").map((link) => site.live(link).id)];
  expect(await site[command](command === "acmake" ? "--batch" : "", options)).toMatchObject(QUIET);
  expect([pebble.orders(), site.list("live").map((link) => site.live(link).id)]).toEqual([orders, files]);
}

test("acmake carries on where acmetool stopped: each certificate keeps its account and its kind of key", async () => {
  const site = createSite();
  site.write("conf/target", { request: { provider: ca.directory } });
  site.write("desired/a.test", "");
  site.write("desired/old", { names: ["b.test"], provider: ca.directory, request: { key: { type: "ecdsa" } } });
  // On its first run acmetool makes an account for each target.
  expect(await site.acmetool("reconcile")).toMatchObject({ status: 0 });
  const accounts = site.list(ACCOUNTS);
  expect(accounts).toHaveLength(2);
  const links = ["a.test", "b.test"];
  const before = links.map((link) => ({ id: site.live(link).id, account: accountOf(site, link) }));
  const registrations = registered();
  expect(registrations).toBeGreaterThan(0);

  await expectNothingToDo(site, "acmake");
  const thumbprints = async (command) => (await site[command]("account-thumbprint")).stdout.split("\n").sort();
  expect(await thumbprints("acmake")).toEqual(await thumbprints("acmetool"));

  // Pebble keeps the real time, and of two certificates that expire in the same second acmetool links either.
  await sleep(1000);
  expect(await site.acmake("--batch", { faketime: "70d" })).toMatchObject({ status: 0 });
  for (const [at, link] of links.entries()) {
    expect(site.live(link).id).not.toBe(before[at].id);
    expect(accountOf(site, link)).toBe(before[at].account);
  }
  expect(site.read("live/a.test/privkey")).toContain("RSA PRIVATE KEY");
  expect(site.read("live/b.test/privkey")).toContain("EC PRIVATE KEY");
  expect([site.list(ACCOUNTS), registered()]).toEqual([accounts, registrations]);
  await expectNothingToDo(site, "acmetool");
});

test("acmetool carries on where acmake stopped, with acmake's account", async () => {
  const site = createSite();
  const flags = `--provider ${ca.directory} --email me@a.test --agree-terms --challenge http-01`;
  expect(await site.acmake(`want c.test bücher.test ${flags}`)).toMatchObject({ status: 0 });
  expect(await site.acmake("want c.test --label rsa --key-type rsa")).toMatchObject({ status: 0 });
  await expectNothingToDo(site, "acmetool");

  expect(await site.acmetool("want d.test")).toMatchObject({ status: 0 });
  expect(accountOf(site, "d.test")).toBe(accountOf(site, "c.test"));
  await expectNothingToDo(site, "acmake");
});

test("a directory from the time of ACME v1 renews at today's server, with its old account", async () => {
  // In the lab this name leads to loopback, where the shim stands in for it.
  const today = "https://acme-v02.api.letsencrypt.org/directory";
  const shim = await startShim(pebble, { port: 443 });
  const site = createSite({ directory: today });
  expect(await site.acmake("want first.test --batch")).toMatchObject(QUIET);
  const old = "acme-v01.api.letsencrypt.org%2fdirectory";
  renameSync(site.path("accounts/acme-v02.api.letsencrypt.org%2fdirectory"), site.path(`accounts/${old}`));
  for (const part of [".acmake", "certs", "desired", "live"]) rmSync(site.path(part), { recursive: true });
  const provider = "https://acme-v01.api.letsencrypt.org/directory";
  site.write("conf/target", { provider });
  const [good] = await site.seed(["good.test"], { provider });
  const [due] = await site.seed(["due.test"], { provider, notBefore: "-80d", notAfter: "10d" });
  const registrations = registered();

  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.live("good.test").id).toBe(good);
  expect(site.live("due.test").id).not.toBe(due);
  expect(shim.requests("finalize")).toHaveLength(2);
  expect(accountOf(site, "due.test")).toContain(old);
  expect([site.list("accounts"), registered()]).toEqual([[old], registrations]);
});

test("conf/webroot-path and conf/rsa-key-size still count", async () => {
  const root = scratch();
  await startNginx(`server { listen 80; root ${root}; }`);
  const site = createSite(ca, { key: { type: "rsa" } });
  site.write("conf/webroot-path", `${root}/.well-known/acme-challenge\n`);
  site.write("conf/rsa-key-size", "2304\n");
  site.write("desired/old", { names: ["e.test"] });

  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  const { stdout } = await run(`openssl x509 -noout -text -in ${site.path("live/e.test/cert")}`);
  expect(stdout).toContain("2304 bit");
});

test("conf/perm gives the same modes and owners as under acmetool", async () => {
  const site = createSite(ca);
  site.write("conf/perm", "keys 0640 0750 root www-data\ncerts/*/url 0600 0700\n");
  expect(await site.acmake("want f.test --batch")).toMatchObject(QUIET);
  const paths = ["keys", `keys/${site.live("f.test").keyId}`, "live/f.test/privkey", "live/f.test/url", ACCOUNTS];
  const access = () => paths.map((path) => `${modeOf(site, path)} ${statSync(site.path(path)).gid}`);
  const expected = ["750 33", "750 33", "640 33", "600 0", "700 0"];

  expect(access()).toEqual(expected);
  await expectNothingToDo(site, "acmetool");
  expect(access()).toEqual(expected);
});

test("an unprivileged user can run both, even after root has run acmake", async () => {
  await startNginx(
    "server { listen 80; location / { proxy_pass http://127.0.0.1:4402; proxy_set_header Host $host; } }",
  );
  const site = createSite(ca);
  await run(`chown -R ${NOBODY}:${NOBODY} ${site.state}`);
  const user = { uid: NOBODY };

  expect(await site.acmake("want g.test --batch", user)).toMatchObject(QUIET);
  expect(await site.acmake("want h.test --batch")).toMatchObject(QUIET);
  expect((await run(`find ${site.state} ! -type l ! -uid ${NOBODY}`)).stdout).toBe("");
  await expectNothingToDo(site, "acmetool", user);
  expect(await site.acmake("reconcile --force h.test --batch", user)).toMatchObject(QUIET);
});
