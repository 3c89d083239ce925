// Watches one name's TXT values until every server has them.
import { unique } from "../../base/collections.ts";
import { type AcmakeError, asError, errno } from "../../base/error.ts";
import type { Runtime } from "../../base/events.ts";
import { pollPause } from "../../base/retry.ts";
import { SECOND, sleep } from "../../base/time.ts";
import { notAuthoritative } from "./locate.ts";
import { cnameOf, type DnsClient, recordsOf, txtValues } from "./query.ts";
import { describeServer, type Reply, type Server } from "./wire.ts";

export interface Watch extends Pick<Runtime, "now" | "signal"> {
  dns: DnsClient;
  /** The times by which a value must be on one server, and on all. */
  firstBy: number;
  allBy: number;
  /** Whether a value may have replaced those that were published before it. */
  mayOverwrite: boolean;
  onWait(laggards: Server[]): void;
}

export interface ServerAnswers {
  /** The values that each server gave when it last answered. */
  answers: Map<Server, string[]>;
  /** The servers that never did. */
  failures: Map<Server, AcmakeError>;
  overwritten: Set<string>;
  /** The longest that any of them gave, in milliseconds. */
  ttl?: number;
}

/** `values` are in the order in which they were published. With `recurse`, the servers are resolvers. */
export async function watchRecord(
  watch: Watch,
  { servers, recurse }: { servers: Server[]; recurse: boolean },
  name: string,
  values: string[],
): Promise<ServerAnswers> {
  const { dns, now, signal } = watch;
  const seen: ServerAnswers = { answers: new Map(), failures: new Map(), overwritten: new Set() };
  const look = async (server: Server): Promise<void> => {
    try {
      const reply = await askForValues(dns, server, name, recurse);
      const found = txtValues(reply);
      for (const { ttl = 0 } of recordsOf(reply.answers, "TXT")) seen.ttl = Math.max(seen.ttl ?? 0, ttl * SECOND);
      seen.answers.set(server, found);
      seen.failures.delete(server);
      if (watch.mayOverwrite) for (const value of overwrittenIn(found, values)) seen.overwritten.add(value);
    } catch (error) {
      signal.throwIfAborted();
      if (!seen.answers.has(server)) seen.failures.set(server, asError(error));
    }
  };
  const isAwaited = (value: string): boolean =>
    !seen.overwritten.has(value) && now() < (isSeen(seen, value) ? watch.allBy : watch.firstBy);

  let laggards = servers;
  for (let looks = 0; ; looks++) {
    await Promise.all([...laggards, ...seen.failures.keys()].map(look));
    laggards = unique(values.filter(isAwaited).flatMap((value) => lacking(seen, value)));
    // One bad answer does not make a server broken.
    if (laggards.length === 0 && (looks > 0 || seen.failures.size === 0)) return seen;
    if (laggards.length > 0) watch.onWait(laggards);
    await sleep(pollPause(looks), signal);
  }
}

async function askForValues(dns: DnsClient, server: Server, name: string, recurse: boolean): Promise<Reply> {
  const reply = await dns.ask(server, name, "TXT", recurse);
  if (!recurse && !reply.authoritative) throw notAuthoritative(server, name);
  const alias = cnameOf(reply, name);
  if (recurse || !alias || txtValues(reply).length > 0) return reply;
  // The CA follows every CNAME, even one that was not taken for a delegation.
  return dns.lookUp(alias, "TXT").catch(() => reply);
}

/** A server that has a later value would have the earlier ones too, if they still stood. */
function overwrittenIn(found: string[], values: string[]): string[] {
  const latest = values.findLastIndex((value) => found.includes(value));
  return values.filter((value, index) => index < latest && !found.includes(value));
}

export function isSeen({ answers }: ServerAnswers, value: string): boolean {
  return [...answers.values()].some((found) => found.includes(value));
}

export function lacking({ answers }: ServerAnswers, value: string): Server[] {
  return [...answers].filter(([, found]) => !found.includes(value)).map(([server]) => server);
}

/** What a host says of an address in a family that it has no route for, usually IPv6. */
const NO_ROUTE = ["ENETUNREACH", "EADDRNOTAVAIL", "EAFNOSUPPORT"];

/** The name servers that answered at none of their addresses, unless the fault is this host's. */
export function brokenServers({ answers, failures }: ServerAnswers): [Server, AcmakeError][] {
  const working = [...answers.keys()].map(({ name }) => name);
  return [...failures].filter(
    ([{ name }, { cause }]) => !working.includes(name) && !NO_ROUTE.includes(errno(cause) ?? ""),
  );
}

/** A line for each server, as evidence. */
export function describeAnswers({ answers, failures }: ServerAnswers, value: string): string[] {
  const state = (found: string[]): string => {
    if (found.includes(value)) return "has it";
    return found.length > 0 ? "has only other values" : "has no TXT record there";
  };
  const lines = [...answers].map(([server, found]) => `${describeServer(server)} ${state(found)}`);
  return [...lines.sort(), ...[...failures.values()].map(({ message }) => message)];
}
