import type { Runtime } from "../base/events.ts";
import { readListeners } from "../base/sockets.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { Survey } from "../run/survey.ts";
import { faultItem } from "../verify/attention.ts";
import type { Conclusion } from "../verify/conclude.ts";
import { expected } from "../verify/last-look.ts";
import { NO_PROC, ownEndpoints } from "../verify/listeners.ts";
import { look } from "../verify/look.ts";
import { type Finding, finding } from "./finding.ts";

/** No fault: the certificate may be for another machine, or an unusual port. */
const UNSERVED = { message: "no server on this machine presents it at the usual ports" };

/** By target file. It looks whether or not a look is due, and records nothing. */
export async function checkServers(
  { plans, snapshot }: Survey,
  { now, signal }: Runtime,
): Promise<Map<string, Finding[]>> {
  const watched = plans.filter((plan): plan is ValidPlan => plan.state !== "invalid" && !!expected(plan, snapshot));
  const listeners = readListeners();
  const conclusions = await look(watched, snapshot, { endpoints: ownEndpoints(listeners), grace: false, signal });
  const firstUnlisted = watched.find(({ claim }) => !claim.target.verify);
  return new Map(
    watched.map((plan) => {
      const conclusion = conclusions.get(plan.file);
      const blind = !listeners && plan === firstUnlisted ? [finding("server", "warning", NO_PROC)] : [];
      const found = [...(conclusion ? findingsOf(conclusion, plan, now()) : []), ...blind];
      return [plan.file, found.length > 0 ? found : [finding("server", "ok", UNSERVED)]];
    }),
  );
}

function findingsOf({ fresh, faults, again }: Conclusion, { claim, file }: ValidPlan, now: number): Finding[] {
  const cutOff = { message: "the time ran out before every server was asked", hint: `run: acmake check ${file}` };
  return [
    ...faults.map((fault) => {
      const { severity, message, details, hint } = faultItem(fault, claim.target, now);
      return finding("server", severity === "error" ? "failed" : "warning", { message, details, hint });
    }),
    ...fresh.map((address) =>
      finding("server", "ok", { message: `the server at ${address} presents the live certificate` }),
    ),
    ...(again === "cut-off" ? [finding("server", "warning", cutOff)] : []),
  ];
}
