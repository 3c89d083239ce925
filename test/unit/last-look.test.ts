import { expect, test } from "vitest";
import { planTargets } from "../../src/plan/plan.ts";
import { describeLook } from "../../src/verify/attention.ts";
import { certificate, NOW, target, world } from "./world.ts";

const WHEN = "(looked 2027-01-01 00:00 UTC)";
const stale = { address: "127.0.0.1:993", state: "stale", host: "127.0.0.1", name: "a.test" };
const look = { at: NOW, certificate: "new", fresh: ["127.0.0.1:443"], faults: [stale] };

test.each([
  ["a look", look, {}, [`stale at 127.0.0.1:993; served at 127.0.0.1:443 ${WHEN}`]],
  ["none", undefined, {}, []],
  ["one that saw nothing", { ...look, fresh: [], faults: [] }, {}, [`no server on this machine presents it ${WHEN}`]],
  [
    "one before a renewal",
    { ...look, certificate: "old" },
    {},
    [`stale at 127.0.0.1:993; the next run looks again ${WHEN}`],
  ],
  ["one before verify: []", look, { verify: [] }, []],
  [
    "one before a list",
    look,
    { verify: [{ host: "127.0.0.1", port: 443 }] },
    [`served at 127.0.0.1:443; the next run looks again ${WHEN}`],
  ],
  [
    "one for a name that was dropped",
    { ...look, faults: [{ ...stale, name: "b.test" }] },
    {},
    [`served at 127.0.0.1:443 ${WHEN}`],
  ],
])("what status says of %s", (_, last, settings, expected) => {
  const snapshot = world(
    [target("a", ["a.test"], settings)],
    [certificate("new", ["a.test"], -1, 89)],
    { "a.test": "new" },
    { looks: last && { "desired/a": last } },
  );
  expect(describeLook(planTargets(snapshot, { now: NOW })[0], snapshot)).toEqual(expected);
});
