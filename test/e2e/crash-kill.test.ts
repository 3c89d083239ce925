import { expect, test } from "vitest";
import { atRequest, atSyscall, prepareSweeps, RENAMES } from "../lab/sweep.ts";

const { issuance, renewal } = await prepareSweeps();
const wasKilled = ({ signal }) => expect(signal).toBe("SIGKILL");

// A kill at a write leaves what a kill at the next rename does: only the temporary file differs.
test.for([
  ["at each rename", atSyscall(RENAMES, "signal=KILL"), 12],
  ["before each change reaches the CA", atRequest("before"), 3],
  ["after the CA has acted on each request", atRequest("after"), 8],
])("killed %s, a run loses nothing and the next one finishes", { timeout: 600_000 }, async ([, fault, least]) => {
  const points = await Promise.all([issuance(fault, wasKilled), renewal(fault, wasKilled)]);
  expect(Math.min(...points)).toBeGreaterThanOrEqual(least);
});
