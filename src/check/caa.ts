// Whether a name's CAA records let a CA issue (RFC 8659, and RFC 8657 for the parameters).
import type { CaaData } from "dns-packet";
import { settleAll } from "../base/concurrency.ts";
import { asError } from "../base/error.ts";
import { createDnsClient, type DnsClient, recordsOf, suffixes } from "../challenge/dns/query.ts";
import type { Probe } from "../challenge/solvers.ts";
import { isIp, isWildcard, withoutWildcard } from "../pki/names.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { ChallengeType } from "../target/target.ts";
import { accountFor, type CheckContext } from "./context.ts";
import { type Finding, finding, softenForFallback } from "./finding.ts";

/** Who would ask for the certificate, as far as it is known. */
interface Requester {
  provider: string;
  /** The names by which the CA says that CAA records know it. */
  identities: string[];
  accountUrl: string | undefined;
  type: ChallengeType | undefined;
}

interface CaaRecords {
  /** Where they stand: the name, or its nearest parent that has any. */
  owner: string;
  records: CaaData[];
}

const KNOWN_TAGS = ["issue", "issuewild", "iodef", "issuemail", "issuevmc", "contactemail", "contactphone"];

export async function checkCaa(context: CheckContext, plan: ValidPlan, probes: Probe[]): Promise<Finding[]> {
  const { issuers, requestNames, challenge } = plan.claim.target;
  const dns = createDnsClient(challenge.dns.resolvers, context.signal);

  async function checkName(name: string): Promise<Finding[]> {
    const found = await findCaa(dns, name);
    if (!found) return [];
    if ("check" in found) return [found];
    const type = probes.find((probe) => probe.name === name)?.type;
    const perIssuer = issuers.map(async (issuer, index): Promise<Finding> => {
      const { provider } = issuer;
      const identities = (await context.contact(issuer)).directory?.meta.caaIdentities ?? [];
      const accountUrl = context.snapshot.ledgers.accounts.get(accountFor(context, plan, provider)?.id ?? "")?.url;
      const verdict = caaFinding(name, found, { provider, identities, accountUrl, type });
      return softenForFallback(verdict, index);
    });
    return settleAll(perIssuer);
  }

  const hostnames = requestNames.filter((name) => !isIp(name));
  const findings = (await settleAll(hostnames.map(checkName))).flat();
  const unrestricted = findings.length === 0 && hostnames.length > 0;
  return unrestricted ? [finding("caa", "ok", { message: "no CAA record restricts the choice of CA" })] : findings;
}

/** Undefined if no record applies, and a finding if the lookup failed. */
async function findCaa(dns: DnsClient, name: string): Promise<CaaRecords | Finding | undefined> {
  try {
    for (const owner of suffixes(withoutWildcard(name))) {
      const records = recordsOf((await dns.lookUp(owner, "CAA")).answers, "CAA").map(({ data }) => data);
      if (records.length > 0) return { owner, records };
    }
    return undefined;
  } catch (thrown) {
    const { message: reason, code } = asError(thrown);
    if (code === "interrupted") throw thrown;
    const broken = reason.includes("SERVFAIL");
    const hint = broken
      ? "a CA does not issue while this lookup fails: repair the zone's name servers or its DNSSEC"
      : "check /etc/resolv.conf, or set request.challenge.dns.resolvers";
    const message = `cannot look up CAA records: ${reason}`;
    return finding("caa", broken ? "failed" : "warning", { subject: name, message, hint });
  }
}

function caaFinding(name: string, { owner, records }: CaaRecords, requester: Requester): Finding {
  const { provider, identities } = requester;
  const say = (status: Finding["status"], message: string, hint?: string): Finding => {
    const shown = records.map(({ flags = 0, tag, value }) => `${owner} CAA ${flags} ${tag} ${JSON.stringify(value)}`);
    const details = status === "ok" ? [] : shown;
    return finding("caa", status, { subject: name, message: `the CAA records at ${owner} ${message}`, details, hint });
  };
  const critical = records.find(({ tag, issuerCritical }) => issuerCritical && !KNOWN_TAGS.includes(tag.toLowerCase()));
  if (critical)
    return say("failed", `have the unknown critical tag ${critical.tag}`, "remove it, or set its flags to 0");

  const tagged = (wanted: string): CaaData[] => records.filter(({ tag }) => tag.toLowerCase() === wanted);
  const tag = isWildcard(name) && tagged("issuewild").length > 0 ? "issuewild" : "issue";
  const grants = tagged(tag).map(({ value }) => parseGrant(value));
  const ours = grants.filter(({ issuer }) => identities.some((identity) => identity.toLowerCase() === issuer));
  const unmet = ours.map((grant) => unmetParameter(grant, requester));
  if (grants.length === 0 || unmet.includes(undefined)) return say("ok", `allow ${provider}`);
  if (unmet[0]) return say("failed", `allow ${provider} only ${unmet[0]}`, "correct the record's parameters");

  if (identities.length === 0 && grants.some(({ issuer }) => issuer !== "")) {
    const message = `allow only some CAs, and ${provider} does not say what they call it`;
    return say("warning", message, "compare them with the CA's documentation");
  }
  const record = `${owner}. CAA 0 ${tag} "${identities[0] ?? "THE-CA'S-DOMAIN"}"`;
  return say("failed", `forbid ${provider}`, `add the record ${record}, or choose a CA that they allow`);
}

interface Grant {
  issuer: string;
  parameters: Map<string, string>;
}

function parseGrant(value: string): Grant {
  const [issuer = "", ...parameters] = value.split(";");
  const pairs = parameters.map((parameter): [string, string] => {
    const [key = "", ...rest] = parameter.split("=");
    return [key.trim().toLowerCase(), rest.join("=").trim()];
  });
  return { issuer: issuer.trim().toLowerCase(), parameters: new Map(pairs) };
}

function unmetParameter({ parameters }: Grant, { type, accountUrl }: Requester): string | undefined {
  const methods = parameters.get("validationmethods");
  if (methods !== undefined && type && !methods.split(",").includes(type)) return `by ${methods}, not by ${type}`;
  const account = parameters.get("accounturi");
  if (account !== undefined && accountUrl && account !== accountUrl) return `for ${account}, not for ${accountUrl}`;
  return undefined;
}
