// The client by itself against Pebble, as a user of the library has it.
import { setMaxListeners } from "node:events";
import { createServer } from "node:http";
import { expect, test } from "vitest";
import { AcmeClient, thumbprint } from "../../src/acme/client.ts";
import { openTransport } from "../../src/net/undici.ts";
import { generateKey } from "../../src/pki/keys.ts";
import { createCsr } from "../../src/pki/x509.ts";
import * as lab from "../lab/index.ts";

await lab.startDns();
const pebble = await lab.startPebble({
  strict: true,
  env: { PEBBLE_WFE_NONCEREJECT: "50", PEBBLE_ALTERNATE_ROOTS: "1" },
});
const { signal } = new AbortController();
setMaxListeners(0, signal);
const agreed = { termsOfServiceAgreed: true };

function connect(ca) {
  const transport = openTransport(lab.labTls.rootFile);
  lab.cleanUp(() => transport.close());
  return new AcmeClient({ directoryUrl: ca.directory, transport });
}

test("a certificate is ordered and revoked through rejected nonces, lost replies and gateway pages", async () => {
  const shim = await lab.startShim(pebble);
  shim.on("challenge", lab.dropAfter, { times: 1 });
  shim.on("newNonce", lab.answer(502, "<h1>Bad Gateway</h1>"), { times: 1 });
  shim.on(["certificate"], lab.answer(200, "<h1>Please wait</h1>"), { times: 1 });
  shim.on("authorization", lab.answer(200, "{"), { times: 1 });
  const client = connect(shim);
  const account = await client.register(lab.createKey(), agreed, signal);
  const suffix = await thumbprint(account.key);
  await lab.listen(
    createServer(({ url }, response) => response.end(`${url.split("/").pop()}.${suffix}`)),
    80,
  );

  const order = await account.newOrder({ names: ["a.test"], replaces: "a.b" }, signal);
  const { challenges } = await account.authorization(order.authorizations[0], signal);
  await account.answerChallenge(challenges.find(({ type }) => type === "http-01").url, signal);
  await lab.waitFor(async () => (await account.order(order.url, signal)).status === "ready");
  const key = lab.createKey();
  await account.finalize(order, await createCsr(key, order.names), signal);
  const url = await lab.waitFor(async () => (await account.order(order.url, signal)).certificate);
  const { chain, alternates } = await account.download(url, signal);

  expect(chain[0].checkPrivateKey(key)).toBe(true);
  expect(alternates).toHaveLength(1);
  expect(shim.requests("newOrder")[0].payload).toEqual({ identifiers: [{ type: "dns", value: "a.test" }] });
  expect(shim.requests("challenge")[0].payload).toEqual({});
  expect(shim.requests("order")[0].payload).toBe("");

  await client.revokeWithKey(chain[0], key, "key-compromise", signal);
  await account.revoke(chain[0], undefined, signal);
  expect(await pebble.statusOf(chain[0].serialNumber)).toEqual({ status: "Revoked", reason: 1 });
});

test.each([
  { type: "rsa", size: 2048 },
  { type: "ecdsa", curve: "nistp384" },
  { type: "ecdsa", curve: "nistp521" },
])("an account's key may be %o", async (spec) => {
  const client = connect(pebble);
  const key = await generateKey(spec);
  expect(await client.findAccount(key, signal)).toBeUndefined();
  const { url } = await client.register(key, agreed, signal);
  expect((await client.findAccount(key, signal)).url).toBe(url);
});

test("parallel requests share one directory, and fetch no nonce while there is a spare one", async () => {
  const shim = await lab.startShim(pebble);
  const { key, url } = await connect(pebble).register(lab.createKey(), agreed, signal);
  const account = connect(shim).account(key, url);
  for (let round = 0; round < 5; round++) await Promise.all(Array.from({ length: 20 }, () => account.details(signal)));
  expect(shim.requests("directory")).toHaveLength(1);
  expect(shim.requests("newNonce").length).toBeLessThanOrEqual(20);
});

test("a caller who gives up on the directory does not fail the others", async () => {
  const shim = await lab.startShim(pebble);
  const stalled = shim.on("directory", lab.stall, { times: 1 });
  const client = connect(shim);
  const impatient = new AbortController();
  const [first, second] = [client.directory(impatient.signal), client.directory(signal)];
  await lab.waitFor(() => stalled.hits);
  impatient.abort(new Error("enough"));
  await expect(first).rejects.toThrow("enough");
  expect((await second).meta.termsOfService).toBe(lab.PEBBLE_TERMS);
});

test("a CA that rejects every nonce is given up on", async () => {
  const shim = await lab.startShim(pebble);
  const rejections = shim.on("newAccount", lab.problem(400, "badNonce"));
  await expect(connect(shim).register(lab.createKey(), agreed, signal)).rejects.toThrow("badNonce");
  expect(rejections.hits).toBe(30);
});
