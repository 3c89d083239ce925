// Faults of the network and of HTTP, at every endpoint of the CA.
import { expect, test } from "vitest";
import {
  type Action,
  after,
  answer,
  before,
  createSite,
  dropBefore,
  flood,
  type Kind,
  moment,
  naming,
  problem,
  stall,
  startDns,
  startPebble,
  startShim,
  trickle,
} from "../lab/index.ts";
import { type Fault, hurried, sideBySide } from "../lab/many-cas.ts";

await startDns();
const pebble = await startPebble({ strict: true });

const ENDPOINTS: Kind[] = [
  "directory",
  "newNonce",
  "newAccount",
  "newOrder",
  "authorization",
  "challenge",
  "order",
  "finalize",
  "certificate",
];

const waitOf = (status: number, retryAfter: string): Action =>
  problem(status, status === 429 ? "rateLimited" : "serverInternal", { headers: { "retry-after": retryAfter } });
const gateway = answer(502, "<h1>Bad Gateway</h1>");

function atEveryEndpoint(actions: Record<string, Action>, options = {}, kinds = ENDPOINTS): Record<string, Fault> {
  return Object.fromEntries(
    Object.entries(actions).flatMap(([label, action]) =>
      kinds.map((kind): [string, Fault] => [`${label}-${kind}`, (shim) => shim.on(kind, action, options)]),
    ),
  );
}

/** Lets Pebble act first. */
const late = (action: Action): Action =>
  after((reply, request) => action(request, async () => reply, { hits: 0, remove() {} }));

test("a passing fault at any endpoint is ridden out in silence, and costs no second certificate", async () => {
  const times: number[][] = [];
  const timed =
    (action: Action): Fault =>
    (shim) => {
      const own: number[] = [];
      times.push(own);
      shim.on("newOrder", action, { times: 1 });
      shim.on(
        "newOrder",
        before(() => own.push(performance.now())),
      );
    };
  const everywhere = {
    seconds503: waitOf(503, "2"),
    gateway,
    late500: late(problem(500, "serverInternal")),
    drop: dropBefore,
    lateDrop: late(dropBefore),
    latePage: late(answer(200, "<h1>Welcome to nginx</h1>")),
  };
  const variants = {
    rubbish429: waitOf(429, "soon"),
    rubbish503: waitOf(503, "-1e9"),
    lateGateway: late(answer(504, "<h1>Gateway Timeout</h1>")),
  };
  const cases = await sideBySide(pebble, {
    ...atEveryEndpoint(everywhere, { times: 1 }),
    ...atEveryEndpoint(variants, { times: 1 }, ["directory", "newOrder", "finalize"]),
    seconds429: timed(waitOf(429, "2")),
    date429: timed((...args) => waitOf(429, moment("4s").toUTCString())(...args)),
    date503: timed((...args) => waitOf(503, moment("4s").toUTCString())(...args)),
  });
  const issued = pebble.issued();

  const { stderr, status, targets } = await cases.run("--batch");
  expect({ stderr, status }).toEqual({ stderr: "", status: 0 });
  expect(cases.each((key) => targets[key].state)).toEqual(cases.each(() => "ok"));
  expect(cases.unused()).toEqual([]);
  expect(pebble.issued() - issued).toBe(66);
  expect(cases.site.list("keys")).toHaveLength(66);
  for (const [first = 0, second = 0] of times) expect(second - first, "the wait is kept").toBeGreaterThan(1900);
});

test("a lasting fault at any endpoint is stored and shown, and the order is finished once it is over", async () => {
  const unusable = after((reply) => ({ ...reply, body: { status: 7 } }));
  const withBody = ENDPOINTS.filter((kind) => kind !== "newNonce");
  const cases = await sideBySide(pebble, {
    ...atEveryEndpoint({ gateway, lateDrop: late(dropBefore) }),
    ...atEveryEndpoint({ page: answer(200, "<h1>Log in to use this network</h1>") }),
    ...atEveryEndpoint({ nonce: problem(400, "badNonce") }, {}, ["newAccount", "challenge", "finalize", "certificate"]),
    ...atEveryEndpoint({ flood }, {}, withBody),
    ...atEveryEndpoint({ unusable }, {}, ["directory", "newOrder", "authorization", "challenge", "order"]),
    healthy: () => {},
  });
  const codes = { nonce: "refused", flood: "limit", unusable: "bad-reply", healthy: undefined };
  const codeOf = (key: string): unknown =>
    ({ [key.split("-")[0] ?? ""]: "unreachable", ...codes })[key.split("-")[0] ?? ""];
  const issued = pebble.issued();

  expect(await cases.run("--batch", hurried(4))).toMatchObject({ status: 1 });
  const { targets } = await cases.run("status");
  expect(cases.each((key) => targets[key].error?.code)).toEqual(cases.each(codeOf));
  expect(cases.each((key) => targets[key].state)).toEqual(cases.each((key) => (key === "healthy" ? "ok" : "waiting")));

  cases.mend();
  expect(await cases.run("reconcile")).toMatchObject({ status: 0 });
  const count = cases.site.list("desired").length;
  expect(pebble.issued() - issued).toBe(count);
  expect(cases.site.list("keys")).toHaveLength(count);
});

test("--order-timeout ends a reply that stalls or never ends, at any endpoint", async () => {
  const cases = await sideBySide(pebble, {
    ...atEveryEndpoint({ stall, lateStall: after(() => "stall") }),
    ...atEveryEndpoint({ trickle }, {}, ENDPOINTS.toSpliced(1, 1)),
  });
  const issued = pebble.issued();

  const { status, stderr, targets } = await cases.run("--batch --order-timeout 4s --xlog.severity=info");
  expect(status).toBe(1);
  expect(stderr, "nothing is retried once the run is over").not.toContain("trying again");
  expect(cases.each((key) => targets[key].error.code)).toEqual(cases.each(() => "timeout"));
  expect(targets["stall-directory"].error.message).toBe("the CA did not answer within 4 seconds");

  cases.mend();
  expect(await cases.run("reconcile")).toMatchObject({ status: 0 });
  expect(pebble.issued() - issued).toBe(26);
  expect(cases.site.list("keys")).toHaveLength(26);
});

test("a stalled order or CA holds up no other certificate, nor its hook", async () => {
  const [shared, dead] = [await startShim(pebble), await startShim(pebble)];
  shared.on("newOrder", stall, { when: naming("a-slow.test") });
  dead.on("*", stall);
  const site = createSite(shared);
  const hook = site.recordingHook();
  for (const name of ["a-dead1.test", "a-dead2.test"]) site.target(name, [name], { provider: dead.directory });
  site.target("a-slow.test");
  site.target("quick.test");

  const run = site.start("--batch --jobs 2", hurried(3));
  await run.until(() => hook.calls("live-updated").length > 0);
  expect(site.list("live")).toEqual(["quick.test"]);

  // Being stopped is not a failure.
  await run.kill();
  const { targets } = JSON.parse((await site.acmake("status --json")).stdout);
  expect(targets.map(({ state }: { state: string }) => state)).toEqual(["missing", "missing", "missing", "ok"]);
});

test("a long Retry-After at any endpoint is stored, and binds every run but --force", async () => {
  const cases = await sideBySide(
    pebble,
    atEveryEndpoint({ seconds: waitOf(429, "3600"), date: waitOf(503, moment("1h").toUTCString()) }),
  );
  const issued = pebble.issued();
  const { targets } = await cases.run("--batch");
  const minutes = (key: string): number => (Date.parse(targets[key].retryAt) - Date.now()) / 60_000;
  expect(cases.each((key) => minutes(key) > 55 && minutes(key) <= 60.1)).toEqual(cases.each(() => true));
  const refusals = (key: string): number => cases.shim(key).log.filter(({ status = 0 }) => status > 400).length;
  expect(cases.each(refusals)).toEqual(cases.each(() => 1));

  const requests = cases.each((key) => cases.shim(key).log.length);
  cases.mend();
  cases.site.write("desired/seconds-newOrder", `${cases.site.read("desired/seconds-newOrder")}# edited\n`);
  for (const args of ["--batch", "reconcile", "reconcile seconds-newOrder"]) {
    const result = await cases.run(args, { faketime: "50m" });
    expect(result).toMatchObject({ status: 1, stderr: expect.stringContaining("as the CA asked") });
  }
  expect(cases.each((key) => cases.shim(key).log.length)).toEqual(requests);

  expect(await cases.run("reconcile --force seconds-newOrder seconds-certificate")).toMatchObject({ status: 0 });
  expect(await cases.run("--batch", { faketime: "61m" })).toMatchObject({ status: 0 });
  expect(pebble.issued() - issued).toBe(18);
});

test("one rate-limited name stops no other, and the CA's whole explanation is shown", async () => {
  const shim = await startShim(pebble);
  const identifier = { type: "dns", value: "limited.test" };
  const limit = problem(429, "rateLimited", {
    detail: "too many certificates",
    subproblems: [{ type: "urn:ietf:params:acme:error:rateLimited", detail: "50 this week", identifier }],
    headers: { link: '<https://ca.test/limits>;rel="help"', "retry-after": "3600" },
  });
  shim.on("newOrder", limit, { when: naming("limited.test") });
  const site = createSite(shim);
  for (const name of ["limited.test", "other1.test", "other2.test"]) site.target(name);

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr).toMatch(/desired\/limited.test: .*too many certificates \(rateLimited\)/);
  expect(stderr).toMatch(/limited.test: 50 this week.*https:\/\/ca.test\/limits.*hint: /s);
  expect(stderr).not.toMatch(/other\d/);
  expect(site.list("live")).toEqual(["other1.test", "other2.test"]);
  expect((await site.acmake("status")).stdout).toMatch(/waiting until .* too many certificates/);
});

test("rejected nonces are retried at 50%, and fail clearly at 100%", async () => {
  const flaky = await startPebble({ env: { PEBBLE_WFE_NONCEREJECT: "50" } });
  const site = createSite(await startShim(flaky));
  for (let n = 0; n < 20; n++) site.target(`nonce${n}.test`);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(flaky.issued()).toBe(20);

  await flaky.restart({ env: { PEBBLE_WFE_NONCEREJECT: "100" } });
  const result = await site.acmake("want never.test --batch");
  expect(result).toMatchObject({ status: 1, stderr: expect.stringMatching(/never.test.*\(badNonce\)/) });
});
