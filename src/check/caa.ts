// Whether a name's CAA records let each of a target's CAs issue, and how to correct them.
import { settleAll, unlessAborted } from "../base/concurrency.ts";
import { asError } from "../base/error.ts";
import {
  allows,
  type CaaPolicy,
  type CaaRecords,
  correctedValues,
  type Grant,
  objection,
  readPolicy,
  showRecord,
  showRecords,
} from "../challenge/caa.ts";
import type { Probe } from "../challenge/solvers.ts";
import { isIp } from "../pki/names.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { ChallengeType, Issuer } from "../target/target.ts";
import { type CheckContext, requesterFor } from "./context.ts";
import { type Finding, finding, softenForFallback } from "./finding.ts";
import { probeNames } from "./route.ts";

/** `probes` are those made for the target's first CA. */
export async function checkCaa(context: CheckContext, plan: ValidPlan, probes: Probe[]): Promise<Finding[]> {
  const { target } = plan.claim;
  const hostnames = target.requestNames.filter((name) => !isIp(name));
  const restricted = new Map<string, CaaRecords>();
  const lookups = hostnames.map(async (name) => {
    try {
      return { name, found: await unlessAborted(context.solvers.findCaa(target, name), context.signal) };
    } catch (thrown) {
      context.signal.throwIfAborted();
      return { name, failure: lookupFinding(name, asError(thrown).message) };
    }
  });
  const findings: Finding[] = [];
  for (const { name, found, failure } of await settleAll(lookups)) {
    if (found) restricted.set(name, found);
    if (failure) findings.push(failure);
  }

  for (const [index, issuer] of restricted.size > 0 ? target.issuers.entries() : []) {
    const requester = await requesterFor(context, plan, issuer);
    const policies = new Map([...restricted].map(([name, found]) => [name, readPolicy(name, found, requester)]));
    const chosen = index === 0 ? probes : await probeForFallback(context, plan, issuer, policies, probes);
    for (const [name, policy] of policies) {
      const type = chosen.find((probe) => probe.name === name)?.type;
      findings.push(...policyFindings(name, policy, type).map((each) => softenForFallback(each, index)));
    }
  }
  const unrestricted = findings.length === 0 && hostnames.length > 0;
  return unrestricted ? [finding("caa", "ok", { message: "no CAA record restricts the choice of CA" })] : findings;
}

/** Where the records do not allow a fallback CA the first CA's type, an order there would choose anew. */
async function probeForFallback(
  context: CheckContext,
  plan: ValidPlan,
  issuer: Issuer,
  policies: Map<string, CaaPolicy>,
  probes: Probe[],
): Promise<Probe[]> {
  const names = probes.flatMap(({ name, type }) => {
    const policy = policies.get(name);
    return policy && allows(policy, undefined) && !allows(policy, type) ? [name] : [];
  });
  const again = names.length > 0 ? await probeNames(context, plan, issuer, names) : [];
  return [...(Array.isArray(again) ? again.filter(({ type }) => type) : []), ...probes];
}

function lookupFinding(name: string, reason: string): Finding {
  const broken = reason.includes("SERVFAIL");
  const hint = broken
    ? "a CA does not issue while this lookup fails: repair the zone's name servers or its DNSSEC"
    : "check /etc/resolv.conf, or set request.challenge.dns.resolvers";
  const message = `cannot look up CAA records: ${reason}`;
  return finding("caa", broken ? "failed" : "warning", { subject: name, message, hint });
}

/** The verdict, then a finding for each faulty record that is meant for the CA. */
function policyFindings(name: string, policy: CaaPolicy, type: ChallengeType | undefined): Finding[] {
  const { owner, critical, grants } = policy;
  const status = allows(policy, type) ? "warning" : "failed";
  const faults = grants.filter(({ fault }) => fault).map((grant) => faultFinding(name, owner, grant, status));
  // Advice to add a record would mislead where there is one to correct.
  const onlyFaults = !critical && faults.length > 0 && !grants.some(({ counts }) => counts);
  return onlyFaults ? faults : [verdict(name, policy, type), ...faults];
}

function faultFinding(name: string, owner: string, grant: Grant, status: Finding["status"]): Finding {
  const { record, fault, counts } = grant;
  const corrected = correctedValues(grant).map((value) => showRecord(owner, { ...record, value }));
  return finding("caa", status, {
    subject: name,
    message: `a CAA record at ${owner} ${fault}${counts ? "" : ", so it allows nothing"}`,
    details: [showRecord(owner, record)],
    hint: `write it as ${corrected.join(" and ")}`,
  });
}

function verdict(name: string, policy: CaaPolicy, type: ChallengeType | undefined): Finding {
  const { owner, critical, relevant, usable, requester } = policy;
  const { provider, identities, accountUrl } = requester;
  const lead = `the CAA records at ${owner}`;
  const say = (status: Finding["status"], message: string, hint: string): Finding =>
    finding("caa", status, { subject: name, message, details: showRecords(policy), hint });

  if (allows(policy, type)) {
    if (accountUrl !== undefined || !usable.some(({ account }) => account))
      return finding("caa", "ok", { subject: name, message: `${lead} allow ${provider}` });
    const message = `${lead} allow ${provider} only for certain accounts, and no account's URL is known here yet`;
    return say("warning", message, "compare accounturi with what acmake account-url prints");
  }
  if (!critical && identities.length === 0 && relevant.some(({ value }) => !/^\s*(;|$)/.test(value))) {
    const message = `${lead} allow only some CAs, and ${provider} does not say what they call it`;
    return say("warning", message, "compare them with the CA's documentation");
  }
  return say("failed", objection(policy, type), remedy(policy, type));
}

function remedy(policy: CaaPolicy, type: ChallengeType | undefined): string {
  const { owner, critical, tag, grants, usable, requester } = policy;
  const { identities, accountUrl } = requester;
  if (critical) return "remove it, or set its flags to 0";
  if (usable.length > 0) return `make a type that they allow work for this target, or add ${type} to validationmethods`;
  const add = (value: string): string => `add the record ${showRecord(owner, { tag, value })}`;
  const other = grants.find(({ counts }) => counts);
  if (!other) return `${add(identities[0] ?? "THE-CA'S-DOMAIN")}, or choose a CA that they allow`;
  const methods = other.methods ? `; validationmethods=${other.methods.join(",")}` : "";
  return add(`${other.identity}; accounturi=${accountUrl}${methods}`);
}
