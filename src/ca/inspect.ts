import { type AccountDetails, AcmeClient, isProblem, thumbprint } from "../acme/client.ts";
import { AcmakeError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { openTransport } from "../net/undici.ts";
import { readAccountKey, type StoredAccount } from "../store/accounts.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { allIssuers, issuerAt, paceAt } from "./authorities.ts";

interface AccountReport extends AccountDetails {
  url?: string;
  thumbprint: string;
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
