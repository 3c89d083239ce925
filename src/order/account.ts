// The account that an order would use, as far as that can be told without asking the CA.
import { randomBytes } from "node:crypto";
import { thumbprint } from "../acme/client.ts";
import { unlessUnreadable } from "../base/read.ts";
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
