import { existsSync } from "node:fs";
import { asError, errno } from "../base/error.ts";
import type { Message } from "../base/events.ts";
import { abridge } from "../base/text.ts";
import { findObstacles } from "../check/obstacles.ts";
import { findHooks } from "../hooks/find.ts";
import type { TargetPlan } from "../plan/plan.ts";
import { staleCopies } from "../run/install.ts";
import type { Survey } from "../run/survey.ts";
import { listAccounts } from "../store/accounts.ts";
import { awaitingRevocation } from "../store/certificates.ts";
import { targetJson, timeJson } from "./json.ts";
import type { StatusJson } from "./json-schemas.ts";

export interface Status extends Survey, Pick<StatusJson, "accounts" | "hooks" | "notificationsOwed"> {
  attention: AttentionItem[];
}

type AttentionItem = Message & { subject: string };

const RECONCILE = "run: acmake reconcile";

export function gatherStatus(survey: Survey): Status {
  const { stateDir, hookDirs, snapshot, plans, only, now } = survey;
  const links = new Set(plans.flatMap((plan) => (plan.state === "invalid" ? [] : plan.claim.links)));
  const owed = [...snapshot.ledgers.notifications.keys()].filter((link) => !only || links.has(link)).sort();
  const attention: AttentionItem[] = [
    ...findObstacles(survey).map(({ subject = stateDir, message, hint }) => ({ subject, message, hint })),
    ...plans.flatMap((plan) => attentionFor(plan, survey)),
  ];
  for (const { id } of only ? [] : awaitingRevocation(snapshot, now)) {
    attention.push({ subject: `certs/${id}`, message: "marked to be revoked, and not revoked yet", hint: RECONCILE });
  }
  if (owed.length > 0) {
    const message = `live-updated has not succeeded for ${abridge(owed)}; it runs again next time`;
    attention.push({ subject: "hooks", message, hint: `to see which hook fails, ${RECONCILE}` });
  }
  if (!existsSync(stateDir)) {
    const hint = "correct --state, or run: acmake quickstart";
    attention.push({ subject: stateDir, message: "no such directory", hint });
  }
  const hooks = findHooks(hookDirs).hooks.map(({ path }) => path);
  return { ...survey, accounts: readAccounts(survey), hooks, notificationsOwed: owed, attention };
}

function attentionFor(plan: TargetPlan, { snapshot, stateDir }: Survey): AttentionItem[] {
  if (plan.state === "invalid") return [];
  const { file: subject, state, reason, failure, limit, relink, served, claim } = plan;
  const repairs = [
    ...(served?.repairable ? [`certs/${served.id} has damaged files`] : []),
    ...(state === "ok" && relink.length > 0
      ? [`${abridge(relink.map((link) => `live/${link}`))} must be switched`]
      : []),
    ...staleCopies(snapshot, stateDir, claim).stale.map(({ path }) => `install ${path}: missing or out of date`),
  ].map((message) => ({ subject, message, hint: RECONCILE }));
  if (state === "ok" || state === "shadowed") return repairs;
  const failed = failure && state !== "waiting" ? `; the last attempt failed: ${failure.error.message}` : "";
  return [{ subject, message: reason + failed, hint: (limit ?? failure)?.error.hint }, ...repairs];
}

function readAccounts({ stateDir, snapshot }: Survey): Status["accounts"] {
  try {
    const urls = snapshot.ledgers.accounts;
    return listAccounts(stateDir).map(({ id, provider }) => ({ id, provider, url: urls.get(id)?.url ?? null }));
  } catch (error) {
    if (errno(error) === "EACCES") return null;
    throw asError(error, "accounts");
  }
}

export function statusJson({ plans, accounts, hooks, notificationsOwed, snapshot, attention }: Status): StatusJson {
  const lastRun = snapshot.ledgers.runs.get("last");
  return {
    targets: plans.map(targetJson),
    accounts,
    hooks,
    notificationsOwed,
    lastRun: lastRun?.at ? { at: timeJson(lastRun.at), ok: lastRun.ok } : null,
    attention: attention.map(({ subject, message }) => ({ subject, message })),
  };
}
