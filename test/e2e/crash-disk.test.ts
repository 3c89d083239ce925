import { expect, test } from "vitest";
import { atSyscall, DIRECTORY_SYNCS, prepareSweeps, RENAMES, WRITES } from "../lab/sweep.ts";

const { issuance, renewal } = await prepareSweeps();

/** Only the cache and the record of the last run may fail to be written without failing the run. */
const says = (cause, hint) => (result) => {
  expect(result.stderr).not.toContain("bug in acmake");
  expect([0, 1]).toContain(result.status);
  if (result.status === 1) expect(result.stderr).toMatch(new RegExp(`${cause}.*hint: ${hint}`, "s"));
};
const full = says("no space left on device", "free some disk space");
const broken = says("i/o error", "check the disk");

test.for([
  ["a disk that is full from each write on", atSyscall(WRITES, "error=ENOSPC", { lasting: true }), full, 12],
  ["an I/O error at each rename", atSyscall(RENAMES, "error=EIO"), broken, 12],
  ["an I/O error after each rename", atSyscall(DIRECTORY_SYNCS, "error=EIO"), broken, 12],
])("%s loses nothing, and the next run finishes", { timeout: 600_000 }, async ([, fault, judge, least]) => {
  const points = await Promise.all([issuance(fault, judge), renewal(fault, judge)]);
  expect(Math.min(...points)).toBeGreaterThanOrEqual(least);
});
