// The self-test of published records: one wait for all of an order's records, then a verdict on each.
import { groupBy, unique } from "../../base/collections.ts";
import { settleAll } from "../../base/concurrency.ts";
import { AcmakeError, asError, errno } from "../../base/error.ts";
import type { Runtime } from "../../base/events.ts";
import { pollPause } from "../../base/retry.ts";
import { abridge } from "../../base/text.ts";
import { formatDuration, MINUTE, SECOND, sleep } from "../../base/time.ts";
import type { Challenge, Route, Verdict } from "../solver.ts";
import { notAuthoritative, type RecordName } from "./locate.ts";
import type { Provider, TxtRecord } from "./provider.ts";
import { cnameOf, createDnsClient, type DnsClient, recordsOf, txtValues } from "./query.ts";
import { describeServer, type Reply, type Server } from "./wire.ts";

const DEFAULT_TIMEOUT = 5 * MINUTE;

const SETTINGS = "request.challenge.dns";
const SPLIT_DNS = `if this host sees another DNS than the CA does, set ${SETTINGS}.resolvers, or propagation: none`;

export interface TestResults {
  verdicts: Map<Challenge, Verdict>;
  /** In milliseconds, for each name whose values were seen. */
  ttls: Map<string, number | undefined>;
}

/** `added` is in the order in which the values were published. */
export async function selfTest(
  { now, signal, report }: Runtime,
  { file, challenge: { dns: settings } }: Route,
  provider: Provider,
  added: TxtRecord[],
): Promise<TestResults> {
  const { propagation = "authoritative", "propagation-timeout": timeout, delay = 0 } = settings;
  const progress = (step: string): void => report({ type: "progress", target: file, step });
  if (delay > 0) {
    progress(`waiting ${formatDuration(delay)} for DNS`);
    await sleep(delay, signal);
  }
  const started = now();
  const watch: Watch = {
    now,
    signal,
    dns: createDnsClient(settings.resolvers, signal),
    firstBy: started + (timeout ?? provider.firstSeenWithin ?? DEFAULT_TIMEOUT),
    allBy: started + (timeout ?? DEFAULT_TIMEOUT),
    mayOverwrite: provider.capacity === "unknown",
    onWait: (laggards) => progress(`waiting for DNS: ${nameServers(laggards)}`),
  };

  const checked: TestResults = { verdicts: new Map(), ttls: new Map() };

  /** The values at one name. */
  async function checkName(name: string, group: TxtRecord[]): Promise<(record: TxtRecord) => Verdict> {
    // Without a look, only the last value is sure to stand.
    const unseen = (record: TxtRecord, verdict: Verdict): Verdict =>
      watch.mayOverwrite && record !== group.at(-1) ? { status: "deferred" } : verdict;
    if (propagation === "none") return (record) => unseen(record, { status: "passed" });

    const values = group.map(({ value }) => value);
    const zone = propagation === "authoritative" ? group[0]?.zone : undefined;
    const { direct, seen } = await watchName(watch, { name, zone }, values);
    const broken = seen === direct ? brokenServers(seen) : [];
    warnOfBroken(broken, report);
    const accountedFor = [...(direct?.answers.keys() ?? []), ...broken.map(([server]) => server)];
    const unasked = zone?.hosts.filter((host) => !accountedFor.some((server) => server.name === host)) ?? [];
    checked.ttls.set(name, seen.ttl);

    return (record) => {
      if (seen.overwritten.has(record.value)) return { status: "deferred" };
      if (seen.answers.size > 0 && lacking(seen, record.value).length === 0)
        return {
          status: "passed",
          caveat: direct && unasked.length > 0 ? notAsked(record, unasked, direct) : undefined,
        };
      // Where the name servers are out of reach, a resolver that lacks the value may only be remembering its absence.
      const best = direct ?? seen;
      if (best.answers.size === 0) return unseen(record, { status: "unproven", error: unreachable(record, best) });
      return { status: "wrong", error: missing(record, seen, provider, now() - started) };
    };
  }

  await settleAll(
    [...groupBy(added, ({ name }) => name)].map(async ([name, group]) => {
      const judge = await checkName(name, group);
      for (const record of group) checked.verdicts.set(record.challenge, judge(record));
    }),
  );
  return checked;
}

function missing(record: TxtRecord, seen: ServerAnswers, provider: Provider, waited: number): AcmakeError {
  const subject = record.challenge.name;
  const evidence = describeAnswers(seen, record.value);
  const longer = `raise ${SETTINGS}.propagation-timeout`;
  if (isSeen(seen, record.value)) {
    const laggards = nameServers(lacking(seen, record.value));
    const message = `the TXT record at ${record.name} has not reached ${laggards} after ${formatDuration(waited)}`;
    const hint = `check that the zone's changes are sent there; if that is only slow, ${longer}`;
    return new AcmakeError("challenge", message, { subject, details: evidence, hint });
  }
  const { details = [], hint = `check that ${SETTINGS} changes the zone that these servers have, or ${longer}` } =
    provider.explainMissing?.(record) ?? {};
  const message = `the TXT record at ${record.name} has not appeared after ${formatDuration(waited)}`;
  return new AcmakeError("challenge", message, { subject, details: [...details, ...evidence, SPLIT_DNS], hint });
}

function unreachable({ name, challenge, value }: TxtRecord, seen: ServerAnswers): AcmakeError {
  return new AcmakeError("challenge", `cannot check the TXT record at ${name}: no name server answers`, {
    subject: challenge.name,
    details: describeAnswers(seen, value),
    hint: `let this host reach port 53, or set ${SETTINGS}.propagation to resolvers or none`,
  });
}

/** They have no address that this host can find or reach, but the CA may ask them. */
function notAsked({ challenge }: TxtRecord, hosts: string[], { failures }: ServerAnswers): AcmakeError {
  return new AcmakeError(
    "challenge",
    `${challenge.type} self-test passed, but could not ask ${abridge(hosts.toSorted())}`,
    {
      subject: challenge.name,
      details: [...failures].flatMap(([{ name = "" }, { message }]) => (hosts.includes(name) ? message : [])),
      hint: `see that each name server has an address whose port 53 this host can reach, or set ${SETTINGS}.propagation to resolvers`,
    },
  );
}

function warnOfBroken(broken: [Server, AcmakeError][], report: Runtime["report"]): void {
  for (const [server, { code }] of broken) {
    const fault = code === "unreachable" ? "does not answer" : "does not serve the zone";
    const message = `the name server ${describeServer(server)} ${fault}, so it was not checked`;
    report({ type: "warning", message, hint: "repair it, or remove its NS record" });
  }
}

function nameServers(servers: Server[]): string {
  return abridge(unique(servers.map((server) => server.name ?? describeServer(server))).sort());
}

interface Watch extends Pick<Runtime, "now" | "signal"> {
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

/** What the servers have at a name now. It waits for nothing. */
export async function valuesAt(
  context: Pick<Watch, "dns" | "now" | "signal">,
  { name, zone }: RecordName,
  propagation: "authoritative" | "resolvers",
): Promise<ServerAnswers> {
  const watch: Watch = { ...context, firstBy: 0, allBy: 0, mayOverwrite: false, onWait() {} };
  return (await watchName(watch, { name, zone: propagation === "authoritative" ? zone : undefined }, [])).seen;
}

/** `seen` is `direct`, the answers of the zone's own servers, unless none answers. Then it is those of the resolvers. */
async function watchName(
  watch: Watch,
  { name, zone }: RecordName,
  values: string[],
): Promise<{ direct: ServerAnswers | undefined; seen: ServerAnswers }> {
  const direct = zone && (await watchRecord(watch, { servers: zone.servers, recurse: false }, name, values));
  if (direct?.answers.size) return { direct, seen: direct };
  return {
    direct,
    seen: await watchRecord(watch, { servers: await watch.dns.resolvers(), recurse: true }, name, values),
  };
}

/**
 * Watches one name's TXT values until every server has them.
 * `values` are in the order in which they were published. With `recurse`, the servers are resolvers.
 */
async function watchRecord(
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

function isSeen({ answers }: ServerAnswers, value: string): boolean {
  return [...answers.values()].some((found) => found.includes(value));
}

function lacking({ answers }: ServerAnswers, value: string): Server[] {
  return [...answers].filter(([, found]) => !found.includes(value)).map(([server]) => server);
}

/** What a host says of an address in a family that it has no route for, usually IPv6. */
const NO_ROUTE = ["ENETUNREACH", "EADDRNOTAVAIL", "EAFNOSUPPORT"];

/** The name servers that answered at none of their addresses, unless the fault is this host's. */
function brokenServers({ answers, failures }: ServerAnswers): [Server, AcmakeError][] {
  const working = [...answers.keys()].map(({ name }) => name);
  return [...failures].filter(
    ([{ name }, { cause }]) => !working.includes(name) && !NO_ROUTE.includes(errno(cause) ?? ""),
  );
}

/** A line for each server, as evidence. */
function describeAnswers({ answers, failures }: ServerAnswers, value: string): string[] {
  const state = (found: string[]): string => {
    if (found.includes(value)) return "has it";
    return found.length > 0 ? "has only other values" : "has no TXT record there";
  };
  const lines = [...answers].map(([server, found]) => `${describeServer(server)} ${state(found)}`);
  return [...lines.sort(), ...[...failures.values()].map(({ message }) => message)];
}
