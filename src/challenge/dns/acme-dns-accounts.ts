// The credentials file that lego and certbot's acme-dns hook share: a JSON object with an account for each domain.
import { mkdirSync, realpathSync, statSync } from "node:fs";
import { dirname } from "node:path";
import * as v from "valibot";
import { AcmakeError } from "../../base/error.ts";
import { readText } from "../../base/read.ts";
import { replaceFile } from "../../base/write.ts";
import { toName, withoutWildcard } from "../../pki/names.ts";
import { parseJson } from "./api.ts";
import type { Shared } from "./provider.ts";

const header = v.pipe(v.string(), v.trim(), v.regex(/^[!-~]*$/));

/** dns01cf has no user names and needs no CNAME. */
export const accountSchema = v.looseObject({
  username: v.optional(header, ""),
  password: header,
  subdomain: v.pipe(v.string(), v.trim()),
  fulldomain: v.optional(v.string()),
});

export type Account = v.InferOutput<typeof accountSchema>;

/** By domain, spelt as in the file. */
type Accounts = Record<string, Account>;

export function readAccounts({ secret }: Shared, path: string): Accounts {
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
export function findAccount(accounts: Accounts, domain: string, recordName: string): Account | undefined {
  const entries = Object.entries(accounts);
  const delegated = entries.find(([, { fulldomain = "" }]) => toName(fulldomain) === recordName);
  const own = entries.find(([key]) => toName(withoutWildcard(key)) === domain);
  return (delegated ?? own)?.[1];
}

/** A file that is already there keeps its place, its owner and its group's access. */
export async function writeAccounts(path: string, accounts: Accounts): Promise<void> {
  const text = `${JSON.stringify(accounts, undefined, 2)}\n`;
  const old = statSync(path, { throwIfNoEntry: false });
  if (old) return replaceFile(realpathSync(path), text, { mode: old.mode & 0o660, uid: old.uid, gid: old.gid });
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  return replaceFile(path, text, { mode: 0o600 });
}
