import fc from "fast-check";
import { expect, test } from "vitest";
import { planCull } from "../../src/plan/cull.ts";
import { planTargets } from "../../src/plan/plan.ts";
import { linkName } from "../../src/target/target.ts";
import { CA, carryOut, certificate, DAY, HOUR, NOW, target, world } from "./world.ts";

const STAGING = "https://acme-staging-v02.api.letsencrypt.org/directory";
const NAMES = ["a.test", "b.test", "c.test", "*.c.test", "192.0.2.1"];
const check = (property, numRuns = 400) => fc.assert(property, { seed: 8555, numRuns });
const sometimes = (...values) => fc.constantFrom(undefined, undefined, ...values);
const names = fc.shuffledSubarray(NAMES, { minLength: 1, maxLength: 3 });
const lifetime = fc.constantFrom(1 / 24, 1, 6.67, 45, 90, 398);

const settings = fc.record({
  label: fc.constantFrom("", "", "rsa"),
  priority: fc.integer({ min: -1, max: 1 }),
  margin: sometimes(DAY, 20 * DAY, 500 * DAY),
  requiredKeyType: sometimes("rsa", "ecdsa"),
  issuer: fc.record({ provider: fc.constantFrom(CA, CA, STAGING), profile: sometimes("short", "long") }),
  key: fc.record({ reuse: fc.boolean(), id: sometimes("key-0") }),
});

const facts = fc.record({
  key: fc.constantFrom({ type: "rsa" }, { type: "ecdsa" }),
  hasKey: fc.constantFrom(true, true, true, false),
  revocation: sometimes(undefined, "done"),
  placeholder: sometimes(undefined, true),
  provider: sometimes(CA, STAGING),
});

const worlds = fc
  .record({
    targets: fc.array(fc.tuple(names, settings), { maxLength: 5 }),
    certificates: fc.array(fc.tuple(names, fc.integer({ min: -20, max: 150 }), lifetime, facts), { maxLength: 6 }),
    links: fc.dictionary(fc.constantFrom(...NAMES, "a.test:rsa"), fc.constantFrom("0", "1", "2", "")),
    windows: fc.dictionary(fc.constantFrom("0", "1", "2"), fc.integer({ min: -100, max: 400 })),
    replaced: fc.subarray(["0", "1", "2"]),
    orderedFor: fc.constantFrom("desired/t0", "desired/t1", "desired/gone"),
  })
  .map(({ targets, certificates, links, windows, replaced, orderedFor }) => {
    const stored = certificates.map(([names, percentSpent, life, facts], id) => {
      const from = (-percentSpent / 100) * life;
      return certificate(`${id}`, names, from, from + life, facts);
    });
    const advice = Object.entries(windows).map(([id, days]) => [id, { window: { renewAt: NOW + days * DAY } }]);
    const origins = { 3: { target: orderedFor, obtainedAt: NOW - 2 * DAY, replaces: replaced, hasty: 0 } };
    const wanted = targets.map(([names, settings], index) => target(`t${index}`, names, settings));
    return world(wanted, stored, links, { advice: Object.fromEntries(advice), origins });
  });

const summary = (plans) => plans.map((plan) => ({ ...plan, covering: undefined, order: plan.order?.replaces.sort() }));

test("the plan does not depend on the order in which files are read, and changes nothing", () => {
  check(
    fc.property(worlds, (snapshot) => {
      const before = structuredClone(snapshot);
      const certificates = new Map([...snapshot.certificates].reverse());
      const reversed = { ...snapshot, targets: snapshot.targets.toReversed(), certificates };
      expect(summary(planTargets(reversed, { now: NOW }))).toEqual(summary(planTargets(snapshot, { now: NOW })));
      expect(structuredClone(snapshot)).toEqual(before);
    }),
  );
});

test("every wanted name has one owner, and no rival of higher priority", () => {
  check(
    fc.property(worlds, (snapshot) => {
      const claims = planTargets(snapshot, { now: NOW }).map(({ claim }) => claim);
      for (const { names, label, priority } of snapshot.targets) {
        for (const name of names) {
          const owners = claims.filter(({ links }) => links.includes(linkName(name, label)));
          expect(owners).toHaveLength(1);
          expect(owners[0].target.priority).toBeGreaterThanOrEqual(priority);
        }
      }
    }),
  );
});

test("after a plan is carried out there is nothing to do, whatever the CA's lifetimes and however wrong the clock", () => {
  const skews = fc.constantFrom(0, 0, -300_000, 300_000, -365 * DAY, 365 * DAY);
  check(
    fc.property(worlds, lifetime, skews, (original, life, skew) => {
      const snapshot = structuredClone(original);
      snapshot.ledgers.runs.set("last", { clockOffset: skew });
      carryOut(snapshot, NOW, () => ({ notBefore: NOW + skew, notAfter: NOW + skew + life * DAY }));
      for (const plan of planTargets(snapshot, { now: NOW })) {
        expect(plan).toMatchObject({ relink: [], placeholders: [] });
        expect(plan.order).toBeUndefined();
        for (const link of plan.claim.links) {
          const served = snapshot.certificates.get(snapshot.live.get(link));
          expect(served.names).toEqual(expect.arrayContaining(plan.names));
          expect(served.revocation).toBeUndefined();
          if (skew === 0) expect(served.notAfter).toBeGreaterThan(NOW);
        }
      }
    }),
    1500,
  );
});

test("no link moves to a certificate that was ordered for a target with another label, key or CA", () => {
  const request = ({ label, key, issuers }) => ({ label, key, issuers });
  check(
    fc.property(worlds, lifetime, (original, life) => {
      const snapshot = structuredClone(original);
      snapshot.ledgers.origins.clear();
      for (const now of [NOW, NOW + 400 * DAY]) {
        carryOut(snapshot, now, () => ({ notBefore: now, notAfter: now + life * DAY }));
        for (const { claim } of planTargets(snapshot, { now })) {
          const files = claim.links.map((link) => snapshot.ledgers.origins.get(snapshot.live.get(link))?.target);
          for (const owner of snapshot.targets.filter(({ file }) => files.includes(file))) {
            expect(request(owner)).toEqual(request(claim.target));
          }
        }
      }
    }),
  );
});

test("hourly runs keep every link valid, and never order for one target twice running", () => {
  check(
    fc.property(worlds, fc.constantFrom(1, 6.67), (original, life) => {
      const snapshot = structuredClone(original);
      const lastOrder = new Map();
      for (let now = NOW; now < NOW + 4 * DAY; now += HOUR) {
        for (const file of carryOut(snapshot, now, () => ({ notBefore: now, notAfter: now + life * DAY }))) {
          expect(now - (lastOrder.get(file) ?? 0)).toBeGreaterThan(HOUR);
          lastOrder.set(file, now);
        }
        const links = snapshot.targets.flatMap(({ names, label }) => names.map((name) => linkName(name, label)));
        const lapsed = links.filter((link) => snapshot.certificates.get(snapshot.live.get(link)).notAfter <= now);
        expect(lapsed).toEqual([]);
      }
    }),
    60,
  );
});

test("culling takes nothing that a remaining link, target or certificate needs", () => {
  check(
    fc.property(worlds, fc.boolean(), (original, retired) => {
      const snapshot = structuredClone(original);
      const keys = [...snapshot.certificates.values()].map(({ keyId }) => keyId);
      const culling = planCull(snapshot, { now: NOW, retired, keys });
      for (const link of culling.links) snapshot.live.delete(link);
      for (const id of culling.certificates) snapshot.certificates.delete(id);

      expect([...snapshot.live.values()].filter((id) => culling.certificates.includes(id))).toEqual([]);
      const needed = [...snapshot.certificates.values()].map(({ keyId }) => keyId);
      needed.push(...snapshot.targets.map(({ key }) => key.id));
      expect(culling.keys.filter((id) => needed.includes(id))).toEqual([]);
      const preferred = (each) => planTargets(each, { now: NOW }).map((plan) => [plan.file, plan.certificate?.id]);
      expect(preferred(snapshot).sort()).toEqual(preferred(original).sort());
    }),
  );
});
