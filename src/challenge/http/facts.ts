// Gathering the evidence on why an http-01 self-test failed. diagnose.ts says what it means.
import { readdirSync, readFileSync, realpathSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { remember, unique } from "../../base/collections.ts";
import { settleAll } from "../../base/concurrency.ts";
import { type Address, covers } from "../../base/listen.ts";
import { unlessUnreadable } from "../../base/read.ts";
import { type Holder, holderOf, readListeners } from "../../base/sockets.ts";
import { STANDARD_WEBROOT } from "../../target/target.ts";
import { isOwnAddress, type NameTest } from "../reach.ts";
import type { Challenge } from "../solver.ts";
import { type Fetch, fetchToken } from "./self-test.ts";

/** How acmake itself offered the tokens. */
interface Offer {
  /** Where it has port 80. */
  port80: Address[];
  /** This user may not listen on port 80. */
  barred: boolean;
  /** The target's webroot-paths that hold them. */
  webroots: string[];
  /** Where else it listens: PORT on loopback, or HOST:PORT. */
  ports: string[];
}

/** The other program on port 80 of this machine. */
interface WebServer extends Holder {
  /** The addresses that it is bound to. */
  bound: string[];
}

/** What further requests and a look at the disk showed. Each is undefined if it was not looked into. */
interface Evidence {
  /** The same request, at the address where this machine's own server listens. */
  local?: Fetch | undefined;
  /** A request for /TOKEN, which shows what the site does with other paths. */
  control?: Fetch | undefined;
  /** The site that answers for unknown names serves the token, or is the one that answers for this name too. */
  defaultSite?: "has-token" | "answers" | undefined;
  /** A directory on the way to the token that the server's user may not enter. */
  closed?: { path: string; mode: number } | undefined;
}

export interface Facts extends Omit<Offer, "port80">, Evidence {
  /** acmake has port 80 at the address that was asked, or in all of its family. */
  ownsPort80: boolean;
  challenge: Challenge;
  failed: Fetch;
  /** The address that was asked is one of this machine's. */
  isOwn: boolean;
  server: WebServer | undefined;
  /** False once enough of the order's names have been. */
  lookedInto: boolean;
  /** Another of the order's names, for which the same address gave the right answer. */
  worksFor?: string | undefined;
}

/** Of one order's names. Each costs five more requests at most, and a hundred names mostly fail for one reason. */
const MOST_LOOKED_INTO = 5;

/** No virtual host has this name (RFC 6761 section 6.4). */
const UNKNOWN_NAME = "acmake.invalid";

type FactFinder = (
  tests: Map<Challenge, NameTest<Fetch>>,
  offer: Offer,
  signal: AbortSignal,
) => Promise<Map<Challenge, Facts>>;

/** Gives facts for each name that has a fetch which failed. It does nothing if there is none. */
export function createFactFinder(): FactFinder {
  // Finding the program means a search of /proc, so it is done once for each socket.
  const holders = new Map<string, Holder>();
  function findServer(ours: Address[]): WebServer | undefined {
    const sockets = readListeners()?.filter(({ host, port }) => port === 80 && !covers(ours, host)) ?? [];
    const [first] = sockets;
    const holder = first && remember(holders, first.inode, () => holderOf(first));
    return holder && { ...holder, bound: unique(sockets.map(({ host }) => host)) };
  }

  return async (tests, { port80, ...offer }, signal) => {
    const failures = [...tests].flatMap(([challenge, { failed }]) => (failed ? { challenge, failed } : []));
    const server = failures.some(({ failed }) => !covers(port80, failed.address)) ? findServer(port80) : undefined;
    const passedFor = new Map([...tests].flatMap(([{ name }, { passedAt }]) => passedAt.map((at) => [at, name])));
    const gathering = failures.map(async ({ challenge, failed }, index): Promise<[Challenge, Facts]> => {
      const { address } = failed;
      const lookedInto = index < MOST_LOOKED_INTO;
      const ownsPort80 = covers(port80, address);
      const here = { ownsPort80, server: ownsPort80 ? undefined : server, isOwn: isOwnAddress(address) };
      const facts = { ...offer, ...here, challenge, failed, lookedInto };
      const evidence = lookedInto && !ownsPort80 ? await lookInto(facts, signal) : {};
      return [challenge, { ...facts, ...evidence, worksFor: passedFor.get(address) }];
    });
    return new Map(await settleAll(gathering));
  };
}

async function lookInto(facts: Facts, signal: AbortSignal): Promise<Evidence> {
  const { challenge, failed, isOwn, server, webroots } = facts;
  const isElsewhere = server && server.host !== failed.address && !challenge.address;
  const local = isElsewhere ? await fetchToken(server.host, challenge, signal) : undefined;
  const { address, status, redirects, end } = isOwn ? failed : (local ?? failed);
  if (local?.status === "passed" || (status === "unproven" && redirects.length === 0)) return { local };

  const control = await fetchToken(address, challenge, signal, `/${challenge.token}`);
  if (!server || redirects.length > 0 || "reason" in end || control.status === "passed") return { local, control };
  // With try_files, nginx answers 404 for a file that it may not reach.
  const suspects = webroots.length === 0 && end.status === 403 ? [STANDARD_WEBROOT] : webroots;
  const closed = [403, 404].includes(end.status) ? findClosed(suspects, server) : undefined;
  const isMissing = !closed && [200, 404].includes(end.status);
  return {
    local,
    control,
    closed,
    defaultSite: isMissing ? await askDefaultSite(address, challenge, signal) : undefined,
  };
}

async function askDefaultSite(
  address: string,
  challenge: Challenge,
  signal: AbortSignal,
): Promise<Evidence["defaultSite"]> {
  const stranger = { ...challenge, name: UNKNOWN_NAME };
  const frontPage = async (asker: Challenge): Promise<string | undefined> => {
    const { redirects, end } = await fetchToken(address, asker, signal, "/");
    return redirects.length === 0 && "body" in end ? end.body : undefined;
  };
  const [token, own, usual] = await Promise.all([
    fetchToken(address, stranger, signal),
    frontPage(challenge),
    frontPage(stranger),
  ]);
  if (token.status === "passed") return "has-token";
  return own && own === usual ? "answers" : undefined;
}

interface User {
  uid: number;
  groups: number[];
}

/** Only if each of the directories is out of reach, since the server may be meant to read any one of them. */
function findClosed(directories: string[], { program }: WebServer): Evidence["closed"] {
  const user = directories.length > 0 && program ? workerOf(program) : undefined;
  if (!user) return undefined;
  const closed = directories.map((directory) => unlessUnreadable(() => firstClosed(realpathSync(directory), user)));
  return closed.every(Boolean) ? closed[0] : undefined;
}

function firstClosed(path: string, user: User): Evidence["closed"] {
  const above = path === "/" ? undefined : firstClosed(dirname(path), user);
  if (above) return above;
  const { uid, gid, mode } = statSync(path);
  const searchBit = uid === user.uid ? 0o100 : user.groups.includes(gid) ? 0o010 : 0o001;
  return mode & searchBit ? undefined : { path, mode: mode & 0o777 };
}

/** The user that a server's workers run as, unless that is root. proc_pid_status(5) has the format. */
function workerOf(program: string): User | undefined {
  for (const pid of unlessUnreadable(() => readdirSync("/proc"))?.filter(Number) ?? []) {
    const status = unlessUnreadable(() => readFileSync(`/proc/${pid}/status`, "utf8"));
    if (!status?.startsWith(`Name:\t${program}\n`)) continue;
    const ids = (field: string): number[] =>
      new RegExp(`^${field}:.*`, "m").exec(status)?.[0].match(/\d+/g)?.map(Number) ?? [];
    const [, uid] = ids("Uid");
    if (uid) return { uid, groups: [...ids("Gid"), ...ids("Groups")] };
  }
  return undefined;
}
