// Whether each of a target's names can be proved, and its CAA records allow the certificate.
import { randomBytes } from "node:crypto";
import { thumbprint } from "../acme/client.ts";
import { settleAll } from "../base/concurrency.ts";
import { asError } from "../base/error.ts";
import type { Prompter } from "../base/prompt.ts";
import { createDnsClient } from "../challenge/dns/query.ts";
import type { Probe, Solvers } from "../challenge/solvers.ts";
import { isIp } from "../pki/names.ts";
import type { ValidPlan } from "../plan/plan.ts";
import { listAccounts, readAccountKey, type StoredAccount } from "../store/accounts.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Issuer, Target } from "../target/target.ts";
import type { Contact } from "./ca.ts";
import { findCaa, judgeCaa } from "./caa.ts";
import { type Finding, finding } from "./finding.ts";

export interface Surroundings {
  stateDir: string;
  snapshot: Snapshot;
  solvers: Solvers;
  signal: AbortSignal;
  responses: Prompter | undefined;
  contact(issuer: Issuer): Promise<Contact>;
}

export async function probeNames(around: Surroundings, plan: ValidPlan): Promise<Probe[] | Finding> {
  const { snapshot, solvers, signal } = around;
  const { target } = plan.claim;
  const lastType = snapshot.memory.origins.get((plan.certificate ?? plan.served)?.id ?? "")?.challenge;
  try {
    solvers.preflight(target, target.requestNames);
    const options = { thumbprint: await thumbprintFor(around, plan), signal, lastType };
    return await solvers.probe(target, target.requestNames, options);
  } catch (error) {
    signal.throwIfAborted();
    return finding("route", "failed", asError(error));
  }
}

/** `validated` says that a test CA has just got through, which settles what a self-test could not. */
export function judgeRoute({ challenge }: Target, probe: Probe, validated: boolean): Finding[] {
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

export async function checkCaa(around: Surroundings, plan: ValidPlan, probes: Probe[]): Promise<Finding[]> {
  const { issuers, requestNames, challenge } = plan.claim.target;
  const dns = createDnsClient(challenge.dns.resolvers, around.signal);

  async function checkName(name: string): Promise<Finding[]> {
    const found = await findCaa(dns, name);
    if (!found) return [];
    if ("check" in found) return [found];
    const type = probes.find((probe) => probe.name === name)?.type;
    const judged = issuers.map(async (issuer, index): Promise<Finding> => {
      const { provider } = issuer;
      const identities = (await around.contact(issuer)).directory?.meta.caaIdentities ?? [];
      const accountUrl = around.snapshot.memory.accounts.get(accountFor(around, plan, provider)?.id ?? "")?.url;
      const verdict = judgeCaa(name, found, { provider, identities, accountUrl, type });
      return weigh(verdict, index);
    });
    return settleAll(judged);
  }

  const hostnames = requestNames.filter((name) => !isIp(name));
  const findings = (await settleAll(hostnames.map(checkName))).flat();
  const free = findings.length === 0 && hostnames.length > 0;
  return free ? [finding("caa", "ok", { message: "no CAA record restricts the choice of CA" })] : findings;
}

/** A fallback that cannot be used costs no certificate while the first CA works. */
export function weigh(verdict: Finding, issuerIndex: number): Finding {
  return issuerIndex > 0 && verdict.status === "failed" ? { ...verdict, status: "warning" } : verdict;
}

/** A stateless web server answers for one account only. To every other way, a made-up thumbprint is as good. */
async function thumbprintFor(around: Surroundings, plan: ValidPlan): Promise<string> {
  const account = accountFor(around, plan, plan.claim.target.issuers[0].provider);
  const key = account && unlessUnreadable(() => readAccountKey(around.stateDir, account));
  return key ? thumbprint(key) : randomBytes(32).toString("base64url");
}

/** The one that an order would use. */
export function accountFor(
  { stateDir, snapshot }: Surroundings,
  plan: ValidPlan,
  provider: string,
): StoredAccount | undefined {
  const all = (unlessUnreadable(() => listAccounts(stateDir)) ?? []).filter((each) => each.provider === provider);
  const preferred = (plan.certificate ?? plan.served)?.accountId;
  return all.find(({ id }) => id === preferred) ?? all.find(({ id }) => snapshot.memory.accounts.has(id)) ?? all[0];
}

/** `check` also works for a user who may not read the keys. */
function unlessUnreadable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
