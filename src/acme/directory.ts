import * as v from "valibot";
import { lenient, parse, type Reply } from "./reply.ts";

/** A CA's endpoints, and what it says about itself (RFC 8555 section 7.1.1). */
export interface Directory {
  newNonce: string;
  newAccount: string;
  newOrder: string;
  revokeCert?: string;
  keyChange?: string;
  renewalInfo?: string;
  meta: {
    termsOfService?: string;
    externalAccountRequired?: boolean;
    caaIdentities?: string[];
    /** Either shows a draft of dns-persist-01 after -01. */
    issuerDomainNames?: string[];
    accountHashPrefix?: string;
    /** A description for each name. */
    profiles?: Record<string, string>;
  };
}

const DirectorySchema = v.object({
  newNonce: v.string(),
  newAccount: v.string(),
  newOrder: v.string(),
  revokeCert: lenient(v.string()),
  keyChange: lenient(v.string()),
  renewalInfo: lenient(v.string()),
  meta: v.nullish(
    v.object({
      termsOfService: lenient(v.string()),
      externalAccountRequired: lenient(v.boolean()),
      caaIdentities: lenient(v.array(v.string())),
      issuerDomainNames: lenient(v.array(v.string())),
      accountHashPrefix: lenient(v.string()),
      profiles: lenient(v.record(v.string(), v.fallback(v.string(), ""))),
    }),
    {},
  ),
});

export function hasLaterPersistDraft({ meta }: Directory): boolean {
  return meta.issuerDomainNames !== undefined || meta.accountHashPrefix !== undefined;
}

export function parseDirectory(reply: Reply): Directory {
  return parse(DirectorySchema, reply, "directory");
}
