// What RFC 8555 allows and Pebble does not do, through a transport that answers from a script.
import { afterEach, expect, test, vi } from "vitest";
import { AcmeClient, isProblem, problemError, suggestsUnknownAccount } from "../../src/acme/client.ts";
import { Pace } from "../../src/acme/pace.ts";
import { retryTime } from "../../src/acme/reply.ts";
import { knownProvider } from "../../src/target/providers.ts";
import { createKey } from "../lab/pki.ts";

const CA = "https://ca.test";
const DIRECTORY = { newNonce: `${CA}/nonce`, newAccount: `${CA}/account`, newOrder: `${CA}/new/order`, meta: null };
const NOW = Date.UTC(2027, 0, 1);
const { signal } = new AbortController();
const key = createKey();

afterEach(() => vi.useRealTimers());

/** An account whose CA gives the same reply to every POST. */
function replying(body, { status = 200, headers = {} } = {}) {
  const requests = [];
  const send = async ({ method }) => {
    requests.push(method);
    const reply = method === "POST" ? { status, body } : { status: 200, body: DIRECTORY };
    return { ...reply, headers: { "replay-nonce": "n", ...headers }, body: Buffer.from(JSON.stringify(reply.body)) };
  };
  const client = new AcmeClient({ directoryUrl: `${CA}/dir`, transport: { send }, now: () => NOW });
  return Object.assign(client.account(key, `${CA}/account/1`), { requests });
}

const refusal = (type, status, fields, headers) =>
  replying({ type: `urn:ietf:params:acme:error:${type}`, ...fields }, { status, headers })
    .order(`${CA}/order`, signal)
    .catch((error) => error);

test("a nonce that comes with the directory saves a request, and Location may be relative", async () => {
  const order = {
    status: "pending",
    finalize: `${CA}/f`,
    identifiers: [{ type: "dns", value: "A.Test" }],
    error: null,
  };
  const account = replying(order, { status: 201, headers: { location: "../order/7", "retry-after": "3" } });
  expect(await account.newOrder({ names: ["a.test"] }, signal)).toMatchObject({
    url: `${CA}/order/7`,
    names: ["a.test"],
    retryAt: NOW + 3000,
  });
  expect(account.requests).toEqual(["GET", "POST"]);
});

test("unknown challenges need no token, and a known one's token must be base64url", async () => {
  const authorization = (...challenges) =>
    replying({ status: "pending", identifier: { type: "dns", value: "a.test" }, challenges }).authorization(CA, signal);
  const http = { type: "http-01", url: `${CA}/c`, status: "pending", token: "a-B_0" };
  const { challenges } = await authorization({ type: "x-01" }, { ...http, type: "y-01", token: "../x" }, http);
  expect(challenges.map(({ type, token }) => [type, token])).toEqual([
    ["y-01", undefined],
    ["http-01", "a-B_0"],
  ]);
  await expect(authorization({ ...http, token: "../../etc/passwd" })).rejects.toMatchObject({ code: "bad-reply" });
});

test("a reply of the wrong shape names the field, and an http URL is not followed", async () => {
  await expect(replying({ status: "odd" }).order(CA, signal)).rejects.toMatchObject({
    code: "bad-reply",
    details: [CA, expect.stringMatching(/^status: /)],
  });
  await expect(replying({}).order("http://ca.test/order", signal)).rejects.toThrow("not an https URL");
});

test("a problem is kept whole, with its subproblems as details", async () => {
  const subproblems = [
    { type: "urn:ietf:params:acme:error:caa", detail: "forbidden", identifier: { type: "dns", value: "b.test" } },
  ];
  const error = await refusal("compound", 403, { subproblems, ticket: 7 });
  expect(error).toMatchObject({
    code: "refused",
    details: ["b.test: forbidden (caa)"],
    problem: { subproblems, ticket: 7 },
  });
  expect(error.hint).toContain("CAA");
  expect([isProblem(error, "compound"), isProblem(error, "caa")]).toEqual([true, false]);
});

test("only in a reply does unauthorized point to the account", async () => {
  expect((await refusal("unauthorized", 403)).hint).toContain("account show");
  const inOrder = problemError("refused", "given up", { type: "urn:ietf:params:acme:error:unauthorized" });
  expect(inOrder.hint).toContain("acmake check");
});

test("new terms, long waits and a forgotten account are told apart", async () => {
  const link = `</dir>;rel="index", </terms/2>; title="x"; rel=terms-of-service`;
  expect(await refusal("userActionRequired", 403, { instance: `${CA}/agree` }, { link })).toMatchObject({
    code: "terms",
    details: [`its terms are now ${CA}/terms/2`],
    hint: expect.stringContaining(`${CA}/agree`),
  });
  const hour = { "retry-after": "3600" };
  expect(await refusal("rateLimited", 429, {}, hour)).toMatchObject({ code: "rate-limited", retryAt: NOW + 3_600_000 });
  expect(suggestsUnknownAccount(await refusal("serverInternal", 500, {}, hour))).toBe(true);
  expect(suggestsUnknownAccount(await refusal("serverInternal", 503, {}, hour))).toBe(false);
});

test("the code says what happened, whether or not the request is repeated", async () => {
  const failing = async (path, status) => {
    const send = async ({ url }) => ({
      status: url.endsWith(path) ? status : 200,
      headers: {},
      body: Buffer.from(url.endsWith(path) ? "" : JSON.stringify(DIRECTORY)),
    });
    const account = new AcmeClient({ directoryUrl: `${CA}/dir`, transport: { send } }).account(key, CA);
    const failure = account.order(CA, signal).catch((error) => error);
    await vi.runAllTimersAsync();
    return failure;
  };
  vi.useFakeTimers();
  expect(await failing("/dir", 404)).toMatchObject({ code: "refused", retry: "later" });
  expect(await failing("/nonce", 204)).toMatchObject({ code: "bad-reply", retry: "soon" });
});

test.each([
  ["120", 120_000],
  ["9000000", 8 * 86_400_000],
  ["Sun, 06 Nov 1994 08:50:37 GMT", 60_000],
  ["Sunday, 06-Nov-94 08:50:37 GMT", 60_000],
  ["Sun Nov  6 08:50:37 1994", 60_000],
  ["Sun, 06 Nov 1994 08:00:00 GMT", 0],
  ...["", "soon 1", "-5", "1.5", "1e3", "9".repeat(30)].map((rubbish) => [rubbish, undefined]),
])("Retry-After %j means a wait of %s ms, whatever this machine's clock says", (text, wait) => {
  const time = retryTime({ "retry-after": text, date: "Sun, 06 Nov 1994 08:49:37 GMT" }, NOW);
  expect(time && time - NOW).toBe(wait);
});

test.each([
  ["acme-v02.api.letsencrypt.org", "newNonce", 10, 30],
  ["acme-staging-v02.api.letsencrypt.org", "newOrder", 40, 60],
  ["ca.test", "newNonce", 100, 100],
])("%s gets %s requests at its own pace", async (host, endpoint, atOnce, inASecond) => {
  vi.useFakeTimers();
  const pace = new Pace(host, knownProvider(`https://${host}/directory`)?.rates ?? {}, { now: Date.now, report() {} });
  let sent = 0;
  for (let n = 0; n < 100; n++)
    pace.request({ endpoint }, new AbortController().signal, (takeTurn) => takeTurn(endpoint)).then(() => sent++);
  await vi.advanceTimersByTimeAsync(0);
  expect(sent).toBe(atOnce);
  await vi.advanceTimersByTimeAsync(1000);
  expect(sent).toBe(inASecond);
});
