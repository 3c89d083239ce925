// joohoi's acme-dns, and services that imitate its /update.
import * as v from "valibot";
import { AcmakeError, asError } from "../../../base/error.ts";
import { toName } from "../../../pki/names.ts";
import { type Account, accountSchema, findAccount, readAccounts, writeAccounts } from "../acme-dns-accounts.ts";
import { type Api, createApi } from "../api.ts";
import { challengeName } from "../locate.ts";
import type { Provider, ProviderContext, SettingsOf, TxtRecord } from "../provider.ts";

const registered = v.looseObject({ ...accountSchema.entries, fulldomain: v.string() });
const updated = v.object({});

export function acmeDns(settings: SettingsOf<"acme-dns">, context: ProviderContext): Provider {
  const { url, "credentials-file": path } = settings;
  const apiFor = (account?: Account): Api =>
    createApi(context, {
      name: "acme-dns",
      url,
      headers: account ? { "x-api-user": account.username, "x-api-key": account.password } : {},
      secrets: account?.password ? [account.password] : [],
      credentialsHint: `check the account in ${path}, and that its allowfrom admits this host`,
    });

  async function accountFor({ challenge, name }: TxtRecord, signal: AbortSignal): Promise<Account> {
    const accounts = readAccounts(context, path);
    const known = findAccount(accounts, challenge.name, name);
    if (known) return known;
    const account = await apiFor()({ method: "POST", path: "/register", body: {}, expect: registered }, signal);
    await writeAccounts(path, { ...accounts, [challenge.name]: { ...account, server_url: url } }).catch((error) => {
      throw asError(error, path);
    });
    throw needsCname(challenge.name, account.fulldomain, `registered at acme-dns, and stored the account in ${path}`);
  }

  return {
    capacity: 2,
    async add(record, signal) {
      const account = await context.lock([path], () => accountFor(record, signal));
      const { subdomain, fulldomain } = account;
      const checked = settings.propagation !== "none" && settings["follow-cname"] !== false;
      if (checked && fulldomain && toName(fulldomain) !== record.name) {
        throw needsCname(
          record.challenge.name,
          fulldomain,
          `the account in ${path} is for another name than ${record.name}`,
        );
      }
      const body = { subdomain, txt: record.value };
      await apiFor(account)({ method: "POST", path: "/update", body, expect: updated }, signal);
    },
    // It has no way to delete: each value pushes out the oldest.
    async remove() {},
  };
}

/** The record is in the message, which is all that is shown of an order's further names. */
function needsCname(domain: string, fulldomain: string, why: string): AcmakeError {
  const record = `${challengeName(domain)}. CNAME ${fulldomain.replace(/\.?$/, ".")}`;
  const hint = "create that DNS record once, then run again";
  return new AcmakeError("challenge", `acme-dns needs the record ${record}`, { details: [why], hint });
}
