import { expect, test } from "vitest";
import { atRequest, atSyscall, prepareSweeps, RENAMES, WRITES } from "../lab/sweep.ts";

const sweep = await prepareSweeps();
const wasKilled = ({ signal }) => expect(signal).toBe("SIGKILL");

test.for([
  ["at each write", atSyscall(WRITES, "signal=KILL"), 12],
  ["at each rename", atSyscall(RENAMES, "signal=KILL"), 12],
  ["before each request reaches the CA", atRequest("before"), 7],
  ["after the CA has acted on each request", atRequest("after"), 7],
])("killed %s, a run loses nothing and the next one finishes", { timeout: 600_000 }, async ([, fault, least]) => {
  const points = await Promise.all([sweep("issuance", fault, wasKilled), sweep("renewal", fault, wasKilled)]);
  console.log(points);
  expect(Math.min(...points)).toBeGreaterThanOrEqual(least);
});
