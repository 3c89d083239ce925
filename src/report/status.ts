import { existsSync } from "node:fs";
import { asError, errno } from "../base/error.ts";
import type { Message } from "../base/events.ts";
import { abridge } from "../base/text.ts";
import { findHooks } from "../hooks/find.ts";
import type { TargetPlan } from "../plan/plan.ts";
import { staleCopies } from "../reconcile/install.ts";
import { listAccounts } from "../store/accounts.ts";
import { targetJson, timeJson } from "./json.ts";
import type { StatusJson } from "./json-schemas.ts";
import type { Survey } from "./survey.ts";

export interface Status extends Survey {
  accounts: StatusJson["accounts"];
  hooks: string[];
  attention: Concern[];
}

type Concern = Message & { subject: string };

export function gatherStatus(survey: Survey, hookDirs: string[]): Status {
  const { stateDir } = survey;
  const { hooks, problems } = findHooks(hookDirs);
  const attention: Concern[] = [
    ...[...survey.faults, ...problems].map(({ subject = stateDir, message, hint }) => ({ subject, message, hint })),
    ...survey.plans.flatMap(concernsOf),
    ...survey.plans.flatMap((plan) => copyConcerns(plan, survey)),
  ];
  if (survey.owed.length > 0) {
    const message = `have not yet taken the change of ${abridge(survey.owed)}`;
    attention.push({ subject: "hooks", message, hint: "run acmake reconcile to see which one fails" });
  }
  if (!existsSync(stateDir)) {
    attention.push({
      subject: stateDir,
      message: "no such directory",
      hint: "correct --state, or run: acmake quickstart",
    });
  }
  return { ...survey, accounts: readAccounts(survey), hooks: hooks.map(({ path }) => path), attention };
}

function concernsOf(plan: TargetPlan): Concern[] {
  if (plan.state === "invalid" || plan.state === "shadowed") return [];
  const { file: subject, state, reason, failure, relink } = plan;
  if (state === "ok") {
    const links = abridge(relink.map((link) => `live/${link}`));
    return links ? [{ subject, message: `${links} must be switched`, hint: "run: acmake reconcile" }] : [];
  }
  const failed = failure && state !== "waiting" ? `; the last attempt failed: ${failure.error.message}` : "";
  return [{ subject, message: reason + failed, hint: failure?.error.hint }];
}

function copyConcerns(plan: TargetPlan, { snapshot, stateDir }: Survey): Concern[] {
  if (plan.state === "invalid") return [];
  const { stale, errors } = staleCopies(snapshot, stateDir, plan.claim);
  const hint = "run: acmake reconcile";
  return [
    ...stale.map(({ path }) => ({ subject: plan.file, message: `install ${path}: missing or out of date`, hint })),
    // Someone who may not read keys has to take their copies on trust.
    ...errors.flatMap(({ message, hint, cause }) =>
      errno(cause) === "EACCES" ? [] : { subject: plan.file, message, hint },
    ),
  ];
}

function readAccounts({ stateDir, snapshot }: Survey): Status["accounts"] {
  try {
    const urls = snapshot.memory.accounts;
    return listAccounts(stateDir).map(({ id, provider }) => ({ id, provider, url: urls.get(id)?.url ?? null }));
  } catch (error) {
    if (errno(error) === "EACCES") return null;
    throw asError(error, "accounts");
  }
}

export function statusJson({ plans, accounts, hooks, owed, snapshot, attention }: Status): StatusJson {
  const lastRun = snapshot.memory.runs.get("last");
  return {
    targets: plans.map(targetJson),
    accounts,
    hooks,
    notificationsOwed: owed,
    lastRun: lastRun?.at ? { at: timeJson(lastRun.at), ok: lastRun.ok } : null,
    attention: attention.map(({ subject, message }) => ({ subject, message })),
  };
}
