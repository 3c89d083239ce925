import { expect, test } from "vitest";
import { AcmakeError } from "../../src/base/error.ts";
import { afterError, afterReading, isOverdue, isRationed, overdueAt } from "../../src/order/policy.ts";
import { DAY, HOUR, NOW } from "./world.ts";

const error = (code, facts) => new AcmakeError(code, "it failed", facts);
const problem = (type) => ({ type: `urn:ietf:params:acme:error:${type}` });
const ERRORS = {
  down: error("unreachable", { retry: "soon" }),
  untrusted: error("unreachable", { retry: "later" }),
  limited: error("rate-limited", { retry: "soon", retryAt: NOW + HOUR }),
  refused: error("refused"),
  noDirectory: error("refused", { retry: "later" }),
  garbled: error("bad-reply"),
  huge: error("limit"),
  slow: error("timeout"),
  comeBackInAWeek: error("timeout", { retryAt: NOW + 7 * DAY }),
  selfTest: error("challenge"),
  invalid: error("validation"),
  caa: error("validation", { problem: problem("caa") }),
  unagreed: error("terms"),
  newTerms: error("terms", { problem: problem("userActionRequired") }),
  disk: error("system"),
};

/** The situation is given as the names of its flags. */
function decide(phase, name, flags = "") {
  const set = Object.fromEntries(flags.split(" ").map((flag) => [flag, true]));
  const situation = {
    ...set,
    remedy: set.keyRefused && "other-key",
    failedTypes: set.typeFailed && ["http-01"],
    overdueAt: NOW + 2 * DAY,
  };
  return afterError(phase, ERRORS[name], situation);
}

test.each([
  // A CA that is out of order passes the target on; an answer to the request does not.
  ["new", "down", "", "keep", "next-ca"],
  ["new", "untrusted", "", "keep", "next-ca"],
  ["new", "limited", "", "keep", "next-ca"],
  ["new", "noDirectory", "", "keep", "next-ca"],
  ["new", "garbled", "", "keep", "next-ca"],
  ["new", "slow", "", "keep", "next-ca"],
  ["new", "refused", "", "keep", "stop"],
  ["new", "unagreed", "", "keep", "stop"],
  // Before a key is sent, an order that the CA refuses or garbles is of no use.
  ["pending", "down", "", "keep", "next-ca"],
  ["pending", "untrusted", "", "keep", "next-ca"],
  ["pending", "selfTest", "", "keep", "stop"],
  ["pending", "refused", "", "abandon", "stop"],
  ["pending", "garbled", "", "abandon", "next-ca"],
  ["pending", "huge", "", "abandon", "next-ca"],
  ["ready", "disk", "", "keep", "stop"],
  // Afterwards, only the CA's word that it has failed ends it.
  ["finalizing", "refused", "keyCommitted", "keep", "stop"],
  ["finalizing", "garbled", "keyCommitted", "keep", "next-ca"],
  ["processing", "down", "keyCommitted", "keep", "next-ca"],
  ["valid", "down", "keyCommitted", "keep", "next-ca"],
  ["valid", "refused", "keyCommitted resumed", "keep", "stop"],
  ["failed", "refused", "keyCommitted", "abandon", "stop"],
  // A slow CA gets its time once.
  ["processing", "slow", "keyCommitted", "keep", "stop"],
  ["processing", "slow", "keyCommitted caWasSlow", "keep", "next-ca"],
  // A failed validation.
  ["failed", "invalid", "typeFailed", "abandon", "other-challenge"],
  ["failed", "invalid", "", "abandon", "stop"],
  // A remedy is one more order, if the run may place one.
  ["failed", "refused", "keyCommitted keyRefused", "abandon", "other-key"],
  ["failed", "refused", "keyCommitted keyRefused lastOrder", "abandon", "stop"],
  ["failed", "refused", "keyCommitted keyRefused collectOnly", "abandon", "stop"],
  ["failed", "caa", "typeFailed", "abandon", "stop"],
  ["failed", "invalid", "typeFailed rationed", "abandon", "stop"],
  ["failed", "invalid", "typeFailed lastOrder", "abandon", "stop"],
  ["failed", "invalid", "resumed inherited", "abandon", "order-again"],
  ["failed", "invalid", "inherited", "abandon", "stop"],
  // An earlier run's order does not block the target for ever.
  ["recorded", "refused", "resumed", "abandon", "order-again"],
  ["recorded", "garbled", "resumed", "abandon", "order-again"],
  ["recorded", "noDirectory", "resumed", "keep", "next-ca"],
  ["recorded", "refused", "resumed keyCommitted", "keep", "order-again"],
  ["recorded", "garbled", "resumed keyCommitted", "keep", "next-ca"],
  ["recorded", "down", "resumed keyCommitted overdue", "keep", "order-again"],
  ["recorded", "limited", "resumed keyCommitted overdue", "keep", "next-ca"],
  ["valid", "garbled", "resumed keyCommitted overdue", "keep", "order-again"],
  ["valid", "refused", "resumed keyCommitted force", "keep", "order-again"],
  ["valid", "refused", "keyCommitted force", "keep", "stop"],
  ["valid", "disk", "resumed keyCommitted force", "keep", "stop"],
  // With nothing due, no other CA is asked, and what cannot be had is let go.
  ["valid", "down", "resumed keyCommitted collectOnly", "keep", "stop"],
  ["valid", "down", "resumed keyCommitted collectOnly overdue", "abandon", "order-again"],
])("%s, %s (%s): %s, then %s", (phase, name, flags, order, next) => {
  expect(decide(phase, name, flags)).toMatchObject({ order, next });
});

test("a CA's wait is kept, but one between polls ends when the order is overdue", () => {
  expect(decide("new", "limited").waitUntil).toBe(NOW + HOUR);
  expect(decide("processing", "comeBackInAWeek", "keyCommitted").waitUntil).toBe(NOW + 2 * DAY);
  expect(decide("new", "down").waitUntil).toBeUndefined();
});

test("only what costs the CA nothing starts no back-off", () => {
  expect(Object.keys(ERRORS).filter((name) => !decide("new", name).backOff)).toEqual(["unagreed", "disk"]);
});

test.each([
  ["pending", "sameRequest", "resume"],
  ["pending", "", "abandon"],
  ["pending", "sameRequest overdue", "abandon"],
  ["ready", "sameRequest force", "abandon"],
  ["ready", "sameRequest force keyCommitted collectable", "resume"],
  ["invalid", "sameRequest keyCommitted collectable", "abandon"],
  ["processing", "sameRequest keyCommitted collectable", "resume"],
  ["processing", "sameRequest keyCommitted collectable overdue", "skip"],
  ["valid", "sameRequest keyCommitted collectable overdue", "resume"],
  ["valid", "sameRequest", "abandon"],
  ["valid", "sameRequest keyCommitted", "abandon"],
  ["valid", "keyCommitted collectable", "skip"],
  ["valid", "keyCommitted collectable collectOnly", "abandon"],
  ["no-account", "sameRequest", "abandon"],
  ["no-account", "sameRequest keyCommitted collectable", "skip"],
])("a recorded order that is %s (%s): %s", (status, flags, verdict) => {
  expect(afterReading({ status, ...Object.fromEntries(flags.split(" ").map((flag) => [flag, true])) })).toBe(verdict);
});

test("an order gets two days, a quarter of what its certificate has left, or at least ten minutes", () => {
  const record = { placedAt: NOW };
  const hours = [undefined, NOW + 30 * DAY, NOW + 8 * HOUR, NOW].map((end) => (overdueAt(record, end) - NOW) / HOUR);
  expect(hours).toEqual([48, 48, 2, expect.closeTo(1 / 6)]);
  expect([-3, 1, 3].map((days) => isOverdue(record, undefined, NOW + days * DAY))).toEqual([true, false, true]);
});

test("within the hour, one retry in eight may try other types of challenge", () => {
  expect([1, 7, 8].map((count) => isRationed({ at: NOW, count }, NOW + HOUR / 4))).toEqual([true, true, false]);
  expect(isRationed({ at: NOW, count: 1 }, NOW + HOUR)).toBe(false);
});
