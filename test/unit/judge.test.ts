import { expect, test } from "vitest";
import { claimLinks } from "../../src/plan/claims.ts";
import { createJudge } from "../../src/verify/judge.ts";
import { liveNames } from "../../src/verify/last-look.ts";
import { certificate, target, world } from "./world.ts";

const NAMES = ["a.test"];
const issued = (id, from, to, facts, names = NAMES) => certificate(id, names, from, to, { serial: id, ...facts });

/** What `presented` means for the name's plain target, and for the one whose certificates last six days. */
function verdicts(presented, { stored = true, origin, link, invalid = [] } = {}) {
  const targets = [target("plain", NAMES), target("short", NAMES, { label: "short" })];
  const certificates = [issued("plain", -1, 89), issued("short", -1, 5), ...(stored ? [presented] : [])];
  const live = { "a.test": "plain", "a.test:short": "short", ...(link && { [link]: presented.id }) };
  const snapshot = {
    ...world(targets, certificates, live, { origins: origin && { [presented.id]: origin } }),
    invalid,
  };
  const judge = createJudge(snapshot);
  return claimLinks(targets).flatMap((claim) => liveNames(claim, snapshot).map((own) => judge.verdict(presented, own)));
}

const broken = [{ file: "desired/broken", names: NAMES }];

test.each([
  ["one label's live one", issued("short", -1, 5), { stored: false }, "other live"],
  ["an earlier one of one label", issued("x", -61, 29), { origin: { target: "desired/short" } }, "other stale"],
  [
    "the same, after a rename",
    issued("x", -61, 29),
    { origin: { target: "desired/x", label: "short" } },
    "other stale",
  ],
  ["one that was culled, by its lifetime", issued("x", -9, -3), { stored: false }, "other stale"],
  [
    "an earlier one that outlasts the live one",
    issued("x", -2, 300),
    { origin: { target: "desired/plain" } },
    "stale other",
  ],
  ["a later one that is not linked yet", issued("x", 0, 90), {}, "foreign other"],
  ["a later one that is revoked", issued("x", 0, 90, { revocation: "done" }), {}, "stale other"],
  ["another client's, which lasts longer", issued("x", -0.5, 89.5), { stored: false }, "foreign other"],
  ["an old one for other names", issued("x", -61, 29, {}, ["b.test", "*.a.test"]), {}, "other other"],
  ["an old wildcard", issued("x", -61, 29, {}, ["*.test"]), {}, "stale other"],
  ["that of a label whose target is gone", issued("x", -61, 29), { link: "a.test:x" }, "stale other"],
  [
    "that of a label whose target is invalid",
    issued("x", -61, 29),
    { link: "a.test:x", invalid: broken },
    "other other",
  ],
])("%s", (_, presented, circumstances, expected) => {
  expect(verdicts(presented, circumstances).join(" ")).toBe(expected);
});
