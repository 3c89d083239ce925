// Whether each of a target's names can be proved.
import { randomBytes } from "node:crypto";
import { thumbprint } from "../acme/client.ts";
import { asError } from "../base/error.ts";
import { unlessUnreadable } from "../base/read.ts";
import type { Probe } from "../challenge/solvers.ts";
import { lastChallenge, type ValidPlan } from "../plan/plan.ts";
import { readAccountKey } from "../store/accounts.ts";
import type { Issuer, Target } from "../target/target.ts";
import { accountFor, type CheckContext, requesterFor } from "./context.ts";
import { type Finding, finding } from "./finding.ts";

/** Tries the names as an order at `issuer` would. */
export async function probeNames(
  context: CheckContext,
  plan: ValidPlan,
  issuer: Issuer = plan.claim.target.issuers[0],
  names: string[] = plan.claim.target.requestNames,
): Promise<Probe[] | Finding> {
  const { snapshot, solvers, signal } = context;
  const { target } = plan.claim;
  const lastType = lastChallenge(plan, snapshot);
  try {
    solvers.preflight(target, names);
    const requester = await requesterFor(context, plan, issuer);
    const options = { thumbprint: await thumbprintFor(context, plan, issuer), requester, signal, lastType };
    return await solvers.probe(target, names, options);
  } catch (error) {
    signal.throwIfAborted();
    return finding("route", "failed", asError(error));
  }
}

/** `validated` says that a test CA has just got through, which settles what a self-test could not. */
export function routeFindings({ challenge }: Target, probe: Probe, validated: boolean): Finding[] {
  const { name: subject, type, verdict, passedOver } = probe;
  if (verdict.status !== "passed") {
    const { error } = verdict;
    if (!type) return [finding("route", "failed", error)];
    if (validated) return [finding("route", "warning", error.with({ hint: "the test CA got through all the same" }))];
    const doubt = "behind NAT or split DNS the CA may get through all the same, which --rehearse would show";
    return [finding("route", "failed", error.with({ details: [...error.details, doubt] }))];
  }
  const untested =
    type === "http-01" ? !challenge.httpSelfTest : type === "dns-01" && challenge.dns.propagation === "none";
  const hint = "--rehearse has a test CA try it";
  return [
    untested && !validated
      ? finding("route", "warning", {
          subject,
          message: `${type} is not tested, as its self-test is switched off`,
          hint,
        })
      : finding("route", "ok", { subject, message: `${type} works` }),
    ...[...passedOver, ...(verdict.caveat ? [verdict.caveat] : [])].map((error) => finding("route", "warning", error)),
  ];
}

/** A stateless web server answers only for the real account's thumbprint. Other routes work with a made-up one. */
async function thumbprintFor(context: CheckContext, plan: ValidPlan, { provider }: Issuer): Promise<string> {
  const account = accountFor(context, plan, provider);
  const key = account && unlessUnreadable(() => readAccountKey(context.stateDir, account));
  return key ? thumbprint(key) : randomBytes(32).toString("base64url");
}
