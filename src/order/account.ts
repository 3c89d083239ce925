// The account that an order would use, as far as that can be told without asking the CA.
import { randomBytes } from "node:crypto";
import { type Directory, hasLaterPersistDraft, thumbprint } from "../acme/client.ts";
import { unlessUnreadable } from "../base/read.ts";
import type { Requester } from "../challenge/caa.ts";
import type { ValidPlan } from "../plan/plan.ts";
import { accountsAt, readAccountKey, type StoredAccount } from "../store/accounts.ts";
import type { Snapshot } from "../store/snapshot.ts";

interface State {
  stateDir: string;
  snapshot: Snapshot;
}

export function accountFor(
  { stateDir, snapshot }: State,
  plan: ValidPlan,
  provider: string,
): StoredAccount | undefined {
  const preferred = (plan.certificate ?? plan.served)?.accountId;
  return unlessUnreadable(() => accountsAt(stateDir, snapshot.ledgers, provider, preferred)[0]);
}

/** A stateless web server answers only for the real account's thumbprint. Other routes work with a made-up one. */
export async function thumbprintFor(state: State, plan: ValidPlan, provider: string): Promise<string> {
  const account = accountFor(state, plan, provider);
  const key = account && unlessUnreadable(() => readAccountKey(state.stateDir, account));
  return key ? thumbprint(key) : randomBytes(32).toString("base64url");
}

/** Whom DNS records would have to allow. The directory is undefined if the CA could not be reached. */
export function requesterAt(provider: string, directory: Directory | undefined, accountUrl?: string): Requester {
  const identities = directory?.meta.caaIdentities ?? [];
  return { provider, identities, accountUrl, laterPersistDraft: directory && hasLaterPersistDraft(directory) };
}
