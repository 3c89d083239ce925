// Finds where a challenge's record belongs. Only authoritative servers are asked about the record itself, where they
// can be reached: a resolver would remember that it does not exist yet.
import { randomBytes } from "node:crypto";
import { remember, unique } from "../../base/collections.ts";
import { AcmakeError, asError } from "../../base/error.ts";
import { hashId } from "../../pki/id.ts";
import type { Challenge } from "../solver.ts";
import { cnameOf, type DnsClient, firstOf, recordsOf, suffixes } from "./query.ts";
import { describeServer, foldCase, type Reply, type Server } from "./wire.ts";

interface Zone {
  name: string;
  /** The names of its name servers. */
  hosts: string[];
  /** Each address of each of its name servers. */
  servers: Server[];
}

export interface RecordName {
  /** The challenge's name, or where its CNAMEs lead. It has no final dot. */
  name: string;
  /** Undefined if the DNS names no servers for it. */
  zone: Zone | undefined;
  /** Why it is not known whether the name is an alias. */
  unchecked?: AcmakeError;
}

/** Gives the name of a challenge's TXT record. It throws only if there is no name that could hold it. */
type Locator = (challenge: Challenge) => Promise<RecordName>;

/** Resolvers give up at about this length. */
const LONGEST_CHAIN = 12;

/** Whoever runs a domain chooses its CNAME, and the name goes to scripts that may not quote it. */
const PLAIN_NAME = /^\w[\w-]*(\.\w[\w-]*)*$/;
const LONGEST_NAME = 253;

/** Where the CA looks for a challenge's record. */
export function challengeName({ type, name, accountUrl }: Challenge): string {
  if (type === "dns-persist-01") return `_validation-persist.${name}`;
  return type === "dns-account-01" ? `_${accountLabel(accountUrl)}._acme-challenge.${name}` : `_acme-challenge.${name}`;
}

/** For a test without an account. Nobody would take it for the real label. */
export const MADE_UP_LABEL = "no-account-yet";

/** The first ten bytes of the URL's SHA-256, in base32 (draft-ietf-acme-dns-account-label). */
function accountLabel(url: string | undefined): string {
  return url ? hashId(url).slice(0, 16) : MADE_UP_LABEL;
}

const parentOf = (name: string): string => suffixes(name)[1] ?? name;
const isWithin = (name: string, zone: string): boolean => suffixes(name).includes(zone);
const noReply = (): undefined => undefined;

export function createLocator(dns: DnsClient, followCname: boolean): Locator {
  const zones = new Map<string, Promise<Zone | undefined>>();
  const hosts = new Map<string, Promise<Server[]>>();

  /** The resolvers are asked only about `parent`. */
  async function locate(chain: string[], name: string, parent: string, above?: Zone): Promise<RecordName> {
    if (chain.includes(name) || chain.length > LONGEST_CHAIN) throw endless([...chain, name]);
    if (name.length > LONGEST_NAME) throw tooLong(name);
    const start = above && isWithin(name, above.name) ? above : await zoneAround(parent);
    const { zone, reply } = await descend(name, start);
    // A CNAME cannot stand beside the SOA at the top of a zone.
    if (!followCname || zone?.name === name) return { name, zone };
    const ask = (other: string): Promise<Reply> => (reply && zone ? askZone(zone, other) : dns.lookUp(other, "CNAME"));
    const answer = reply ?? (await ask(name).catch((error: unknown) => asError(error)));
    if (answer instanceof AcmakeError) return { name, zone, unchecked: answer };
    const alias = cnameOf(answer, name);
    if (!alias || (await isWildcardMatch(name, alias, ask))) return { name, zone };
    if (!PLAIN_NAME.test(alias)) throw oddAlias(name, alias);
    return locate([...chain, name], alias, parentOf(alias), zone);
  }

  /** The zone that the resolvers put `name` in. */
  function zoneAround(name: string): Promise<Zone | undefined> {
    return remember(zones, name, async () => {
      const reply = await dns.lookUp(name, "SOA").catch(noReply);
      // For an alias, the SOA that comes back is that of the name it leads to.
      const apex = reply && !cnameOf(reply, name) ? apexIn(reply, name) : undefined;
      if (apex && apex !== name) return zoneAround(apex);
      const zone = apex && (await readZone(apex, await dns.lookUp(apex, "NS").catch(noReply)));
      return zone || (name.includes(".") ? zoneAround(parentOf(name)) : undefined);
    });
  }

  /** Follows NS delegations down to the zone that holds `name`, and gives its servers' reply if they have one. */
  async function descend(name: string, zone: Zone | undefined): Promise<{ zone: Zone | undefined; reply?: Reply }> {
    const reply = zone && zone.name !== name ? await askZone(zone, name).catch(noReply) : undefined;
    if (!zone || !reply) return { zone };
    const cut = reply.authoritative ? apexIn(reply, name) : referralIn(reply, name, zone);
    if (!cut || cut.length <= zone.name.length) return { zone, reply };
    // A server that has both zones gives no referral.
    const delegation = reply.authoritative ? await askZone(zone, cut, "NS").catch(noReply) : reply;
    return descend(name, (await readZone(cut, delegation)) ?? { ...zone, name: cut });
  }

  function askZone(zone: Zone, name: string, type: "CNAME" | "NS" = "CNAME"): Promise<Reply> {
    return firstOf(zone.servers, async (server) => {
      const reply = await dns.ask(server, name, type, false);
      if (reply.authoritative || referralIn(reply, name, zone)) return reply;
      throw notAuthoritative(server, name);
    });
  }

  async function readZone(name: string, reply: Reply | undefined): Promise<Zone | undefined> {
    if (!reply) return undefined;
    const names = recordsOf([...reply.answers, ...reply.authorities], "NS", name).map(({ data }) => foldCase(data));
    const servers = await Promise.all(unique(names).map((host) => addressesOf(host, reply)));
    return names.length > 0 ? { name, hosts: unique(names), servers: servers.flat() } : undefined;
  }

  function addressesOf(host: string, { additionals: glue }: Reply): Promise<Server[]> {
    const find = async (type: "A" | "AAAA"): Promise<Server[]> => {
      const given = recordsOf(glue, type, host);
      const records = given.length > 0 ? given : ((await dns.lookUp(host, type).catch(noReply))?.answers ?? []);
      return recordsOf(records, type).map(({ data }) => ({ address: data, port: 53, name: host }));
    };
    return remember(hosts, host, async () => (await Promise.all([find("A"), find("AAAA")])).flat());
  }

  const located = new Map<string, Promise<RecordName>>();
  return (challenge) => {
    const name = challengeName(challenge);
    return remember(located, name, () => locate([], name, challenge.name));
  };
}

/**
 * Whether the CNAME comes from a wildcard, which was meant for web sites and gives way to a TXT record at the name.
 * A wildcard also matches a made-up sibling, and a made-up child unless the name itself exists (RFC 4592 section 2.2).
 */
async function isWildcardMatch(name: string, alias: string, ask: (name: string) => Promise<Reply>): Promise<boolean> {
  for (const parent of [parentOf(name), name]) {
    const madeUp = `${randomBytes(6).toString("hex")}.${parent}`;
    const reply = await ask(madeUp).catch(noReply);
    if (!reply || cnameOf(reply, madeUp) !== alias) return false;
  }
  return true;
}

/** The top of the zone that holds `name`, by the SOA in the reply. */
export function apexIn({ answers, authorities }: Reply, name: string): string | undefined {
  const owners = recordsOf([...answers, ...authorities], "SOA").map((record) => foldCase(record.name));
  return owners.find((owner) => isWithin(name, owner));
}

function referralIn({ authorities }: Reply, name: string, zone: Zone): string | undefined {
  const owners = recordsOf(authorities, "NS").map((record) => foldCase(record.name));
  return owners.find((owner) => isWithin(name, owner) && owner.length > zone.name.length);
}

export function notAuthoritative(server: Server, name: string): AcmakeError {
  return new AcmakeError("refused", `${describeServer(server)} is not authoritative for ${name}`);
}

function tooLong(name: string): AcmakeError {
  const message = `with ${name.replace(/\.[^_].*/, "")} in front, the name is longer than the ${LONGEST_NAME} characters that DNS allows`;
  return new AcmakeError("challenge", message, { hint: "prove it by http-01 or tls-alpn-01, or use a shorter name" });
}

function oddAlias(name: string, alias: string): AcmakeError {
  return new AcmakeError("challenge", `the CNAME record at ${name} leads to ${JSON.stringify(alias)}`, {
    hint: "point it at a name of letters, digits, hyphens and underscores",
  });
}

function endless(chain: string[]): AcmakeError {
  const fault = unique(chain).length < chain.length ? "form a loop" : `are more than ${LONGEST_CHAIN} in a row`;
  return new AcmakeError("challenge", `the CNAME records from ${chain[0]} ${fault}`, {
    details: [chain.join(" → ")],
    hint: "correct them, so that they end at the name that is to hold the TXT record",
  });
}
