// What the checks of all targets share.
import type { Directory } from "../acme/client.ts";
import type { Prompter } from "../base/prompt.ts";
import type { Requester } from "../challenge/caa.ts";
import type { Solvers } from "../challenge/solvers.ts";
import { accountFor } from "../order/account.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { Snapshot } from "../store/snapshot.ts";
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
}

/** Whom CAA records would have to allow. */
export async function requesterFor(context: CheckContext, plan: ValidPlan, issuer: Issuer): Promise<Requester> {
  const { provider } = issuer;
  const identities = (await context.contact(issuer)).directory?.meta.caaIdentities ?? [];
  const accountUrl = context.snapshot.ledgers.accounts.get(accountFor(context, plan, provider)?.id ?? "")?.url;
  return { provider, identities, accountUrl };
}
