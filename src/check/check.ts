// Tries all that an order depends on, without placing one. It neither locks the state directory nor writes in it.

import { setMaxListeners } from "node:events";
import { alertAttention } from "../alert/attention.ts";
import { groupBy, remember, unique } from "../base/collections.ts";
import { settleAll, settleEach, unlessAborted } from "../base/concurrency.ts";
import { AcmakeError } from "../base/error.ts";
import type { Report, Runtime } from "../base/events.ts";
import { nearestExisting } from "../base/read.ts";
import { formatTime } from "../base/time.ts";
import { inspectAccount } from "../ca/inspect.ts";
import { NO_JOURNAL } from "../challenge/solver.ts";
import { createSolvers, type Probe } from "../challenge/solvers.ts";
import { givingWay, HAS_TURN } from "../challenge/turn.ts";
import { findHooks } from "../hooks/find.ts";
import { createHookRunner } from "../hooks/run.ts";
import { openTransport } from "../net/undici.ts";
import type { TargetPlan, ValidPlan } from "../plan/plan.ts";
import { listAttention } from "../run/attention.ts";
import { settingsObstacles, targetObstacles } from "../run/obstacles.ts";
import type { Survey } from "../run/survey.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Issuer } from "../target/target.ts";
import { checkIssuer, contactCa } from "./ca.ts";
import { checkCaa } from "./caa.ts";
import type { CaContact, CheckContext } from "./context.ts";
import { type Finding, finding } from "./finding.ts";
import { checkHooks, checkKeys, checkTimer, checkUser } from "./machine.ts";
import { isNewTarget, newTargetFindings, titleOf } from "./new-target.ts";
import { type Rehearsal, rehearse } from "./rehearse.ts";
import { probeNames, routeFindings } from "./route.ts";
import { checkServers } from "./servers.ts";
import { checkStorage } from "./storage.ts";
import { checkUnits } from "./unit.ts";

interface CheckOptions extends Omit<Rehearsal, "provider" | "hooks"> {
  batch: boolean;
  hookTimeout: number;
  lockTimeout: number;
  jobs: number;
  /** The directory URL of a test CA to order from. */
  rehearse?: string | undefined;
}

export interface Checkup {
  targets: { plan: TargetPlan; findings: Finding[] }[];
  /** About the CAs and this machine. */
  findings: Finding[];
}

export async function check(survey: Survey, options: CheckOptions, runtime: Runtime): Promise<Checkup> {
  const { stateDir, hookDirs, snapshot, plans } = survey;
  const { hookTimeout: timeout, rehearse: provider, responses } = options;
  const { now } = runtime;
  setMaxListeners(0, runtime.signal);
  const found = findHooks(hookDirs);
  const hookFindings = await checkHooks(found, runtime.signal);

  const contacts = new Map<string, Promise<CaContact>>();
  const contact = (issuer: Issuer): Promise<CaContact> =>
    remember(contacts, contactKey(issuer), () => contactCa(issuer, openTransport, runtime));
  const urls = new Map<string, Promise<string | undefined>>();
  // A CA that cannot be asked is a finding of its own.
  const lookUpAccount: CheckContext["lookUpAccount"] = (account) =>
    remember(urls, account.id, () =>
      inspectAccount(stateDir, snapshot, account, runtime).then(
        ({ url }) => url,
        () => undefined,
      ),
    );
  const active = plans.filter((plan): plan is ValidPlan => plan.state !== "invalid" && plan.state !== "shadowed");
  const results = new Map<string, TargetResult>();
  const rehearsed = new Map<string, Finding>();
  const failedHooks = new Map<string, Finding>();

  /** It starts again after it has given way to a run, and then leaves out what it has done. */
  async function tryTargets(signal: AbortSignal): Promise<void> {
    // An order only warns of a failed hook if another route works. For `check` it is a failure, unless it was cut short.
    const report: Report = (event) => {
      const hook = event.type === "warning" && found.hooks.find(({ path }) => path === event.subject);
      if (hook && !signal.aborted) remember(failedHooks, hook.path, () => finding("hooks", "failed", event));
      else runtime.report(event);
    };
    const hooks = createHookRunner({ hooks: found.hooks, stateDir, timeout, report });
    const solvers = createSolvers({ ...runtime, report, hooks, openTransport }, NO_JOURNAL, HAS_TURN);
    const reach = (issuer: Issuer): Promise<CaContact> => unlessAborted(contact(issuer), signal);
    const context: CheckContext = { stateDir, snapshot, solvers, signal, contact: reach, lookUpAccount, responses };

    const untried = active.filter(({ file }) => !results.has(file));
    report({ type: "queued", targets: untried.map(({ file }) => file) });
    await settleEach(untried, options.jobs, async (plan) => {
      signal.throwIfAborted();
      results.set(plan.file, await checkTarget(context, plan));
      report({ type: "done", target: plan.file });
    }).finally(() => solvers.close());

    if (!provider) return;
    const targets = active.flatMap(({ file, claim }) => (rehearsed.has(file) ? [] : claim.target));
    await rehearse(targets, { ...options, provider, hooks }, rehearsed, { now, signal, report });
  }
  // The turn belongs to a directory, and there may be no state directory yet.
  if (active.length > 0) await givingWay(runtime, { ...options, stateDir: nearestExisting(stateDir) }, tryTargets);

  const written = plans.filter((plan) => !isNewTarget(plan));
  const servers = await checkServers({ ...survey, plans: written }, runtime);
  const { defaults } = snapshot;
  if (plans.length === 0 && !(defaults instanceof AcmakeError)) await settleAll(defaults.issuers.map(contact));
  for (const { subject } of hookFindings) failedHooks.delete(subject ?? "");
  return {
    targets: plans.map((plan) => ({
      plan,
      findings: [
        ...(isNewTarget(plan) ? newTargetFindings(plan, snapshot) : []),
        ...targetObstacles(plan, survey, true).map((error) => finding("target", "failed", error)),
        ...findingsOf(plan, snapshot, results.get(plan.file), rehearsed.get(plan.file)),
        ...(servers.get(plan.file) ?? []),
      ],
    })),
    findings: [
      ...settingsObstacles(survey).map((error) => finding("target", "failed", error)),
      ...alertAttention(survey).map((item) =>
        finding("alerts", item.severity === "error" ? "failed" : "warning", item),
      ),
      ...checkUser(stateDir),
      ...checkKeys(stateDir),
      ...(await checkStorage(stateDir, active, runtime.signal)),
      ...(await contactFindings(contacts, active)),
      ...hookFindings.filter(({ status }) => status !== "ok" || failedHooks.size === 0),
      ...failedHooks.values(),
      // No hook is told of a change here, so only the record shows a reload that fails.
      ...listAttention(survey).flatMap((item) => (item.kind === "hooks" ? finding("hooks", "warning", item) : [])),
      ...checkTimer(survey, written),
      ...checkUnits(survey),
    ],
  };
}

const contactKey = ({ provider, caBundle }: Issuer): string => `${provider} ${caBundle}`;

async function contactFindings(contacts: Map<string, Promise<CaContact>>, plans: ValidPlan[]): Promise<Finding[]> {
  const uses = plans.flatMap((plan) => plan.claim.target.issuers.map((issuer) => ({ issuer, title: titleOf(plan) })));
  const users = groupBy(uses, ({ issuer }) => contactKey(issuer));
  const findings = [...contacts].map(async ([key, contact]) => {
    const concerns = unique(users.get(key)?.map(({ title }) => title) ?? []);
    return (await contact).findings.map((each) => (each.check === "ca" ? { ...each, concerns } : each));
  });
  return (await settleAll(findings)).flat();
}

interface TargetResult {
  /** A finding instead of probes says why the names could not be tried at all. */
  probes: Probe[] | Finding;
  issuance: Finding[];
}

async function checkTarget(context: CheckContext, plan: ValidPlan): Promise<TargetResult> {
  const probes = await probeNames(context, plan);
  const issuers = await settleAll(plan.claim.target.issuers.map((issuer) => checkIssuer(context, plan, issuer)));
  const caa = await checkCaa(context, plan, Array.isArray(probes) ? probes : []);
  return { probes, issuance: [...caa, ...issuers.flat()] };
}

/** Only an order would show whether a limit or a pause still holds. */
function limitFindings({ limit, failure, retryAt }: ValidPlan): Finding[] {
  const { code, message, hint } = (limit ?? failure)?.error ?? {};
  if (code !== "rate-limited") return [];
  const details = retryAt ? [`the next order waits until ${formatTime(retryAt)}`] : [];
  return [finding("ca", "warning", { message: `when last asked: ${message}`, details, hint })];
}

function findingsOf(
  plan: TargetPlan,
  snapshot: Snapshot,
  result: TargetResult | undefined,
  rehearsal: Finding | undefined,
): Finding[] {
  if (plan.state === "invalid") return [];
  if (!result) return [finding("target", "ok", { message: `orders nothing, as it is ${plan.reason}` })];
  const { probes, issuance } = result;
  const validated = rehearsal?.status === "ok";
  return [
    ...(Array.isArray(probes) ? routeFindings(plan, snapshot, probes, validated) : [probes]),
    ...issuance,
    ...limitFindings(plan),
    ...(rehearsal ? [rehearsal] : []),
  ];
}
