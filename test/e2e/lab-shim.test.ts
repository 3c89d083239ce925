// The shim itself, checked with lego and curl.
import { expect, test } from "vitest";
import {
  after,
  answer,
  ariId,
  createAuthority,
  createKey,
  createSite,
  dropAfter,
  dropBefore,
  flood,
  killAfter,
  labTls,
  parseChain,
  problem,
  request,
  run,
  scratch,
  setMeta,
  stall,
  start,
  startDns,
  startPebble,
  startShim,
  trickle,
  waitFor,
} from "../lab/index.ts";

await startDns();
const pebble = await startPebble({ env: { PEBBLE_WFE_NONCEREJECT: "20" } });

const headers = { "user-agent": "test" };
const get = async (url) => JSON.parse((await request(url, { headers })).body);

const lego = (shim) => start(`lego --path ${scratch()} -s ${shim.directory} -a -m a@a.test -d a.test --http run`);

test("an issuance passes through and is recorded", async () => {
  const shim = await startShim(pebble);

  expect(await lego(shim).done).toMatchObject({ status: 0 });
  expect(shim.requests("newOrder")).toMatchObject([{ status: 201, payload: { identifiers: [{ value: "a.test" }] } }]);
  expect(shim.requests("certificate")).toMatchObject([{ status: 200, payload: "" }]);
  expect(shim.requests("other")).toEqual([]);
});

test("the directory offers ARI only where a test asks for it", async () => {
  expect(await get(pebble.directory)).not.toHaveProperty("renewalInfo");
  expect(await get((await startPebble({ ari: true })).directory)).toHaveProperty("renewalInfo");
});

test("an ARI identifier keeps the serial's leading zero", async () => {
  const pem = await (await createAuthority()).issue({ names: ["a.test"], key: createKey(), serial: "87654321" });
  expect(ariId(parseChain(pem)[0])).toMatch(/^[\w-]{27}\.AIdlQyE$/);
});

test("a client is killed once the CA has acted", async () => {
  const shim = await startShim(pebble);
  const issued = pebble.issued();
  shim.on(
    "finalize",
    killAfter(() => client),
    { times: 1 },
  );
  const client = lego(shim);

  expect(await client.done).toMatchObject({ signal: "SIGKILL" });
  await waitFor(() => pebble.issued() === issued + 1);
  expect(shim.requests("certificate")).toEqual([]);
});

test("Pebble has finished issuing before anyone hears that it began", async () => {
  const shim = await startShim(pebble);
  const issuing = [];
  shim.on(
    "finalize",
    after((reply, { url }) => {
      issuing.push(!pebble.log().includes(`for order ${url.split("/").at(-1)}`));
      return reply;
    }),
  );
  const site = createSite(shim);
  for (let n = 0; n < 20; n++) site.target(`turn${n}.test`);

  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  expect(issuing).toEqual(Array(20).fill(false));
});

test("a problem reaches the client with a fresh nonce", async () => {
  const shim = await startShim(pebble);
  shim.on("newOrder", problem(429, "rateLimited", { detail: "slow down" }));

  expect(await lego(shim).done).toMatchObject({ status: 1, stderr: expect.stringContaining("slow down") });
  expect(shim.requests("newOrder")[0].reply.headers["replay-nonce"]).toMatch(/^[\w-]+$/);
});

test("rules keep to their counts, and can be removed", async () => {
  const shim = await startShim(pebble);
  const terms = setMeta(shim, { termsOfService: "https://ca.test/2" });
  shim.on("directory", answer(503), { skip: 1, times: 2 });

  for (let n = 0; n < 4; n++) await request(shim.directory, { headers });
  expect(shim.log.map(({ status }) => status)).toEqual([200, 503, 503, 200]);

  expect((await get(shim.directory)).meta.termsOfService).toBe("https://ca.test/2");
  terms.remove();
  expect((await get(shim.directory)).meta.termsOfService).toMatch(/^data:/);
});

test("connections are cut, left silent or fed without end", async () => {
  const shim = await startShim(pebble);
  const fetch = async ([name, action]) => {
    shim.on("other", action, { when: ({ url }) => url.endsWith(name) });
    const url = `https://localhost:${shim.port}/${name}`;
    const curl = await run(`curl -s -m 2 -o /dev/null -w %{http_code} --cacert ${labTls.rootFile} ${url}`);
    return `${name}: ${curl.stdout}, ${curl.status === 28 ? "timed out" : "ended"}`;
  };

  expect(await Promise.all(Object.entries({ dropBefore, dropAfter, stall, trickle, flood }).map(fetch))).toEqual([
    "dropBefore: 000, ended",
    "dropAfter: 000, ended",
    "stall: 000, timed out",
    "trickle: 200, timed out",
    "flood: 200, timed out",
  ]);
});
