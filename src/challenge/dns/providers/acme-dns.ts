// joohoi's acme-dns, and services that imitate its /update.

import { mkdirSync, realpathSync, statSync } from "node:fs";
import { dirname } from "node:path";
import * as v from "valibot";
import { AcmakeError, asError } from "../../../base/error.ts";
import { readText } from "../../../base/read.ts";
import { replaceFile } from "../../../base/write.ts";
import { toName, withoutWildcard } from "../../../pki/names.ts";
import type { Challenge } from "../../solver.ts";
import { type Api, createApi, parseJson } from "../api.ts";
import { challengeName } from "../locate.ts";
import type { Provider, ProviderContext, SettingsOf, Shared, TxtRecord } from "../provider.ts";

const header = v.pipe(v.string(), v.trim(), v.regex(/^[!-~]*$/));

/** dns01cf has no user names and needs no CNAME. */
const accountSchema = v.looseObject({
  username: v.optional(header, ""),
  password: header,
  subdomain: v.pipe(v.string(), v.trim()),
  fulldomain: v.optional(v.string()),
});

type Account = v.InferOutput<typeof accountSchema>;

/** By domain, spelt as in the file. */
type Accounts = Record<string, Account>;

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
    throw needsCname(challenge, account.fulldomain, `registered at acme-dns, and stored the account in ${path}`);
  }

  return {
    capacity: 2,
    async add(record, signal) {
      const account = await context.lock([path], () => accountFor(record, signal));
      const { subdomain, fulldomain } = account;
      const checked = settings.propagation !== "none" && settings["follow-cname"] !== false;
      if (checked && fulldomain && toName(fulldomain) !== record.name) {
        const alias = challengeName(record.challenge);
        const fault = record.name === alias ? `no CNAME was found at ${alias}` : `${alias} leads to ${record.name}`;
        throw needsCname(record.challenge, fulldomain, `the account is in ${path}, but ${fault}`);
      }
      const body = { subdomain, txt: record.value };
      await apiFor(account)({ method: "POST", path: "/update", body, expect: updated }, signal);
    },
    // It has no way to delete: each value pushes out the oldest.
    async remove() {},
  };
}

/** The record is in the message, which is all that is shown of an order's further names. */
function needsCname(challenge: Challenge, fulldomain: string, why: string): AcmakeError {
  const record = `${challengeName(challenge)}. CNAME ${fulldomain.replace(/\.?$/, ".")}`;
  const hint = "create that DNS record once, then run again";
  return new AcmakeError("challenge", `acme-dns needs the record ${record}`, { details: [why], hint });
}

/** The credentials file that lego and certbot's acme-dns hook share: a JSON object with an account for each domain. */
function readAccounts({ secret }: Shared, path: string): Accounts {
  if (!readText(path)?.trim()) return {};
  const hint = 'write {"example.com": {"username": "…", "password": "…", "subdomain": "…", "fulldomain": "…"}}';
  const json = parseJson(secret(path, "credentials-file"));
  if (json === undefined) throw new AcmakeError("bad-input", "not valid JSON", { subject: path, hint });
  const parsed = v.safeParse(v.record(v.string(), accountSchema), json);
  if (parsed.success && !Array.isArray(json)) return parsed.output;
  const where = parsed.issues && v.getDotPath(parsed.issues[0]);
  const message = `not a set of acme-dns accounts${where ? `: ${where} is missing or wrong` : ""}`;
  throw new AcmakeError("bad-input", message, { subject: path, hint });
}

/** The domain's own account, or else the one that its CNAME already leads to. */
function findAccount(accounts: Accounts, domain: string, recordName: string): Account | undefined {
  const entries = Object.entries(accounts);
  const delegated = entries.find(([, { fulldomain = "" }]) => toName(fulldomain) === recordName);
  const own = entries.find(([key]) => toName(withoutWildcard(key)) === domain);
  return (delegated ?? own)?.[1];
}

/** A file that is already there keeps its place, its owner and its group's access. */
async function writeAccounts(path: string, accounts: Accounts): Promise<void> {
  const text = `${JSON.stringify(accounts, undefined, 2)}\n`;
  const old = statSync(path, { throwIfNoEntry: false });
  if (old) return replaceFile(realpathSync(path), text, { mode: old.mode & 0o660, uid: old.uid, gid: old.gid });
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  return replaceFile(path, text, { mode: 0o600 });
}
