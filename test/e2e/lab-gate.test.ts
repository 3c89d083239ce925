// Each of these sequences but the last deadlocks a Pebble that has no gate.
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { AcmeClient } from "../../src/acme/client.ts";
import { openTransport } from "../../src/net/undici.ts";
import { cleanUp, createKey, labTls, listen, startDns, startPebble, waitFor } from "../lab/index.ts";

await startDns();
const { signal } = new AbortController();

/** A pending authorization at a new Pebble. Its http-01 validation lasts as long as `delay`, and fails. */
async function pendingAuthorization(delay: () => Promise<unknown> = () => sleep(500)) {
  const pebble = await startPebble();
  await listen(
    createServer((_, response) => delay().then(() => response.end("wrong"))),
    80,
  );
  const transport = openTransport(labTls.rootFile);
  cleanUp(() => transport.close());
  const client = new AcmeClient({ directoryUrl: pebble.directory, transport });
  const account = await client.register(createKey(), { termsOfServiceAgreed: true }, signal);
  const order = () => account.newOrder({ names: ["a.test"] }, signal);
  const [url] = (await order()).authorizations;
  const { challenges } = await account.authorization(url, signal);
  return {
    order,
    answer: (type) => account.answerChallenge(challenges.find((offer) => offer.type === type).url, signal),
    deactivate: () => account.deactivateAuthorization(url, signal),
    status: async () => (await account.authorization(url, signal)).status,
  };
}

test("a deactivation waits for the validation that is under way", async () => {
  const { answer, deactivate, status, order } = await pendingAuthorization();
  await answer("http-01");
  await deactivate();
  await sleep(600);

  expect(await status()).toBe("deactivated");
  expect(await order()).toMatchObject({ status: "pending" });
});

test("a second challenge is refused once the first has decided", async () => {
  const { answer, status, order } = await pendingAuthorization();
  await answer("http-01");
  const second = await answer("dns-01").catch((error) => error.message);
  await waitFor(async () => (await status()) === "invalid");
  await sleep(600);

  expect(await order()).toMatchObject({ status: "pending" });
  expect(second).toContain("no longer pending");
});

test("a challenge of a deactivated authorization is refused", async () => {
  const { answer, deactivate, status } = await pendingAuthorization();
  await deactivate();
  const late = await answer("http-01").catch((error) => error.message);

  expect(await status()).toBe("deactivated");
  expect(late).toContain("no longer pending");
});

test("a second answer to the same challenge does not wait for the validation", async () => {
  let second: unknown;
  const { answer, status, order } = await pendingAuthorization(() => waitFor(() => second));
  await answer("http-01");
  second = await answer("http-01");
  await waitFor(async () => (await status()) === "invalid");

  expect(second).toMatchObject({ status: "processing" });
  expect(await order()).toMatchObject({ status: "pending" });
});
