// Whether each of a target's names can be proved.
import { asError } from "../base/error.ts";
import { acceptStandIn, faultAfter, retestCommand, risks, standsInForHttp } from "../challenge/luck.ts";
import type { Probe } from "../challenge/solvers.ts";
import { thumbprintFor } from "../order/account.ts";
import { knownFaults } from "../order/routes.ts";
import { challengesUsed, lastChallenge, type ValidPlan } from "../plan/plan.ts";
import { describeFaults } from "../run/routes.ts";
import type { RouteFault } from "../store/ledger-schemas.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { isAccountBound } from "../target/account-records.ts";
import { type ChallengeType, challengeFor, type Issuer, isDnsType, type Target } from "../target/target.ts";
import { type CheckContext, requesterFor } from "./context.ts";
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
    return await solvers.probe(target, names, {
      thumbprint: await thumbprintFor(context, plan, issuer.provider),
      requester,
      signal,
      lastType,
      standsInForHttp: (name, type) => standsInForHttp(target, name, type),
    });
  } catch (error) {
    signal.throwIfAborted();
    return finding("route", "failed", asError(error));
  }
}

/** `validated` says that a test CA has just got through, which settles what a self-test could not. */
export function routeFindings(plan: ValidPlan, snapshot: Snapshot, probes: Probe[], validated: boolean): Finding[] {
  const { target } = plan.claim;
  const faults = knownFaults(snapshot, target);
  const used = challengesUsed(plan, snapshot);
  const findings = probes.flatMap((probe) => {
    const known = faults.find(({ name, seenBy }) => name === probe.name && seenBy === "self-test");
    const luck = luckFinding(target, probe, known);
    if (!luck) return probeFindings(target, probe, validated, used);
    const passedOver = probe.passedOver.filter(({ type }) => type !== "http-01");
    return [...probeFindings(target, { ...probe, passedOver }, validated, used), luck];
  });
  // No self-test shows what only the CA has seen.
  const seenByCa = describeFaults(
    target,
    faults.filter(({ seenBy }) => seenBy === "ca"),
  );
  return seenByCa ? [...findings, finding("route", "warning", seenByCa)] : findings;
}

function probeFindings(target: Target, probe: Probe, validated: boolean, used: ChallengeType[]): Finding[] {
  const { name: subject, type, verdict, passedOver } = probe;
  const challenge = challengeFor(target, subject);
  if (verdict.status !== "passed") {
    const { error } = verdict;
    if (!type) return [finding("route", "failed", error)];
    if (validated) return [finding("route", "warning", error.with({ hint: "the test CA got through all the same" }))];
    // The request got to a server, or DNS failed first, so NAT is no excuse.
    if (verdict.status === "unproven" && (verdict.reached || verdict.triedAfterDns))
      return [finding("route", "failed", error)];
    const doubt = "behind NAT or split DNS the CA may get through all the same, which --rehearse would show";
    return [finding("route", "failed", error.with({ details: [...error.details, doubt] }))];
  }
  const untested =
    type === "http-01" ? !challenge.httpSelfTest : type && isDnsType(type) && challenge.dns.propagation === "none";
  // Few CAs have the newer types, and only an order shows which do.
  const mayLack = type && isAccountBound(type) && !used.includes(type);
  const hint = "--rehearse has a test CA try it";
  // Unless it is listed, tls-alpn-01 comes before http-01 only for having stood in once, and nobody needs it to work.
  const missed = passedOver.filter((each) => each.type !== "tls-alpn-01" || type !== "http-01" || challenge.types);
  return [
    untested && !validated
      ? finding("route", "warning", {
          subject,
          message: `${type} is not tested, as its self-test is switched off`,
          details: type === "http-01" ? [] : untestedRecord(verdict.record),
          hint,
        })
      : finding("route", "ok", { subject, message: `${type} works${mayLack ? ", if the CA offers it" : ""}` }),
    ...missed.map(({ error }) => finding("route", "warning", error)),
    ...(verdict.caveat ? [finding("route", "warning", verdict.caveat)] : []),
  ];
}

function untestedRecord(line: string | undefined): string[] {
  const cause = "request.challenge.dns.propagation is none";
  return line ? [`${cause}; it needs the record:`, line] : [`the record was published, but not looked for: ${cause}`];
}

/** What an order would put on record, or that a fault which is on record is mended. Only a run can take it off. */
function luckFinding(target: Target, probe: Probe, known: RouteFault | undefined): Finding | undefined {
  const { name, type: used, httpTest } = probe;
  if (!used || !httpTest) return undefined;
  if (httpTest.status === "passed") {
    const message = "http-01 works again, which status shows after the next run that tests it";
    const hint = `run: ${retestCommand(target, httpTest.route?.byHook ?? false)}`;
    const isNews = known && !known.dormant && challengeFor(target, name).httpSelfTest;
    return isNews ? finding("route", "ok", { subject: name, message, hint }) : undefined;
  }
  const fault = standsInForHttp(target, name, used) ? faultAfter({ name, used, httpTest }, known) : undefined;
  if (!fault) return undefined;
  const { message, details } = httpTest.error;
  return finding("route", "warning", {
    subject: name,
    message: `${message}; using ${used} instead`,
    details: [...details, ...risks(target, name, used)],
    hint: `${fault.advice}; ${acceptStandIn(used)}`,
  });
}
