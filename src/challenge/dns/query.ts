import { randomInt } from "node:crypto";
import { lookup } from "node:dns/promises";
import { isIP } from "node:net";
import { type Answer, encode, RECURSION_DESIRED, type RecordType } from "dns-packet";
import { remember } from "../../base/collections.ts";
import { type Limiter, limiter } from "../../base/concurrency.ts";
import { AcmakeError, errno } from "../../base/error.ts";
import { type Address, toAddress } from "../../base/listen.ts";
import { SECOND } from "../../base/time.ts";
import { systemResolvers } from "./system.ts";
import { describeServer, exchange, foldCase, type Reply, type Server } from "./wire.ts";

/** Asks DNS questions for one piece of work. A server that cannot be reached is waited for only once. */
export interface DnsClient {
  resolvers(): Promise<Server[]>;
  /** Asks one server. The reply is NOERROR or NXDOMAIN; anything else is thrown. */
  ask(server: Server, name: string, type: RecordType, recurse: boolean): Promise<Reply>;
  /** Asks the resolvers, which follow CNAMEs, until one gives such a reply. */
  lookUp(name: string, type: RecordType): Promise<Reply>;
}

interface Peer {
  inTurn: Limiter;
  heard?: true;
  failure?: unknown;
}

const QUESTIONS_AT_ONCE = 16;
/** How long a server has to itself before the next one is asked too. */
const HEAD_START = SECOND;

/** `resolvers` are HOST or HOST:PORT; by default they are the system's. */
export function createDnsClient(resolvers: string[] | undefined, signal: AbortSignal): DnsClient {
  const peers = new Map<string, Peer>();
  let servers: Promise<Server[]> | undefined;
  const client: DnsClient = {
    resolvers() {
      servers ??= resolvers?.length
        ? Promise.all(resolvers.map(findServers)).then((found) => found.flat())
        : Promise.resolve(systemResolvers());
      return servers;
    },
    ask(server, name, type, recurse) {
      const peer = remember(peers, describeServer(server), (): Peer => ({ inTurn: limiter(QUESTIONS_AT_ONCE) }));
      return peer.inTurn(async () => {
        if (peer.failure && !peer.heard) throw peer.failure;
        const flags = recurse ? RECURSION_DESIRED : 0;
        const request = encode({ type: "query", id: randomInt(0x10000), flags, questions: [{ name, type }] });
        const reply = await exchange(server, request, signal).catch((error: unknown) => {
          peer.failure = error;
          throw error;
        });
        peer.heard = true;
        if (reply.rcode !== "NOERROR" && reply.rcode !== "NXDOMAIN")
          throw new AcmakeError("refused", `${describeServer(server)} answers ${reply.rcode} for ${name} ${type}`);
        if (recurse && isReferral(reply))
          throw new AcmakeError("refused", `${describeServer(server)} is no resolver, and does not look up ${name}`);
        return reply;
      });
    },
    lookUp: async (name, type) => firstOf(await client.resolvers(), (server) => client.ask(server, name, type, true)),
  };
  return client;
}

/** It has no records, but does not say that there are none. */
function isReferral({ rcode, authoritative, recursive, answers, authorities }: Reply): boolean {
  const saysSomething = authoritative || recursive || answers.length > 0 || recordsOf(authorities, "SOA").length > 0;
  return rcode === "NOERROR" && !saysSomething;
}

/** The first answer from any of `servers`, tried in order. If all fail, the first one's error is thrown. */
export async function firstOf<T>([server, ...others]: Server[], ask: (server: Server) => Promise<T>): Promise<T> {
  if (!server) throw new AcmakeError("unreachable", "there is no name server to ask", { retry: "soon" });
  const first = ask(server);
  if (others.length === 0) return first;
  let timer: NodeJS.Timeout | undefined;
  const second = new Promise((resolve) => {
    timer = setTimeout(resolve, HEAD_START);
    first.catch(resolve);
  }).then(() => firstOf(others, ask));
  return Promise.any([first, second])
    .catch(() => first)
    .finally(() => clearTimeout(timer));
}

/** Reads an address to use for DNS, where the port is 53 unless given. */
export function toDnsAddress(text: string): Address {
  return toAddress(text) ?? { host: text.replace(/^\[(.*)\]$/, "$1"), port: 53 };
}

/** The addresses of a server that a setting names. */
export async function findServers(setting: string): Promise<Server[]> {
  const { host = "localhost", port } = toDnsAddress(setting);
  if (isIP(host)) return [{ address: host, port }];
  try {
    return (await lookup(host, { all: true })).map(({ address }) => ({ address, port, name: host }));
  } catch (cause) {
    const hint = "correct its name in request.challenge.dns, or give its address";
    throw new AcmakeError("bad-input", `cannot find the name server ${host}: ${errno(cause)}`, { hint, cause });
  }
}

/** The records of one type in a section of a reply; given `owner`, only those at that name. */
export function recordsOf<T extends RecordType>(section: Answer[], type: T, owner?: string): (Answer & { type: T })[] {
  return section.filter(
    (record): record is Answer & { type: T } => record.type === type && (!owner || foldCase(record.name) === owner),
  );
}

/** Where the reply says that `name` is an alias for. */
export function cnameOf(reply: Reply, name: string): string | undefined {
  const [record] = recordsOf(reply.answers, "CNAME", name);
  return record && foldCase(record.data);
}

export function txtValues(reply: Reply): string[] {
  return recordsOf(reply.answers, "TXT").map(({ data }) => [data].flat().join(""));
}

/** a.b.c, b.c, c */
export function suffixes(name: string): string[] {
  return name.split(".").map((_, index, labels) => labels.slice(index).join("."));
}
