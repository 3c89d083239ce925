import * as v from "valibot";
import type { Problem } from "../base/error.ts";
import { isWildcard, withoutWildcard } from "../pki/names.ts";
import { Name } from "./order.ts";
import { ProblemSchema } from "./problem.ts";
import { lenient, malformed, parse, type Reply, type Resource, Time } from "./reply.ts";

/** RFC 8555 section 7.1.4 */
export interface Authorization extends Resource {
  status: "pending" | "valid" | "invalid" | "deactivated" | "expired" | "revoked";
  /** A hostname without "*.", or an IP address. */
  name: string;
  wildcard: boolean;
  expires?: number;
  challenges: AcmeChallenge[];
}

/** RFC 8555 section 8 */
export interface AcmeChallenge extends Resource {
  type: string;
  status: "pending" | "processing" | "valid" | "invalid";
  /** Known to be base64url, and so safe in a path. Some types of challenge have none. */
  token?: string;
  error?: Problem;
  /** Of dns-persist-01: what the record must name, as draft-ietf-acme-dns-persist-01 has it. */
  "issuer-domain-names"?: string[];
  accounturi?: string;
  /** Takes their place in the later drafts. */
  issuerDomainNames?: string[];
}

const TOKEN_TYPES = ["http-01", "dns-01", "dns-account-01", "tls-alpn-01"];

const ChallengeSchema = v.object({
  type: v.string(),
  url: v.string(),
  status: v.fallback(v.picklist(["pending", "processing", "valid", "invalid"]), "pending"),
  token: lenient(v.string()),
  error: lenient(ProblemSchema),
  "issuer-domain-names": lenient(v.array(v.string())),
  accounturi: lenient(v.string()),
  issuerDomainNames: lenient(v.array(v.string())),
});

const AuthorizationSchema = v.object({
  status: v.picklist(["pending", "valid", "invalid", "deactivated", "expired", "revoked"]),
  identifier: Name,
  wildcard: lenient(v.boolean()),
  expires: lenient(Time),
  // One that cannot be read must not stand in the way of the others.
  challenges: v.nullish(v.array(lenient(ChallengeSchema)), []),
});

export function parseAuthorization(reply: Reply): Authorization {
  const { identifier, wildcard, challenges, ...fields } = parse(AuthorizationSchema, reply, "authorization");
  return {
    ...fields,
    url: reply.url,
    retryAt: reply.retryAt,
    name: withoutWildcard(identifier),
    wildcard: wildcard || isWildcard(identifier),
    challenges: challenges.flatMap((challenge) => (challenge ? checkToken(challenge, reply) : [])),
  };
}

export function parseChallenge(reply: Reply): AcmeChallenge {
  return { ...checkToken(parse(ChallengeSchema, reply, "challenge"), reply), retryAt: reply.retryAt };
}

/** Tokens become file names and hook arguments (RFC 8555 section 8.3). */
function checkToken({ token, ...challenge }: AcmeChallenge, reply: Reply): AcmeChallenge {
  if (token && /^[\w-]+$/.test(token)) return { ...challenge, token };
  if (!token || !TOKEN_TYPES.includes(challenge.type)) return challenge;
  throw malformed(reply, "challenge: its token is not base64url", `token: ${JSON.stringify(token.slice(0, 100))}`);
}
