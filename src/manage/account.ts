// What the account commands do.
import { accessSync } from "node:fs";
import { join } from "node:path";
import { isProblem } from "../acme/client.ts";
import { compareText } from "../base/collections.ts";
import { AcmakeError, asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import type { Prompter } from "../base/prompt.ts";
import { isAbsent } from "../base/read.ts";
import { count } from "../base/text.ts";
import { allIssuers, withAuthorities } from "../ca/authorities.ts";
import { inspectAccount } from "../ca/inspect.ts";
import type { Login } from "../ca/register.ts";
import type { AccountContext } from "../ca/rollover.ts";
import { planTargets } from "../plan/plan.ts";
import {
  accountsAt,
  certificatesOf,
  listAccounts,
  removeAccount,
  type StoredAccount,
  toAccount,
} from "../store/accounts.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import { accountChangeWarnings, dependsOnAccount } from "../target/account-records.ts";
import type { Target } from "../target/target.ts";

export interface Selection {
  provider?: string | undefined;
  /** An account's ID, or its key's. */
  id?: string | undefined;
}

export type Change = (
  login: Login,
  context: AccountContext & { snapshot: Snapshot },
  runtime: Runtime,
) => Promise<unknown>;

function defaultProvider({ defaults }: Snapshot): string {
  if (defaults instanceof AcmakeError) throw defaults;
  return defaults.issuers[0].provider;
}

/** Throws rather than select none. */
export function selectAccounts(root: string, { provider, id }: Selection): StoredAccount[] {
  const all = listAccounts(root);
  const wanted = id?.replace(/^(.*\/)?accounts\/|\/$/g, "");
  const selected = all.filter(
    (account) =>
      (!provider || account.provider === provider) && (!wanted || [account.id, account.keyId].includes(wanted)),
  );
  if (selected.length > 0) return selected;
  throw new AcmakeError("bad-input", `there is no account${id ? ` ${id}` : ""}${provider ? ` at ${provider}` : ""}`, {
    details: all.slice(0, 10).map((account) => `there is ${account.keyId} at ${account.provider}`),
    hint:
      all.length > 0
        ? "give one of these IDs to acmake account, or its CA with --provider"
        : "the first order registers one",
  });
}

/** The URL of the account that a new order at the default CA would use. */
export async function accountUrl(root: string, snapshot: Snapshot, runtime: Runtime): Promise<string> {
  const provider = defaultProvider(snapshot);
  const recorded = [...snapshot.ledgers.accounts].sort(([a], [b]) => compareText(a, b));
  const [, stored] = recorded.find(([id]) => toAccount(id)?.provider === provider && !isRemoved(root, id)) ?? [];
  if (stored) return stored.url;
  for (const account of selectAccounts(root, { provider })) {
    const { url } = await inspectAccount(root, snapshot, account, runtime);
    if (url) return url;
  }
  throw noneValid(provider);
}

/** A user who may not enter accounts/ cannot tell, and goes by the record. */
function isRemoved(root: string, id: string): boolean {
  try {
    accessSync(join(root, "accounts", id));
    return false;
  } catch (error) {
    return isAbsent(error);
  }
}

/** Makes a change to each selected account that is valid: by default, those at the CA that conf/target names. */
export async function changeAccounts(
  store: Store,
  snapshot: Snapshot,
  { id, provider = id ? undefined : defaultProvider(snapshot) }: Selection,
  change: Change,
  runtime: Runtime,
): Promise<void> {
  const selected = selectAccounts(store.root, { id, provider });
  const done = new Set<string>();
  await withAuthorities(store, allIssuers(snapshot), runtime, async (authorities) => {
    for (const stored of selected) {
      try {
        const { client, accounts } = authorities.at(stored.provider);
        const login = await accounts.open(stored.id);
        if (!login || done.has(login.account.url)) continue;
        done.add(login.account.url);
        await change(login, { store, snapshot, client }, runtime);
      } catch (error) {
        runtime.signal.throwIfAborted();
        done.add(stored.id);
        runtime.report({ type: "error", error: asError(error, `accounts/${stored.id}`) });
      }
    }
  });
  if (done.size === 0) throw noneValid(selected[0]?.provider);
}

function noneValid(provider: string | undefined): AcmakeError {
  return new AcmakeError("refused", `${provider} has no valid account for the stored keys`, {
    hint: "see: acmake account show; the next order registers one",
  });
}

/** An empty address removes the contact. */
export function setEmail(email: string): Change {
  return async ({ id, account }, _, { signal, report }) => {
    const { contact } = await account.update({ contact: email ? [`mailto:${email}`] : [] }, signal);
    // Not every CA keeps what it is told.
    const message = `the CA now lists ${contact.join(", ") || "no contact"}`;
    report({ type: "notice", subject: `accounts/${id}`, message });
  };
}

/** The key is removed too, as acmetool would go on trying to order with it. */
export function deactivate(prompter: Prompter): Change {
  return async ({ id, account }, { store, snapshot, client }, { now, signal, report }) => {
    const users = targetsBoundTo(id, store.root, snapshot, now());
    for (const warning of accountChangeWarnings(users, "after this its orders need another account")) {
      report({ type: "warning", ...warning });
    }
    const issued = count(certificatesOf(store.root, id).length, "certificate");
    const message = `Deactivate ${account.url} for good? Its ${issued} will stay valid.`;
    if (!(await prompter.confirm({ id: "acmake-deactivate-account", message, initial: false }))) {
      throw new AcmakeError("bad-input", "not deactivated, as that was not confirmed", {
        hint: "answer yes at a terminal, or put acmake-deactivate-account: true in a --response-file",
      });
    }
    try {
      await account.deactivate(signal);
    } catch (error) {
      // If the reply to a first attempt was lost, the second is refused.
      const closed = (refusal: unknown): boolean => isProblem(refusal, "unauthorized");
      if (!closed(error) || !(await client.findAccount(account.key, signal).then(() => false, closed))) throw error;
    }
    await removeAccount(store, id);
    report({
      type: "notice",
      subject: `accounts/${id}`,
      message: "deactivated; the next order at this CA needs another account",
    });
  };
}

/** The targets whose DNS records are made for this account. */
function targetsBoundTo(id: string, root: string, snapshot: Snapshot, now: number): Target[] {
  return planTargets(snapshot, { now }).flatMap((plan) => {
    if (plan.state === "invalid" || !dependsOnAccount(plan.claim.target)) return [];
    const { target } = plan.claim;
    const preferred = (plan.certificate ?? plan.served)?.accountId;
    const accounts = target.issuers.map(({ provider }) => accountsAt(root, snapshot.ledgers, provider, preferred)[0]);
    return accounts.some((account) => account?.id === id) ? target : [];
  });
}
