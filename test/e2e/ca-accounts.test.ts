// What a run asks of a CA that works, and what it does when the CA has lost or changed the account.
import { expect, test } from "vitest";
import {
  type Action,
  before,
  createSite,
  problem,
  setMeta,
  startDns,
  startPebble,
  startShim,
  waitFor,
} from "../lab/index.ts";
import { type Fault, hurried, sideBySide } from "../lab/many-cas.ts";

await startDns();
const pebble = await startPebble({ strict: true, env: { PEBBLE_WFE_NONCEREJECT: "0", PEBBLE_AUTHZREUSE: "100" } });

test("targets that start together share one account and its nonces, and send only what a strict CA takes", async () => {
  const shim = await startShim(pebble);
  const site = createSite(shim);
  for (let n = 0; n < 20; n++) site.target(`many${n}.test`);
  site.target(
    "wide",
    Array.from({ length: 25 }, (_, n) => `wide${n}.test`),
  );

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(site.list("live")).toHaveLength(45);
  expect(shim.requests("directory")).toHaveLength(1);
  expect(shim.requests("newAccount")).toHaveLength(1);
  // A nonce is fetched only when more requests are in flight than ever before.
  expect(shim.requests("newNonce").length).toBeLessThanOrEqual(45 + 16);
  expect(shim.log.length).toBeGreaterThan(170);
  const payloads = (...kinds: string[]) =>
    new Set(shim.log.filter(({ kind }) => kinds.includes(kind)).map(({ payload }) => JSON.stringify(payload)));
  expect(payloads("challenge")).toEqual(new Set(["{}"]));
  expect(payloads("order", "authorization", "certificate")).toEqual(new Set(['""']));

  // The account's URL is on file, and the CA still has the authorization.
  shim.log.length = 0;
  expect(await site.acmake("reconcile --force many0.test")).toMatchObject({ status: 0 });
  const kinds = [...new Set(shim.log.map(({ kind }) => kind))];
  expect(kinds).toEqual(["directory", "newNonce", "newOrder", "finalize", "order", "certificate"]);
  expect(shim.requests("newNonce")).toHaveLength(1);
});

test("--jobs is how many orders are open at a time", async () => {
  const shim = await startShim(pebble);
  const site = createSite(shim);
  for (let n = 0; n < 7; n++) site.target(`job${n}.test`);
  let most = 0;
  const count = before(async () => {
    most = Math.max(most, shim.requests("newOrder").length - shim.requests("certificate").length);
    await waitFor(() => shim.requests("newOrder").length >= 3);
  });
  shim.on("newOrder", count);

  expect(await site.acmake("--batch --jobs 3")).toMatchObject({ status: 0 });
  expect(most).toBe(3);
});

test("keys are RSA of 2048 to 4096 bits, or ECDSA on P-256 or P-384", async () => {
  const site = createSite(pebble);
  const keys = {
    "default.test": [{}, { namedCurve: "prime256v1" }],
    "p384.test": [{ type: "ecdsa", "ecdsa-curve": "nistp384" }, { namedCurve: "secp384r1" }],
    "rsa2048.test": [{ type: "rsa" }, { modulusLength: 2048 }],
    "rsa3072.test": [{ type: "rsa", "rsa-size": 3072 }, { modulusLength: 3072 }],
    "rsa4096.test": [{ type: "rsa", "rsa-size": 4096 }, { modulusLength: 4096 }],
  } as const;
  for (const [name, [key]] of Object.entries(keys)) site.target(name, [name], { key });

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  for (const [name, [, details]] of Object.entries(keys)) {
    expect(site.live(name).x509.publicKey.asymmetricKeyDetails).toMatchObject(details);
  }
});

test("an account that the CA has forgotten is registered again with its key, however the CA says so", async () => {
  const forgetful = await startPebble();
  const likeStepCa: Action = async (request, forward) => {
    const reply = await forward();
    const unknown = typeof reply !== "string" && reply.body?.type?.endsWith("accountDoesNotExist");
    return unknown && request.header.kid ? problem(500, "serverInternal")() : reply;
  };
  const leaveOrder: Fault = (shim) => shim.on("certificate", problem(403, "unauthorized"), { times: 1 });
  const cases = await sideBySide(forgetful, {
    plain: () => {},
    stepCa: (shim) => shim.on("*", likeStepCa),
    midOrder: leaveOrder,
    stepCaMidOrder: (shim, name) => [leaveOrder(shim, name), shim.on("*", likeStepCa)],
  });
  const { site } = cases;
  site.target("second", ["second.test"], { provider: cases.shim("plain").directory });
  await cases.run("--batch");
  const accounts = site.fingerprint("accounts");

  await forgetful.restart();
  expect((await site.acmake("account show")).stdout.match(/status +unknown/g)).toHaveLength(4);
  const all = site.list("desired").join(" ");
  const { status, stderr } = await cases.run(`reconcile --batch --force ${all}`, hurried(4));
  expect(status).toBe(0);
  expect(stderr.match(/the CA did not know this account's key, so it was registered/g)).toHaveLength(4);
  expect(site.fingerprint("accounts")).toEqual(accounts);
  expect(site.list("keys")).toHaveLength(site.list("certs").length);
});

test("a 500 never discards an account; new terms halt a renewal only if the CA insists", async () => {
  const cases = await sideBySide(pebble, { failing: () => {}, terms: () => {}, insisting: () => {} });
  const { site } = cases;
  await cases.run("--batch");
  const accounts = site.fingerprint("accounts", ".acmake/accounts.json");
  site.configure({ account: {} });
  site.target("terms", ["terms.test"], { provider: cases.shim("terms").directory });
  cases.shim("failing").on("newOrder", problem(500, "serverInternal"));
  setMeta(cases.shim("terms"), { termsOfService: "https://ca.test/terms-2" });
  const link = '<https://ca.test/terms-2>;rel="terms-of-service"';
  const insist = problem(403, "userActionRequired", { instance: "https://ca.test/agree", headers: { link } });
  cases.shim("insisting").on("newOrder", insist);

  const { targets, stderr } = await cases.run("reconcile --batch --force failing terms insisting", hurried(4));
  expect(cases.each(cases.finalized)).toEqual({ failing: 1, terms: 2, insisting: 1 });
  expect(stderr).toMatch(/insisting: .*its terms are now https:\/\/ca.test\/terms-2.*visit https:\/\/ca.test\/agree/s);
  expect(stderr).toMatch(/desired\/failing: .* failed: .*\(serverInternal\)/);
  expect(targets.terms.error).toBeNull();
  expect(JSON.parse(site.read(".acmake/failures.json"))["desired/insisting"].error.code).toBe("terms");
  expect(site.fingerprint("accounts", ".acmake/accounts.json")).toEqual(accounts);
});
