// Orders at CAs that do what Pebble does not: all that RFC 8555 allows, and some things that it does not.
import { createServer } from "node:http";
import { expect, test } from "vitest";
import {
  type Action,
  after,
  answer,
  before,
  createAuthority,
  createKey,
  createSite,
  keyPem,
  listen,
  moment,
  parseChain,
  problem,
  resign,
  rewrite,
  type Shim,
  startDns,
  startPebble,
  startShim,
  waitFor,
  withHeaders,
} from "../lab/index.ts";
import { type Fault, hurried, sideBySide } from "../lab/many-cas.ts";
import type { Json } from "../lab/shim-types.ts";

const dns = await startDns();
const pebble = await startPebble({ strict: true, env: { PEBBLE_AUTHZREUSE: "100" } });

const TROUBLE = { type: "urn:ietf:params:acme:error:connection", detail: "the probe timed out" };
const HTTP_ONLY = { challenge: { types: ["http-01"] } };

const saying = (status: string): Action => rewrite((body) => ({ ...body, status, certificate: undefined }));
const eachChallenge = (change: (challenge: Json) => Json, status?: string): Action =>
  rewrite((body) => ({ ...body, status: status ?? body.status, challenges: body.challenges.map(change) }));
const seen = (shim: Shim, kind: "challenge" | "finalize") => () => shim.requests(kind).length > 0;
const deactivations = (shim: Shim): number =>
  shim.requests("authorization").filter(({ payload }) => payload.status === "deactivated").length;

/** Answers every new order with the first one. */
function repeatFirstOrder(shim: Shim, changes: () => object = () => ({})): void {
  const first = () => shim.requests("newOrder").find(({ status }) => status === 201)?.reply;
  const again: Action = () =>
    answer(201, { ...first()?.body, ...changes() }, { location: first()?.headers.location })();
  shim.on("newOrder", again, { when: first });
}
const lastOrder = (shim: Shim): Json => shim.requests("order").at(-1)?.reply?.body;

test("whatever path an order takes to valid, one certificate comes of it, and polls keep to Retry-After", async () => {
  const times = new Map<unknown, number>();
  const timed =
    (fault: Fault): Fault =>
    (shim, name) => {
      fault(shim, name);
      shim.on(
        "*",
        before((request) => times.set(request, performance.now())),
      );
    };
  const cases = await sideBySide(pebble, {
    challenge: timed((shim) => shim.on("challenge", withHeaders({ "retry-after": "2" }))),
    finalize: timed((shim) => shim.on("finalize", withHeaders({ "retry-after": "2" }))),
    order: timed((shim) => {
      shim.on("order", saying("pending"), { times: 1 });
      shim.on("order", withHeaders({ "retry-after": "2" }), { times: 1 });
    }),
    slowToBeReady: (shim) => shim.on("order", saying("pending"), { times: 4 }),
    finalizeRace(shim) {
      shim.on("finalize", problem(403, "orderNotReady"), { times: 1 });
      shim.on("order", saying("pending"), { when: seen(shim, "finalize"), times: 3 });
    },
    neverProcessing: (shim) =>
      shim.on(["finalize", "order"], saying("ready"), { when: seen(shim, "finalize"), times: 4 }),
    longProcessing: timed((shim) => shim.on("order", saying("processing"), { when: seen(shim, "finalize"), times: 7 })),
    backToPending: (shim) => shim.on("order", saying("pending"), { when: seen(shim, "finalize"), times: 2 }),
    validWithoutUrl: (shim) => shim.on("order", saying("valid"), { when: seen(shim, "finalize"), times: 2 }),
    garbledFinalize: (shim) => shim.on("finalize", after(answer(200, { ok: true }))),
    finalizeValid(shim) {
      shim.on(
        "finalize",
        after(async (reply, { url }) => {
          const issuance = new RegExp(`serial (\\w+) for order ${url.split("/").at(-1)}`);
          const [, serial] = await waitFor(() => issuance.exec(pebble.log()));
          return { ...reply, body: { ...reply.body, status: "valid", certificate: new URL(`/certZ/${serial}`, url) } };
        }),
      );
    },
    unknownTypes(shim) {
      const unknown = [{ type: "dns-persist-01", url: "https://ca.test/1", status: "pending" }, { type: 7 }, null];
      shim.on(
        "authorization",
        rewrite((body) => ({ ...body, novelty: {}, challenges: [...unknown, ...body.challenges] })),
      );
    },
    retryingChallenge(shim) {
      const retrying = eachChallenge((each) => ({ ...each, status: "processing", error: TROUBLE }), "pending");
      const rule = shim.on("authorization", retrying, { when: seen(shim, "challenge"), times: 2 });
      shim.on("order", saying("pending"), { when: () => rule.hits < 2 });
    },
    provedMeanwhile(shim) {
      const validated = (url: string) => pebble.log().includes(`completed challenge ${url.split("/").at(-1)}`);
      const refusal = after((_, { url }) => waitFor(() => validated(url)).then(problem(400, "malformed")));
      shim.on("challenge", saying("pending"));
      shim.on("challenge", refusal, { when: ({ payload }) => payload !== "" });
    },
    shouting: (shim, name) =>
      shim.on(
        "authorization",
        rewrite((body) => ({ ...body, identifier: { type: "dns", value: name.toUpperCase() } })),
      ),
    laggingReplica(shim) {
      for (const kind of ["authorization", "order", "certificate"] as const) {
        shim.on(kind, problem(404, "malformed"), { times: 2 });
      }
    },
    rubbishRetryAfter: (shim) => shim.on(["challenge", "order", "finalize"], withHeaders({ "retry-after": "later" })),
    pastRetryAfter: (shim) =>
      shim.on(["challenge", "order", "finalize"], withHeaders({ "retry-after": moment("-1d").toUTCString() })),
  });
  const issued = pebble.issued();

  const oneWarning = /^acmake: warning: desired\/retryingChallenge: .* yet: the probe timed out .*\n( +.*\n){2}$/;
  expect(await cases.run("--batch")).toMatchObject({ status: 0, stderr: expect.stringMatching(oneWarning) });
  expect(cases.unused()).toEqual([]);
  expect(cases.each((key) => cases.shim(key).requests("newOrder").length)).toEqual(cases.each(() => 1));
  expect(pebble.issued() - issued).toBe(18);
  expect(cases.shim("finalizeValid").requests().at(-2)?.kind).toBe("finalize");

  const gap = (first: unknown, second: unknown): number => Number(times.get(second)) - Number(times.get(first));
  for (const kind of ["challenge", "finalize", "order"] as const) {
    const requests = cases.shim(kind).requests();
    const at = requests.findIndex((request) => request.kind === kind);
    expect(gap(requests[at], requests[at + 1]), kind).toBeGreaterThan(1900);
  }
  const polls = cases.shim("longProcessing").requests("order");
  expect(gap(polls.at(-2), polls.at(-1)), "unasked, polls slow down").toBeGreaterThan(1500);
});

test("polls keep to Pebble's own Retry-After, which is seconds or a date at random", async () => {
  const shim = await startShim(await startPebble({ retryAfter: { authz: 3, order: 3 } }));
  const site = createSite(shim, { challenge: { types: ["http-01"], "http-self-test": false } });
  // Pebble asks for a wait only while it validates, so the answer is held back until it has done so.
  const asked = (kind) => shim.requests(kind).find(({ reply }) => reply?.headers["retry-after"]);
  const webroot = site.path("../webroot");
  site.target("a.test", undefined, { challenge: { "webroot-paths": [webroot] } });
  const server = createServer(async ({ url }, response) => {
    await waitFor(() => asked("authorization"));
    response.end(site.read(`${webroot}/${url.split("/").at(-1)}`));
  });
  await listen(server, 80);
  const arrived = new Map<unknown, number>();
  shim.on(
    "*",
    before((request) => arrived.set(request, Date.now())),
  );

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  const requests = shim.requests();
  for (const kind of ["authorization", "finalize"]) {
    const request = asked(kind);
    const wait = request.reply.headers["retry-after"];
    const earliest = wait === "3" ? arrived.get(request) + 3000 : Date.parse(wait);
    expect(arrived.get(requests[requests.indexOf(request) + 1]), kind).toBeGreaterThan(earliest - 100);
  }
});

test("a stuck order is kept for a later run, with its key; a stuck challenge ends with its error", async () => {
  const stuck =
    (status: string): Fault =>
    (shim) => {
      const when = seen(shim, "challenge");
      shim.on("challenge", () => answer(200, { type: "http-01", url: "", status })());
      shim.on(
        "authorization",
        eachChallenge((each) => ({ ...each, status, error: TROUBLE })),
        { when },
      );
    };
  const processing = (retryAfter?: string): Fault => {
    return (shim) => {
      shim.on("order", saying("processing"), { when: seen(shim, "finalize") });
      shim.on("order", withHeaders({ "retry-after": retryAfter }), { when: seen(shim, "finalize") });
    };
  };
  const orders: Record<string, Fault> = {
    processing: processing(),
    rubbish: processing("1 day"),
    seconds: processing("86400"),
    date: processing(moment("1d").toUTCString()),
    pending: (shim) => shim.on("order", saying("pending")),
    notReady: (shim) => shim.on("finalize", problem(403, "orderNotReady")),
    ignored: (shim) => shim.on("finalize", () => answer(200, lastOrder(shim))()),
  };
  const challenges = { unstarted: stuck("pending"), retrying: stuck("processing"), invalid: stuck("invalid") };
  const cases = await sideBySide(pebble, { ...orders, ...challenges }, HTTP_ONLY);
  const issued = pebble.issued();

  const { status, targets } = await cases.run("--batch --order-timeout 6s");
  expect(status).toBe(1);
  const cause = "the CA could not validate it by http-01: the probe timed out (connection)";
  expect(cases.each((key) => (key in orders ? targets[key].error.code : targets[key].error.message))).toEqual(
    cases.each((key) => (key in orders ? "timeout" : `${key}.test: ${cause}`)),
  );
  expect(cases.each((key) => deactivations(cases.shim(key)))).toEqual(cases.each((key) => (key in orders ? 0 : 1)));
  const keys = cases.site.list("keys");

  cases.mend();
  expect(await cases.run("--batch", { faketime: "25h" })).toMatchObject({ status: 0 });
  const placed = cases.each((key) => cases.shim(key).requests("newOrder").length);
  expect(placed).toEqual(cases.each((key) => (key in orders ? 1 : 2)));
  expect(pebble.issued() - issued).toBe(10);
  expect(cases.site.list("keys")).toEqual(expect.arrayContaining(keys));
  expect(cases.site.list("keys")).toHaveLength(10);
});

test("a day-long Retry-After while polling does not outlast the certificate, and a stuck order is replaced", async () => {
  const shim = await startShim(pebble);
  const isFirst = ({ url }: { url: string }) => url === shim.requests("newOrder")[0]?.reply?.headers.location;
  shim.on("order", saying("processing"), { when: (request) => seen(shim, "finalize")() && isFirst(request) });
  shim.on("finalize", withHeaders({ "retry-after": "86400" }), { times: 1 });
  const site = createSite(shim);
  const [old] = await site.seed(["urgent.test"], { notBefore: "-90d", notAfter: "8h" });

  expect(await site.acmake("--batch")).toMatchObject({ status: 1, stderr: expect.stringContaining("24 hours more") });
  expect(await site.acmake("--batch", { faketime: "3h" })).toMatchObject({ status: 0 });
  expect(site.live("urgent.test").id).not.toBe(old);
  expect(site.list("keys")).toHaveLength(2);
});

test("a day-long Retry-After on a challenge does not take the answer down before the CA has looked", async () => {
  const shim = await startShim(pebble);
  shim.on("challenge", withHeaders({ "retry-after": "86400" }));
  const site = createSite(shim, HTTP_ONLY);
  expect(await site.acmake("--batch want patient.test", hurried(10))).toMatchObject({ status: 0 });
  expect(shim.requests("finalize")).not.toEqual([]);
});

test("a wrong certificate is never stored, and is asked for again rather than ordered again", async () => {
  const stranger = await createAuthority("Stranger");
  const changed =
    (change: (chain: string) => string): Fault =>
    (shim) =>
      shim.on("certificate", rewrite(change));
  const cases = await sideBySide(pebble, {
    key: (shim) => resign(shim, () => ({ key: createKey() })),
    names: (shim) => resign(shim, () => ({ names: ["other.test"] })),
    expired: (shim) => resign(shim, () => ({ notBefore: "-9d", notAfter: "-1d" })),
    future: (shim) => resign(shim, () => ({ notBefore: "1y", notAfter: "2y" })),
    chain: changed((chain) => `${parseChain(chain)[0]}${stranger.root}`),
    cutOff: changed((chain) => chain.slice(0, -200)),
    withKey: changed((chain) => chain + keyPem(createKey())),
    gone: (shim) => shim.on("certificate", problem(403, "unauthorized")),
  });
  const { site } = cases;
  const names = site.list("desired").map((key) => `${key.toLowerCase()}.test`);
  await site.seed(names, { desired: false, notBefore: "-70d", notAfter: "20d" });
  const served = site.fingerprint("live", "certs");
  const issued = pebble.issued();

  const { targets } = await cases.run("--batch");
  expect(cases.each((key) => targets[key].error.message)).toEqual({
    key: "the CA sent a certificate that is for another key",
    names: "the CA sent a certificate that lacks names.test",
    expired: expect.stringContaining("the CA sent a certificate that expired on"),
    future: expect.stringContaining("the CA sent a certificate that is not valid until"),
    chain: "the CA sent a certificate that its chain did not sign",
    cutOff: "the CA sent an unusable certificate chain",
    withKey: "the CA sent an unusable certificate chain",
    gone: expect.stringContaining("refused"),
  });
  expect(await cases.run("--batch", { faketime: "1d" })).toMatchObject({ status: 1 });
  expect(pebble.issued() - issued).toBe(8);

  // After two days, or when forced, another order is worth a try. It takes the place of the first one's key.
  await cases.run("reconcile --force key");
  expect(cases.finalized("key")).toBe(2);
  await cases.run("reconcile names", { faketime: "49h" });
  expect(cases.finalized("names")).toBe(2);
  expect(site.list("keys")).toHaveLength(16);
  expect(site.fingerprint("live", "certs")).toEqual(served);

  cases.mend();
  expect(await cases.run("reconcile")).toMatchObject({ status: 0 });
  expect(pebble.issued() - issued).toBe(10);
});

test("an order that can come to nothing says why, and leaves no key or unusable authorization", async () => {
  const token = (text: string): Fault => {
    return (shim) =>
      shim.on(
        "authorization",
        eachChallenge((each) => ({ ...each, token: text })),
      );
  };
  const cases = await sideBySide(pebble, {
    slash: token("not/base64url"),
    space: token("two words\n"),
    foreign: (shim) =>
      shim.on(
        "authorization",
        rewrite((body) => ({ ...body, identifier: { type: "dns", value: "else.test" } })),
      ),
    refusedAnswer: (shim) => shim.on("challenge", problem(403, "unauthorized")),
    malformedAnswer: (shim) =>
      shim.on("challenge", problem(400, "malformed"), { when: ({ payload }) => payload !== "" }),
    csr: (shim) => shim.on("finalize", problem(400, "badCSR")),
    gaveUp: (shim) =>
      shim.on(
        "finalize",
        rewrite((order) => ({ ...order, status: "invalid", error: { detail: "the signer is away" } })),
      ),
    rejected: (shim) => shim.on("newOrder", problem(400, "rejectedIdentifier")),
  });
  const hook = cases.site.recordingHook();

  const { targets } = await cases.run("--batch");
  expect(cases.each((key) => [targets[key].error.message, deactivations(cases.shim(key))])).toEqual({
    slash: ["the CA sent an unusable challenge: its token is not base64url", 1],
    space: ["the CA sent an unusable challenge: its token is not base64url", 1],
    foreign: ["the CA wants proof of else.test, which was not ordered", 0],
    refusedAnswer: [expect.stringContaining("(unauthorized)"), 0],
    malformedAnswer: [expect.stringContaining("(malformed)"), 0],
    csr: [expect.stringContaining("(badCSR)"), 0],
    gaveUp: ["the CA gave up the order: the signer is away", 0],
    rejected: [expect.stringContaining("(rejectedIdentifier)"), 0],
  });
  expect(JSON.stringify(hook.calls().map(({ args }) => args))).not.toMatch(/base64url|two words|else/);
  expect(cases.site.list("keys")).toEqual([]);
});

test("an order that is ready or valid at once, or is an earlier one, needs no more than is left to do", async () => {
  const cases = await sideBySide(pebble, {
    ready: () => {},
    pending(shim) {
      repeatFirstOrder(shim);
      shim.on("challenge", problem(429, "rateLimited", { headers: { "retry-after": "40" } }), { times: 1 });
    },
    valid(shim) {
      repeatFirstOrder(shim, () => lastOrder(shim));
      shim.on(
        "certificate",
        rewrite(() => "-----BEGIN CERTIFICATE-----"),
        { times: 1 },
      );
    },
    spent: (shim) => repeatFirstOrder(shim, () => lastOrder(shim)),
  });
  const { site } = cases;
  const issued = pebble.issued();
  await cases.run("--batch");
  const spent = site.fingerprint(`certs/${site.live("spent.test").id}`);
  site.write(".acmake/orders.json", "{}");

  const { targets } = await cases.run("reconcile --force ready pending valid spent");
  expect(site.list("live")).toHaveLength(4);
  expect(site.live("valid.test").names).toEqual(["valid.test"]);
  expect(cases.each(cases.finalized)).toEqual({ ready: 2, pending: 1, valid: 1, spent: 1 });
  expect(pebble.issued() - issued).toBe(5);
  expect(cases.shim("ready").requests("challenge")).toHaveLength(1);
  expect(targets.spent.state).toBe("ok");
  expect(site.fingerprint(`certs/${site.live("spent.test").id}`)).toEqual(spent);
});

test("pending authorizations are reused while a name fails here, and left for the next order when this one is given up", async () => {
  await dns.a("five.test", "127.0.0.5");
  await listen(
    createServer((_, response) => response.writeHead(404).end()),
    80,
    "127.0.0.5",
  );
  const shim = await startShim(pebble);
  const site = createSite(shim, { challenge: { types: ["http-01"], "webroot-paths": ["/var/www/five"] } });
  const names = ["one.test", "two.test", "three.test", "four.test", "five.test"];
  site.target("five", names);

  for (const faketime of ["0s", "2m", "25h"]) {
    expect(await site.acmake("--batch", { faketime })).toMatchObject({
      stderr: expect.stringMatching(/five.test.*404/),
    });
  }
  expect([shim.requests("newOrder").length, deactivations(shim)]).toEqual([1, 0]);
  await site.acmake("--batch", { faketime: "3d" });
  expect([shim.requests("newOrder").length, deactivations(shim)]).toEqual([2, 0]);
  site.target("five", names.slice(3));
  await site.acmake("--batch", { faketime: "3d" });
  expect([shim.requests("newOrder").length, deactivations(shim)]).toEqual([3, 0]);

  expect(shim.requests("challenge")).toEqual([]);
  expect(site.list("/var/www/five")).toEqual([]);
  expect(site.list("keys")).toEqual([]);
});

test("a failed validation is told in the CA's words, and gets a second order only by another type", async () => {
  const blind = await startPebble({ httpPort: 81 });
  const site = createSite(blind);
  site.target("both", ["x.test", "y.test"], HTTP_ONLY);
  site.target("other-way.test");

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr).toMatch(/desired\/both: [xy].test: the CA could not validate it by http-01: .*\(connection\)/);
  expect(stderr).toMatch(/other-way.test: .* by http-01: .*; trying another challenge type/);
  expect(site.list("live")).toEqual(["other-way.test"]);
  expect(blind.orders()).toBe(3);
  expect(site.list("keys")).toHaveLength(1);

  // Retries that come within the hour keep to one type, or they would pass the CA's limit on failed validations.
  await blind.restart({ tlsPort: 444 });
  site.target("walled.test");
  const orders = [];
  for (const faketime of ["0s", "2m", "2h"]) {
    await site.acmake("--batch reconcile walled.test", { faketime });
    orders.push(blind.orders() - 3);
  }
  expect(orders).toEqual([2, 3, 5]);
});
