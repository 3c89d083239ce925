import type { AttentionItem } from "../base/attention.ts";
import { asError, errno } from "../base/error.ts";
import { findHooks } from "../hooks/find.ts";
import { listAttention, notificationsOwed } from "../run/attention.ts";
import type { Survey } from "../run/survey.ts";
import { listAccounts } from "../store/accounts.ts";
import { attentionJson, targetJson, timeJson } from "./json.ts";
import type { StatusJson } from "./json-schemas.ts";

export interface Status extends Survey, Pick<StatusJson, "accounts" | "hooks" | "notificationsOwed"> {
  attention: AttentionItem[];
}

export function gatherStatus(survey: Survey): Status {
  return {
    ...survey,
    accounts: readAccounts(survey),
    hooks: findHooks(survey.hookDirs).hooks.map(({ path }) => path),
    notificationsOwed: notificationsOwed(survey),
    attention: listAttention(survey),
  };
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
    targets: plans.map((plan) => targetJson(plan, snapshot)),
    accounts,
    hooks,
    notificationsOwed,
    lastRun: lastRun?.at ? { at: timeJson(lastRun.at), ok: lastRun.ok } : null,
    attention: attention.map(attentionJson),
  };
}
