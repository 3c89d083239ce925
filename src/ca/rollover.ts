// Changing an account's key. The new key is on disk before the CA hears of it, and the old one stays until the CA has
// been seen to take the new. So wherever the process dies, the key that works is there, and the next login finds it.
import type { KeyObject } from "node:crypto";
import { dirname } from "node:path";
import { type AcmeClient, isProblem, isRefusal, thumbprint } from "../acme/client.ts";
import { AcmakeError, asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { moveOrders } from "../order/record.ts";
import { generateKey, keyId } from "../pki/keys.ts";
import { recordAccount, removeAccount } from "../store/accounts.ts";
import { readIntactKey, saveKey } from "../store/keys.ts";
import type { Store } from "../store/store.ts";
import type { Login } from "./register.ts";

export interface AccountContext {
  store: Store;
  client: AcmeClient;
}

const UNSETTLED = "both keys are kept, and acmake uses whichever the CA knows";

export async function rollOver({ id, account }: Login, context: AccountContext, runtime: Runtime): Promise<Login> {
  const { store } = context;
  const key = successorKey(store, id) ?? (await generateKey({ type: "ecdsa", curve: "nistp256" }));
  const successor = keyId(key);
  await recordAccount(store, id, { url: account.url, successor });
  await saveKey(store, key, `accounts/${dirname(id)}`);
  const refusal = await account.changeKey(key, runtime.signal).then(
    () => undefined,
    (error) => asError(error),
  );
  if (refusal && !isRefusal(refusal)) throw refusal.with({ details: [...refusal.details, UNSETTLED] });

  // Even a refusal settles nothing: if the reply to a first attempt was lost, the second was signed with the old key.
  const finished = await finishRollover(context, id, runtime);
  if (finished) return finished;
  if (refusal && isUnsupported(refusal)) {
    await store.remove(`accounts/${dirname(id)}/${successor}`);
    await recordAccount(store, id, { url: account.url });
    throw refusal.with({
      hint: "this CA cannot change keys; deactivate the account, and the next order registers one",
    });
  }
  const error = refusal ?? new AcmakeError("bad-reply", "the CA took the new key, but does not know the account by it");
  throw error.with({ details: [...error.details, UNSETTLED], hint: "run the command again" });
}

function isUnsupported({ problem }: AcmakeError): boolean {
  return problem === undefined || problem.status === 404 || problem.status === 501;
}

/** Completes a rollover that the CA has carried out. One that it has not keeps its key, as the request may yet arrive. */
export async function finishRollover(
  { store, client }: AccountContext,
  id: string,
  runtime: Runtime,
): Promise<Login | undefined> {
  const key = successorKey(store, id);
  if (!key) return undefined;
  const account = await client.findAccount(key, runtime.signal).catch((error) => {
    if (!isProblem(error, "unauthorized")) throw error;
  });
  return account && account.url === store.ledgers.accounts.get(id)?.url
    ? retire(store, id, account, runtime)
    : undefined;
}

function successorKey({ root, ledgers }: Store, id: string): KeyObject | undefined {
  const { successor = "" } = ledgers.accounts.get(id) ?? {};
  // One that is damaged is reported as a damaged account, like any other.
  return readIntactKey(root, successor, `accounts/${dirname(id)}`);
}

async function retire(store: Store, old: string, account: Login["account"], { report }: Runtime): Promise<Login> {
  const id = `${dirname(old)}/${keyId(account.key)}`;
  report({
    type: "warning",
    subject: `accounts/${id}`,
    message: `the account has a new key, with the thumbprint ${await thumbprint(account.key)}`,
    hint: "a web server that answers challenges statelessly needs this thumbprint before the next renewal",
  });
  await recordAccount(store, id, { url: account.url });
  await moveOrders(store, old, id);
  await removeAccount(store, old, id);
  return { id, account };
}
