// Tries all that an order depends on, without placing one. It takes no lock and writes nothing in the state directory.
import { setMaxListeners } from "node:events";
import { statSync } from "node:fs";
import { remember } from "../base/collections.ts";
import { limiter, settleAll } from "../base/concurrency.ts";
import { AcmakeError } from "../base/error.ts";
import type { Report, Runtime } from "../base/events.ts";
import { isRoot } from "../base/users.ts";
import type { Journal } from "../challenge/context.ts";
import { createSolvers, type Probe } from "../challenge/solvers.ts";
import { findHooks } from "../hooks/find.ts";
import { createHookRunner } from "../hooks/run.ts";
import { openTransport } from "../net/undici.ts";
import type { TargetPlan, ValidPlan } from "../plan/plan.ts";
import type { Survey } from "../report/survey.ts";
import type { Issuer } from "../target/target.ts";
import { type Contact, contactCa } from "./ca.ts";
import { checkCaa } from "./caa.ts";
import { type Finding, finding } from "./finding.ts";
import { checkHooks } from "./hooks.ts";
import { checkIssuer } from "./issuer.ts";
import { settingsObstacles, targetObstacles } from "./obstacles.ts";
import { type Rehearsal, rehearse } from "./rehearse.ts";
import { judgeRoute, probeNames } from "./route.ts";
import type { Surroundings } from "./surroundings.ts";
import { checkTimer } from "./timer.ts";

interface CheckOptions extends Omit<Rehearsal, "provider" | "hooks"> {
  hookTimeout: number;
  jobs: number;
  /** The directory URL of a test CA to order from. */
  rehearse?: string | undefined;
}

export interface Checkup {
  targets: { plan: TargetPlan; findings: Finding[] }[];
  /** About the CAs and this machine. */
  findings: Finding[];
}

/** Without a state directory to write to, what a killed `check` had published stays. It is only a made-up token. */
const NO_JOURNAL: Journal = { add: async () => "", remove: async () => {} };

export async function check(survey: Survey, options: CheckOptions, outer: Runtime): Promise<Checkup> {
  const { stateDir, hookDirs, snapshot, plans } = survey;
  const { hookTimeout: timeout, rehearse: provider, responses } = options;
  const { now, signal } = outer;
  setMaxListeners(0, signal);
  const found = findHooks(hookDirs);
  const hookFindings = await checkHooks(found, signal);

  // An order only warns of a hook that fails while another way works. Here that is what was asked about.
  const failedHooks = new Map<string, Finding>();
  const report: Report = (event) => {
    const hook = event.type === "warning" && found.hooks.find(({ path }) => path === event.subject);
    if (hook) remember(failedHooks, hook.path, () => finding("hooks", "failed", event));
    else outer.report(event);
  };
  const runtime = { now, signal, report };
  const hooks = createHookRunner({ hooks: found.hooks, stateDir, timeout, report });
  const solvers = createSolvers({ now, report, hooks, openTransport, journal: NO_JOURNAL });
  const contacts = new Map<string, Promise<Contact>>();
  const contact = (issuer: Issuer): Promise<Contact> =>
    remember(contacts, `${issuer.provider} ${issuer.caBundle}`, () => contactCa(issuer, openTransport, runtime));
  const around: Surroundings = { stateDir, snapshot, solvers, signal, contact, responses };

  const active = plans.filter((plan): plan is ValidPlan => plan.state !== "invalid" && plan.state !== "shadowed");
  const inTurn = limiter(options.jobs);
  report({ type: "queued", targets: active.map(({ file }) => file) });
  const examining = active.map(async (plan) => {
    const result = await inTurn(() => examine(around, plan));
    report({ type: "done", target: plan.file });
    return [plan.file, result] as const;
  });
  const examined = new Map(await settleAll(examining).finally(() => solvers.close()));
  const targets = active.map(({ claim }) => claim.target);
  const rehearsed = provider ? await rehearse(targets, { ...options, provider, hooks }, runtime) : undefined;

  const { defaults } = snapshot;
  if (plans.length === 0 && !(defaults instanceof AcmakeError)) await settleAll(defaults.issuers.map(contact));
  for (const { subject } of hookFindings) failedHooks.delete(subject ?? "");
  return {
    targets: plans.map((plan) => ({
      plan,
      findings: [
        ...targetObstacles(plan, survey, true).map((error) => finding("target", "failed", error)),
        ...findingsOf(plan, examined.get(plan.file), rehearsed?.get(plan.file)),
      ],
    })),
    findings: [
      ...settingsObstacles(survey).map((error) => finding("target", "failed", error)),
      ...checkUser(stateDir),
      ...(await settleAll([...contacts.values()])).flatMap(({ findings }) => findings),
      ...hookFindings.filter(({ status }) => status !== "ok" || failedHooks.size === 0),
      ...failedHooks.values(),
      ...checkTimer(stateDir, plans),
    ],
  };
}

interface Examined {
  /** A finding is why the names could not be tried at all. */
  probes: Probe[] | Finding;
  issuance: Finding[];
}

async function examine(around: Surroundings, plan: ValidPlan): Promise<Examined> {
  const probes = await probeNames(around, plan);
  const issuers = await settleAll(plan.claim.target.issuers.map((issuer) => checkIssuer(around, plan, issuer)));
  const caa = await checkCaa(around, plan, Array.isArray(probes) ? probes : []);
  return { probes, issuance: [...caa, ...issuers.flat()] };
}

function checkUser(stateDir: string): Finding[] {
  const owner = statSync(stateDir, { throwIfNoEntry: false })?.uid;
  if (isRoot() || owner === undefined || owner === process.geteuid?.()) return [];
  const message = "belongs to another user, who may open ports, webroots and secrets that this one cannot";
  return [finding("route", "warning", { subject: stateDir, message, hint: "run check as the user who renews" })];
}

function findingsOf(plan: TargetPlan, examined: Examined | undefined, rehearsal: Finding | undefined): Finding[] {
  if (plan.state === "invalid") return [];
  if (!examined) return [finding("target", "ok", { message: `orders nothing, as it is ${plan.reason}` })];
  const { probes, issuance } = examined;
  const judge = (probe: Probe): Finding[] => judgeRoute(plan.claim.target, probe, rehearsal?.status === "ok");
  return [
    ...(Array.isArray(probes) ? probes.flatMap(judge) : [probes]),
    ...issuance,
    ...(rehearsal ? [rehearsal] : []),
  ];
}
