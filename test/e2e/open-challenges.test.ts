// Challenges that a CA has taken and not yet decided. vault-caddy.test.ts has the cases that a real server shows.
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import {
  after,
  answer,
  before,
  createSite,
  killBefore,
  problem,
  rewrite,
  type Shim,
  startDns,
  startPebble,
  startShim,
  waitFor,
} from "../lab/index.ts";
import { hurried, sideBySide } from "../lab/many-cas.ts";

await startDns();
const pebble = await startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } });

const HTTP_ONLY = { challenge: { types: ["http-01"], "http-self-test": false } };

/** Boulder's reply to a challenge whose authorization it is already validating. */
const CONFLICT = problem(409, "conflict", {
  detail:
    "Unable to update challenge :: failed to mark authz as processing: Authorization is already being validated. " +
    "This may indicate your client attempted the same challenge multiple times, possibly due to a client bug.",
});

const trouble = (detail: string) => ({ type: "urn:ietf:params:acme:error:connection", detail });
const posts = (shim: Shim): number => shim.requests("challenge").filter(({ payload }) => payload !== "").length;

/** Once a challenge is posted, the next reads of its authorization show it in each of these states in turn. */
function keepOpen(shim: Shim, states: object[]): void {
  const left = [...states];
  const when = () => posts(shim) > 0 && left.length > 0;
  const open = rewrite((body) => {
    const state = left.shift();
    const challenges = body.challenges.map((each) => (each.type === "http-01" ? { ...each, ...state } : each));
    return { ...body, status: "pending", challenges };
  });
  shim.on("authorization", open, { when });
  shim.on(
    "order",
    rewrite((order) => ({ ...order, status: "pending" })),
    { when },
  );
}

test("a CA that is still at work is not sent the challenge again, and each error is shown once", async () => {
  const times = (count: number, state: object): object[] => Array(count).fill(state);
  const cases = await sideBySide(
    pebble,
    {
      conflict(shim) {
        shim.on("challenge", after(CONFLICT));
        keepOpen(shim, times(7, { status: "pending" }));
      },
      silent: (shim) => keepOpen(shim, times(7, { status: "pending" })),
      retrying: (shim) =>
        keepOpen(shim, [
          ...times(4, { status: "processing", error: trouble("no route") }),
          ...times(3, { status: "processing", error: trouble("timed out") }),
        ]),
      inReply: (shim) =>
        shim.on(
          "challenge",
          rewrite((challenge) => ({ ...challenge, status: "processing", error: trouble("first try failed") })),
        ),
    },
    HTTP_ONLY,
  );

  const { status, stderr } = await cases.run("--batch", hurried(3));
  expect(status).toBe(0);
  expect(cases.unused()).toEqual([]);
  expect(cases.each((key) => posts(cases.shim(key)))).toEqual(cases.each(() => 1));
  expect(cases.each((key) => cases.shim(key).requests("newOrder").length)).toEqual(cases.each(() => 1));
  expect(stderr.match(/(?<=^acmake: ).*/gm)?.sort()).toEqual([
    "warning: desired/inReply: the CA cannot validate inreply.test by http-01 yet: first try failed (connection)",
    "warning: desired/retrying: the CA cannot validate retrying.test by http-01 yet: no route (connection)",
    "warning: desired/retrying: the CA cannot validate retrying.test by http-01 yet: timed out (connection)",
  ]);
});

test("a CA that refuses a second post may still finish by itself", async () => {
  const shim = await startShim(pebble);
  keepOpen(shim, Array(7).fill({ status: "pending", error: trouble("no route") }));
  const refusal = shim.on("challenge", problem(403, "unauthorized"), { when: () => posts(shim) > 1 });
  const site = createSite(shim, HTTP_ONLY);

  expect(await site.acmake("--batch want patient.test", hurried(3))).toMatchObject({ status: 0 });
  expect(refusal.hits).toBeGreaterThan(0);
});

test("if the validation behind a conflict was a dead run's and fails, the name gets a new order", async () => {
  const shim = await startShim(pebble);
  const site = createSite(shim, HTTP_ONLY);
  site.target("resumed.test");
  shim.on(
    "challenge",
    killBefore(() => killed),
    { times: 1 },
  );
  const killed = site.start("--batch");
  await killed.done;

  // Boulder shows no sign of a validation under way but the conflict.
  const conflict = shim.on("challenge", CONFLICT, { times: 1 });
  const { url, reply } = shim.requests("authorization")[0];
  const failed = answer(200, { ...reply.body, status: "invalid" });
  shim.on("authorization", failed, { when: (request) => conflict.hits > 0 && request.url === url });

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect([conflict.hits, shim.requests("newOrder").length]).toEqual([1, 2]);
});

test("when many names fail, each in other words, all are named and a few are explained", async () => {
  const blind = await startPebble({ httpPort: 81 });
  const shim = await startShim(blind);
  const names = Array.from({ length: 12 }, (_, index) => `n${index}.test`);
  const allFailed = () => blind.log().split("set INVALID by completed challenge").length > names.length;
  shim.on(
    "order",
    before(() => waitFor(allFailed)),
  );
  const site = createSite(shim, HTTP_ONLY);
  site.target("many", names);

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr.match(/could not validate it by http-01/g)).toHaveLength(5);
  expect(new Set(stderr.match(/n\d+\.test/g))).toEqual(new Set(names));
});

test("a CA that takes half a minute over the post of a challenge, as step-ca can, is waited for", async () => {
  const shim = await startShim(pebble);
  const SPEED = 10;
  shim.on(
    "challenge",
    after((reply) => sleep(31_000 / SPEED, reply)),
  );
  expect(await createSite(shim, HTTP_ONLY).acmake("want slow.test", hurried(SPEED))).toMatchObject({ status: 0 });
  expect(posts(shim)).toBe(1);
});
