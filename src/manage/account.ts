// What the account commands do.
import { accessSync } from "node:fs";
import { join } from "node:path";
import { type AccountDetails, AcmeClient, isProblem, thumbprint } from "../acme/client.ts";
import { compareText } from "../base/collections.ts";
import { AcmakeError, asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import type { Prompter } from "../base/prompt.ts";
import { isAbsent } from "../base/read.ts";
import { count } from "../base/text.ts";
import { allIssuers, issuerAt, paceAt, withAuthorities } from "../ca/authorities.ts";
import type { Login } from "../ca/register.ts";
import type { AccountContext } from "../ca/rollover.ts";
import { openTransport } from "../net/undici.ts";
import {
  certificatesOf,
  listAccounts,
  readAccountKey,
  removeAccount,
  type StoredAccount,
  toAccount,
} from "../store/accounts.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";

export interface Selection {
  provider?: string | undefined;
  /** An account's ID, or its key's. */
  id?: string | undefined;
}

interface AccountReport extends AccountDetails {
  url?: string;
  thumbprint: string;
}

export type Change = (login: Login, context: AccountContext, runtime: Runtime) => Promise<unknown>;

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

/** Asks the CA about a stored key. It writes nothing, and so needs no lock. */
export async function inspectAccount(
  root: string,
  snapshot: Snapshot,
  stored: StoredAccount,
  { now, report, signal }: Runtime,
): Promise<AccountReport> {
  const key = readAccountKey(root, stored);
  if (!key) throw new AcmakeError("damaged", "its privkey is missing", { hint: "restore it from a backup" });
  const known = { thumbprint: await thumbprint(key), contact: [] };
  const transport = openTransport(issuerAt(stored.provider, allIssuers(snapshot)).caBundle);
  try {
    const pace = paceAt(stored.provider, allIssuers(snapshot), { now, report });
    const client = new AcmeClient({ directoryUrl: stored.provider, transport, pace, now, report });
    const account = await client.findAccount(key, signal);
    return account
      ? { ...known, url: account.url, ...(await account.details(signal)) }
      : { ...known, status: "unknown" };
  } catch (error) {
    if (isProblem(error, "unauthorized")) return { ...known, status: "deactivated" };
    throw error;
  } finally {
    await transport.close();
  }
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
        await change(login, { store, client }, runtime);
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
  return async ({ id, account }, { store, client }, { signal, report }) => {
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
