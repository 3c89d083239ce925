// The real planner, order flow and store, through random sequences of errors. Only the CAs and the solvers are models.
import { createPublicKey } from "node:crypto";
import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import fc from "fast-check";
import { expect, test } from "vitest";
import { AcmakeError } from "../../src/base/error.ts";
import { Limits } from "../../src/ca/limits.ts";
import { recordFailure, recordSuccess } from "../../src/order/failures.ts";
import { issue } from "../../src/order/issue.ts";
import { pruneOrders } from "../../src/order/record.ts";
import { Pkcs10CertificateRequest } from "../../src/pki/x509.ts";
import { recordedOrders } from "../../src/plan/orders.ts";
import { planTargets } from "../../src/plan/plan.ts";
import { DIRECTORIES } from "../../src/store/permissions.ts";
import { takeSnapshot } from "../../src/store/snapshot.ts";
import { Store } from "../../src/store/store.ts";
import { createAuthority, createKey, parseChain, stateId } from "../lab/pki.ts";
import { DAY, HOUR } from "./world.ts";

const PROVIDERS = ["https://one.test/dir", "https://two.test/dir"];
const TYPES = ["http-01", "tls-alpn-01", "dns-01"];
const FILE = "desired/a.test";
const signer = await createAuthority();
const accountKey = createKey();

const ERRORS = {
  down: () => new AcmakeError("unreachable", "down", { retry: "soon" }),
  limited: (now) => new AcmakeError("rate-limited", "limited", { retry: "soon", retryAt: now + 5 * HOUR }),
  refused: () => new AcmakeError("refused", "refused", { problem: { status: 403 } }),
  garbled: () => new AcmakeError("bad-reply", "garbled"),
  slow: () => new AcmakeError("timeout", "slow"),
  terms: () => new AcmakeError("terms", "terms"),
  killed: () => new AcmakeError("interrupted", "killed"),
};

const faults = fc.record({
  ca: fc.constantFrom(...PROVIDERS),
  at: fc.constantFrom("newOrder", "authorization", "answerChallenge", "order", "finalize", "download", "download"),
  error: fc.constantFrom("down", "limited", ...Object.keys(ERRORS)),
  /** The CA acts on the request all the same. */
  late: fc.boolean(),
});

const runs = fc.array(
  fc.record({
    faults: fc.array(faults, { minLength: 2, maxLength: 6 }),
    failsValidation: fc.constantFrom(false, false, false, true),
    force: fc.constantFrom(false, false, false, true),
    pause: fc.constantFrom(0, HOUR, 3 * DAY),
  }),
  { minLength: 1, maxLength: 5 },
);

function modelCa(provider, world) {
  const orders = [];
  const find = (url) => orders.find((order) => url.startsWith(`${order.url}/`) || url === order.url);
  const show = ({ url, status }) => ({ url, status, authorizations: [`${url}/a`], certificate: `${url}/c` });
  const requests = {
    newOrder() {
      orders.push({ url: `${provider}/${orders.length}`, status: "pending" });
      return show(orders.at(-1));
    },
    order: (url) => show(find(url)),
    authorization(url) {
      const { status } = find(url);
      const challenges = TYPES.map((type) => ({ type, url, token: "token", status: "pending" }));
      return { url, name: "a.test", status: ["pending", "invalid"].includes(status) ? status : "valid", challenges };
    },
    answerChallenge: (url) => Object.assign(find(url), { status: world.run.failsValidation ? "invalid" : "ready" }),
    deactivateAuthorization: (url) => Object.assign(find(url), { status: "invalid" }),
    finalize({ url }, csr) {
      const spki = Buffer.from(new Pkcs10CertificateRequest(csr).publicKey.rawData);
      const key = createPublicKey({ key: spki, format: "der", type: "spki" });
      return show(Object.assign(find(url), { status: "valid", key }));
    },
    download: async (url) => ({
      chain: parseChain((await signer.issue({ names: ["a.test"], key: find(url).key })) + signer.root),
      alternates: [],
    }),
  };
  const ca = { provider, orders, waitUntil: 0, lastAsked: -1 };
  const send = async (at, args) => {
    ca.lastAsked = world.runs;
    const fault = world.run.faults.find((each) => each.ca === provider && each.at === at);
    const reply = (!fault || fault.late) && (await requests[at](...args));
    if (!fault) return reply;
    const error = ERRORS[fault.error](world.now);
    if (fault.error === "killed") world.stop.abort(error);
    ca.waitUntil = error.retryAt ?? ca.waitUntil;
    throw error;
  };
  const account = Object.fromEntries(Object.keys(requests).map((at) => [at, (...args) => send(at, args)]));
  const login = { id: `ca/${stateId(accountKey)}`, account: { ...account, key: accountKey } };
  ca.authority = {
    client: { directory: async () => ({ meta: {} }) },
    accounts: { find: async () => login, hasChanged: async () => false },
    pace: { delay: () => 0 },
    outage: { waitsInVain: 0 },
    takeSlot: async () => ({ release() {} }),
  };
  return ca;
}

/** Every type passes its self-test, and the solvers never run out of types, so only the flow can bound the orders. */
const solvers = {
  preflight() {},
  probe: async () => [{ type: "http-01" }],
  async *rounds() {
    yield [
      { name: "a.test", challenge: { type: "http-01", name: "a.test", token: "token" }, verdict: { status: "passed" } },
    ];
  },
};

/** A run that starts from what is on disk. Gives the store, and whether the target has its certificate. */
async function reconcile(world, run) {
  Object.assign(world, { run, runs: world.runs + 1, now: world.now + run.pause, stop: new AbortController() });
  const runtime = { now: () => world.now, signal: world.stop.signal, report() {} };
  const store = await Store.open(world.root, runtime);
  const snapshot = await takeSnapshot(store);
  await pruneOrders({ store, snapshot }, world.now);
  const [plan] = planTargets(snapshot, { now: world.now, force: run.force });
  if (plan.order) {
    const authorities = { get: ({ provider }) => world.cas.find((ca) => ca.provider === provider).authority };
    const limits = new Limits({ ...runtime, store, snapshot });
    const context = { ...runtime, store, snapshot, authorities, limits, solvers, force: run.force, orderTimeout: HOUR };
    const outcome = await issue(context, plan).catch((error) => {
      expect(error.message).toBe("killed");
      return {};
    });
    const subject = { ...runtime, store, target: plan.claim.target };
    if (outcome.status === "failed") expect(outcome.error.code).not.toBe("internal");
    if (outcome.backOff) await recordFailure(subject, outcome.error);
    if (outcome.certificate) await recordSuccess(subject, store.ledgers.origins.get(outcome.certificate.id).provider);
  }
  return { store, done: snapshot.certificates.size > 0 };
}

async function inNewWorld(work) {
  const root = mkdtempSync(`${existsSync("/dev/shm") ? "/dev/shm" : tmpdir()}/acmake-`);
  for (const directory of DIRECTORIES) mkdirSync(`${root}/${directory}`);
  const request = { provider: PROVIDERS[0], fallback: [{ provider: PROVIDERS[1] }] };
  writeFileSync(`${root}/${FILE}`, JSON.stringify({ request }));
  const world = { root, now: Date.now(), runs: 0 };
  world.cas = PROVIDERS.map((provider) => modelCa(provider, world));
  await work(world).finally(() => rmSync(root, { recursive: true }));
}

const issuedBy = ({ orders }) => orders.filter(({ key }) => key);

/** How often the sequences met what the properties are about. */
const met = { uncollected: 0, waits: 0, mostOrders: 0 };

function expectNothingLost({ root, cas }, { store, done }) {
  if (done) return expect(readdirSync(`${root}/keys`)).toHaveLength(1);
  for (const { url, key } of cas.flatMap((ca) => issuedBy(ca).slice(-1))) {
    met.uncollected++;
    expect(recordedOrders(store.ledgers, FILE)).toContainEqual(expect.objectContaining({ url, keyId: stateId(key) }));
    expect(readdirSync(`${root}/keys`)).toContain(stateId(key));
  }
}

function expectWaitKept({ run, runs, now }, ca, before, { store }) {
  if (!run.force && before.waitUntil > now) expect(ca.lastAsked).toBeLessThan(runs);
  const hasIssued = [...store.ledgers.origins.values()].some(({ provider }) => provider === ca.provider);
  if (ca.waitUntil <= now || hasIssued) return;
  met.waits++;
  expect(store.ledgers.failures.get(FILE).retryAfter[ca.provider]).toBe(ca.waitUntil);
}

function expectFewOrders({ run }, ca, before) {
  const placed = ca.orders.length - before.placed;
  met.mostOrders = Math.max(met.mostOrders, placed);
  expect(placed).toBeLessThanOrEqual(run.failsValidation ? TYPES.length : 1);
}

test("no sequence of errors loses an issued certificate, forgets a CA's wait or orders without bound", {
  timeout: 300_000,
}, async () => {
  const property = fc.asyncProperty(runs, (sequence) =>
    inNewWorld(async (world) => {
      // The last run meets no error.
      for (const run of [...sequence, { faults: [], pause: DAY }]) {
        const before = world.cas.map((ca) => ({ ...ca, placed: ca.orders.length, issued: issuedBy(ca).length }));
        const result = await reconcile(world, run);
        expectNothingLost(world, result);
        for (const [at, ca] of world.cas.entries()) {
          expectWaitKept(world, ca, before[at], result);
          expectFewOrders(world, ca, before[at]);
          const { issued } = before[at];
          if (run.faults.length === 0 && issued > 0) expect(issuedBy(ca), "issued again").toHaveLength(issued);
        }
        if (result.done) return;
      }
      expect.fail("there is no certificate, though the errors have ended");
    }),
  );
  await fc.assert(property, { seed: 8555, numRuns: 150 });
  expect(met.uncollected).toBeGreaterThan(20);
  expect(met.waits).toBeGreaterThan(20);
  expect(met.mostOrders).toBe(TYPES.length);
});
