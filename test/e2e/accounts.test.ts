import { cpSync, readlinkSync, realpathSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import * as lab from "../lab/index.ts";

await lab.startDns();
const pebble = await lab.startPebble();
const QUIET = { status: 0, stdout: "", stderr: "" };
const failure = (pattern) => ({ status: 1, stderr: expect.stringMatching(pattern) });

async function issued() {
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim);
  expect(await site.acmake("--batch want a.test")).toMatchObject(QUIET);
  return { shim, site, url: shim.requests("newOrder")[0].header.kid };
}
const keys = (site) => site.list(`accounts/${site.list("accounts")[0]}`);

/** Renews, and sees that this took the same account, and that every certificate's link leads to a key. */
async function expectSameAccount({ shim, site, url }) {
  expect(await site.acmake("--batch reconcile --force a.test")).toMatchObject({ status: 0 });
  expect(shim.requests("finalize").at(-1).header.kid).toBe(url);
  for (const id of site.list("certs")) realpathSync(site.path(`certs/${id}/account/privkey`));
}

test("show and update, and the two commands that print what acmetool prints", async () => {
  const { site, url } = await issued();
  expect(await site.acmake("account update --email new@example.com")).toMatchObject({ status: 0 });
  const thumbprints = (await site.acmetool("account-thumbprint")).stdout;
  expect((await site.acmetool("account-url")).stdout).toBe(url);
  expect(await site.acmake("account-url", { uid: lab.NOBODY })).toMatchObject({ ...QUIET, stdout: url });

  rmSync(site.path(".acmake"), { recursive: true });
  const before = site.fingerprint(".");
  expect(await site.acmake("account-thumbprint")).toMatchObject({ ...QUIET, stdout: thumbprints });
  expect(await site.acmake("account-url")).toMatchObject({ ...QUIET, stdout: url });
  const { stdout } = await site.acmake("account show");
  for (const fact of ["valid", url, "new@example.com", thumbprints.split("\t")[0]]) expect(stdout).toContain(fact);
  expect(site.fingerprint(".")).toEqual(before);
});

test("wrong usage and a missing account are explained, and register nothing", async () => {
  const site = lab.createSite(pebble);
  for (const args of ["update", "update --email nobody", "rollover --provider letsencrpyt", "rollover --provider="]) {
    expect(await site.acmake(`account ${args}`)).toMatchObject({ status: 2 });
  }
  for (const args of ["account rollover", "account-url"]) {
    expect(await site.acmake(args)).toMatchObject(failure(/no account at https:\/\/localhost/));
  }
  expect(site.list("accounts")).toEqual([]);
});

test("a rollover whose reply is lost keeps the account, moves the links and gives the new thumbprint", async () => {
  const { shim, site, url } = await issued();
  const [old] = keys(site);
  shim.on("keyChange", lab.dropAfter, { times: 1 });
  const { status, stderr } = await site.acmake("account rollover");
  const [thumbprint] = (await site.acmake("account-thumbprint")).stdout.split("\t");
  expect([status, stderr]).toEqual([0, expect.stringMatching(`${thumbprint}\\n.*stateless`)]);
  expect(keys(site)).toEqual([expect.not.stringMatching(old)]);
  expect(readlinkSync(site.path("live/a.test/account"))).toContain(keys(site)[0]);
  expect(await site.acmetool("account-url")).toMatchObject({ ...QUIET, stdout: url });
});

test("a rollover killed at any request or rename never locks the user out", async () => {
  const account = await issued();
  const { shim, site } = account;
  for (const kill of [lab.killBefore, lab.killAfter]) {
    const rollover = site.start("account rollover");
    shim.on(
      "keyChange",
      kill(() => rollover),
      { times: 1 },
    );
    expect(await rollover.done).toMatchObject({ signal: "SIGKILL" });
    await expectSameAccount(account);
  }
  expect(keys(site)).toHaveLength(1);

  let kills = 0;
  for (; ; kills++) {
    // strace counts each thread's calls apart, so all of them have to be made by one.
    const calls = "rename,renameat,renameat2";
    const wrapper = `strace -f -o /dev/null -e trace=${calls} -e inject=${calls}:signal=KILL:when=${kills + 1}`;
    const spent = site.list("certs").filter((id) => id !== site.live("a.test").id);
    for (const id of spent) rmSync(site.path(`certs/${id}`), { recursive: true });
    const { status } = await site.acmake("account rollover", { wrapper, env: { UV_THREADPOOL_SIZE: "1" } });
    realpathSync(site.path("live/a.test/account/privkey"));
    await expectSameAccount(account);
    if (status === 0) break;
  }
  expect(kills).toBeGreaterThanOrEqual(6);
  expect(keys(site)).toHaveLength(1);
});

test("a CA that cannot change keys, or only says that it has, costs no key", async () => {
  const account = await issued();
  const { shim, site } = account;
  const before = keys(site);
  shim.on("keyChange", lab.problem(501, "notImplemented"), { times: 1 });
  expect(await site.acmake("account rollover")).toMatchObject(failure(/cannot change keys/));
  expect(keys(site)).toEqual(before);
  shim.on("keyChange", lab.answer(200, {}));
  expect(await site.acmake("account rollover")).toMatchObject(failure(/both keys are kept/));
  await expectSameAccount(account);
});

test("deactivation asks first, keeps the certificates, and the next order registers anew", async () => {
  const { shim, site, url } = await issued();
  expect(await site.acmake("--batch account deactivate")).toMatchObject(failure(/not confirmed/));
  expect(await site.acmake("--stdio account deactivate", { input: "\n" })).toMatchObject(failure(/not confirmed/));
  expect(shim.requests("account")).toEqual([]);

  shim.on("account", lab.dropAfter, { times: 1 });
  expect(await site.acmake("--stdio account deactivate", { input: "yes\n" })).toMatchObject({ status: 0 });
  expect(shim.requests("account")[0].payload).toEqual({ status: "deactivated" });
  expect([keys(site), site.list("live/a.test").includes("account")]).toEqual([[], false]);
  expect(await site.acmetool()).toMatchObject(QUIET);
  expect(await site.acmake("--batch reconcile --force a.test")).toMatchObject(QUIET);
  expect(shim.requests("finalize").at(-1).header.kid).not.toBe(url);
});

test("an account that was closed behind acmake's back gives way to a new one, with a warning", async () => {
  const { shim, site, url } = await issued();
  const copy = lab.createSite(shim);
  cpSync(site.path("accounts"), copy.path("accounts"), { recursive: true });
  expect(await copy.acmake("--stdio account deactivate", { input: "yes\n" })).toMatchObject({ status: 0 });
  const { status, stderr } = await site.acmake("--batch reconcile --force a.test");
  expect([status, stderr]).toEqual([0, expect.stringMatching(/was deactivated.*account-thumbprint/s)]);
  expect(shim.requests("finalize").at(-1).header.kid).not.toBe(url);
});
