import { expect, test } from "vitest";
import { atWebhook, prepareAlertSweep } from "../lab/alert-sweep.ts";
import { atSyscall, RENAMES, WRITES } from "../lab/sweep.ts";

const sweep = await prepareAlertSweep();
const wasKilled = ({ signal }) => expect(signal).toBe("SIGKILL");
const wentOn = ({ signal, stderr }) => expect([signal, stderr.includes("bug in acmake")]).toEqual([null, false]);

test.for([
  ["a kill at each rename", atSyscall(RENAMES, "signal=KILL"), wasKilled, 5],
  ["a kill while the webhook has the message", atWebhook, wasKilled, 2],
  ["a disk that is full from each write on", atSyscall(WRITES, "error=ENOSPC", { lasting: true }), wentOn, 5],
])("%s loses no alert, as trouble starts or ends", { timeout: 600_000 }, async ([, fault, judge, least]) => {
  expect(Math.min(...(await sweep(fault, judge)))).toBeGreaterThanOrEqual(least);
});
