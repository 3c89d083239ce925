// What the checks of all targets share.
import type { Directory } from "../acme/client.ts";
import type { Prompter } from "../base/prompt.ts";
import type { Requester } from "../challenge/caa.ts";
import type { Solvers } from "../challenge/solvers.ts";
import { accountFor, requesterAt } from "../order/account.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { StoredAccount } from "../store/accounts.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { dependsOnAccount } from "../target/account-records.ts";
import type { Issuer } from "../target/target.ts";
import type { Finding } from "./finding.ts";

/** The result of fetching a CA's directory. */
export interface CaContact {
  directory: Directory | undefined;
  findings: Finding[];
}

export interface CheckContext {
  stateDir: string;
  snapshot: Snapshot;
  solvers: Solvers;
  signal: AbortSignal;
  responses: Prompter | undefined;
  /** Fetches each CA's directory only once. */
  contact(issuer: Issuer): Promise<CaContact>;
  /** Asks the CA for an account's URL, only once. */
  lookUpAccount(account: StoredAccount): Promise<string | undefined>;
}

/** Whom DNS records would have to allow. */
export async function requesterFor(context: CheckContext, plan: ValidPlan, issuer: Issuer): Promise<Requester> {
  const { directory } = await context.contact(issuer);
  return requesterAt(issuer.provider, directory, await accountUrlFor(context, plan, issuer.provider));
}

async function accountUrlFor(context: CheckContext, plan: ValidPlan, provider: string): Promise<string | undefined> {
  const { accounts } = context.snapshot.ledgers;
  const account = accountFor(context, plan, provider);
  const recorded = accounts.get(account?.id ?? "")?.url;
  if (recorded || !dependsOnAccount(plan.claim.target)) return recorded;
  // acmetool and imports leave the URL unknown until the first order.
  return account && context.lookUpAccount(account);
}
