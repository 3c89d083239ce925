// One look: asks servers for the names of some targets, and says what each presents.
import { unique } from "../base/collections.ts";
import { settleAll, settleEach } from "../base/concurrency.ts";
import { programFinder } from "../base/sockets.ts";
import { clamp, SECOND, sleep } from "../base/time.ts";
import { isIp, isWildcard, wildcardFor } from "../pki/names.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { ListedServer } from "../target/target.ts";
import { Caller } from "./caller.ts";
import {
  blameOnce,
  type Conclusion,
  conclude,
  incriminating,
  type Probe,
  type Seen,
  type Sighting,
} from "./conclude.ts";
import type { Answer } from "./handshake.ts";
import { covers, createJudge, type Judge } from "./judge.ts";
import { type LastLook, type LiveName, lastLook, liveNames } from "./last-look.ts";
import { type Endpoint, listedEndpoint, portOf, USUAL_PORTS } from "./ports.ts";

const GRACE = 6 * SECOND;
const FIRST_PAUSE = SECOND / 2;
const TARGETS_AT_ONCE = 64;

/** How many names of one target a server is asked for, and how many a mail server that was found is asked in all. */
const MOST_NAMES = { web: 100, mail: 6, foundMail: 12 };
const MAIL_NAME = /^(?:mail|smtp|imap|pop|mx)/;

/** Asked for in place of the star. A real name might have a certificate of its own. */
const UNDER_WILDCARD = "acmake";

interface LookOptions {
  /** This machine's own, for the targets that list none. */
  endpoints: Endpoint[];
  /** Servers may be reloading, so those at fault are asked again for a few seconds. */
  grace: boolean;
  signal: AbortSignal;
}

interface Subject {
  file: string;
  verify: ListedServer[] | undefined;
  names: [LiveName, ...LiveName[]];
  previous: LastLook | undefined;
}

type Sighted = Subject & { sightings: Sighting[] };

/** By target file. The time limit cuts off the last of `plans` first. */
export async function look(
  plans: ValidPlan[],
  snapshot: Snapshot,
  options: LookOptions,
): Promise<Map<string, Conclusion>> {
  const { endpoints, grace, signal } = options;
  const judge = createJudge(snapshot);
  const subjects = plans.flatMap((plan): Subject[] => {
    const [first, ...rest] = liveNames(plan.claim, snapshot);
    const { file, verify } = plan.claim.target;
    return first ? [{ file, verify, names: [first, ...rest], previous: lastLook(plan, snapshot) }] : [];
  });
  const mailNames = chooseMailNames(subjects);

  const start = performance.now();
  const asking = { caller: new Caller(signal), judge };
  let sighted = await settleEach(subjects, TARGETS_AT_ONCE, async (subject): Promise<Sighted> => {
    const sightings = subject.verify
      ? subject.verify.map((server) => askListed(server, subject, asking))
      : endpoints.map((endpoint) => askFound(endpoint, subject, mailNames, asking));
    return { ...subject, sightings: (await settleAll(sightings)).flat() };
  });

  const graceEnd = grace ? start + GRACE : start;
  for (let asked = start, pause = FIRST_PAUSE; asked < graceEnd; pause *= 2) {
    if (sighted.every((each) => mayMend(each).size === 0)) break;
    await sleep(clamp(graceEnd - performance.now(), 0, pause) + 1, signal);
    asked = performance.now();
    const again = { caller: new Caller(signal), judge };
    sighted = await settleEach(sighted, TARGETS_AT_ONCE, (each) => askAgain(each, again));
  }
  return concludeAll(sighted, snapshot, judge);
}

function concludeAll(sighted: Sighted[], { targets, ledgers }: Snapshot, judge: Judge): Map<string, Conclusion> {
  const programAt = programFinder();
  const all = sighted.map(({ file, verify, previous, sightings }) => ({
    file,
    listed: verify !== undefined,
    conclusion: conclude(sightings, { listed: verify !== undefined, previous, judge, programAt }),
    kinshipAt(address: string): number {
      const stale = sightings.find(({ outcome, probe }) => outcome === "stale" && probe.endpoint.address === address);
      // With no such sighting, the fault is one that was told before.
      return stale && "certificate" in stale ? judge.kinship(stale.certificate, stale.own) : Number.MAX_SAFE_INTEGER;
    },
  }));
  const listed = new Map(all.flatMap(({ file, listed, conclusion }) => (listed ? [[file, conclusion] as const] : [])));
  const files = new Set(sighted.map(({ file }) => file));
  const others = targets.flatMap(({ file, verify }) =>
    files.has(file) || verify?.length === 0 ? [] : (ledgers.looks.get(file) ?? []),
  );
  const told = [...listed.values(), ...others].flatMap(({ faults = [] }) => faults);
  const found = all.filter(({ listed }) => !listed);
  return new Map([...listed, ...blameOnce(found, told)]);
}

const isMailPort = (address: string): boolean => USUAL_PORTS.get(portOf(address))?.mail !== undefined;

const WAS_AT_FAULT = 2;

/** What was stale comes first, so that it is seen to be mended. */
function urgency({ name }: LiveName, { previous }: Subject, mail: boolean): number {
  if (previous?.faults.some((fault) => fault.name === name && (!mail || isMailPort(fault.address))))
    return WAS_AT_FAULT;
  return Number(mail && MAIL_NAME.test(name));
}

/** Few mail servers choose by SNI, and each connection costs them a process and lines in the log. */
function chooseMailNames(subjects: Subject[]): Set<LiveName> {
  const all = subjects.flatMap((subject) =>
    subject.verify ? [] : namesFor(subject, true).map((own) => ({ own, urgency: urgency(own, subject, true) })),
  );
  const chosen = all
    .sort((a, b) => b.urgency - a.urgency)
    .filter(({ urgency }, at) => at < MOST_NAMES.foundMail || urgency === WAS_AT_FAULT);
  return new Set(chosen.map(({ own }) => own));
}

function namesFor(subject: Subject, mail: boolean): LiveName[] {
  return subject.names
    .toSorted((a, b) => urgency(b, subject, mail) - urgency(a, subject, mail))
    .slice(0, mail ? MOST_NAMES.mail : MOST_NAMES.web);
}

interface Asking {
  caller: Caller;
  judge: Judge;
}

function askFound(endpoint: Endpoint, subject: Subject, mailNames: Set<LiveName>, asking: Asking): Promise<Sighting[]> {
  const { mail, alias } = endpoint;
  const names = mail ? subject.names.filter((own) => !alias && mailNames.has(own)) : namesFor(subject, false);
  return askAll(probesAt(endpoint, names), subject, asking);
}

async function askListed(server: ListedServer, subject: Subject, asking: Asking): Promise<Sighting[]> {
  const hosts = await asking.caller.addressesOf(server.host);
  if (!Array.isArray(hosts)) {
    return [{ ...interpret(hosts, undefined, subject, asking.judge), probe: { endpoint: listedEndpoint(server) } }];
  }
  // The name that a server is listed by is the one that it is surest to know.
  const called = subject.names.filter(({ name }) => name === server.host || name === wildcardFor(server.host));
  const probes = hosts.flatMap((host) => {
    const endpoint = listedEndpoint(server, host);
    const byOwnName = called.flatMap((own) => (isWildcard(own.name) ? { endpoint, own, servername: server.host } : []));
    return [...probesAt(endpoint, unique([...called, ...namesFor(subject, !!endpoint.mail)])), ...byOwnName];
  });
  return askAll(probes, subject, asking);
}

/** Many mail clients send no name. Nor can one be sent for an IP address (RFC 6066 section 3). */
function probesAt(endpoint: Endpoint, names: LiveName[]): Probe[] {
  const byName = names.map((own) => ({
    endpoint,
    own,
    servername: isIp(own.name) ? undefined : own.name.replace("*", UNDER_WILDCARD),
  }));
  return endpoint.mail ? [{ endpoint }, ...byName] : byName;
}

function askAll(probes: Probe[], subject: Subject, asking: Asking): Promise<Sighting[]> {
  return settleAll(probes.map(async (probe) => ({ ...(await ask(probe, subject, asking)), probe })));
}

/** Asks as any client would. If the answer may be the other half of an RSA and ECDSA pair, asks for the target's own. */
async function ask({ endpoint, own, servername }: Probe, subject: Subject, { caller, judge }: Asking): Promise<Seen> {
  const first = interpret(await caller.ask(endpoint, { servername }), own, subject, judge);
  if (!("certificate" in first) || first.outcome === "stale") return first;
  const keyType = first.own.certificate.key?.type;
  const related = subject.verify || subject.names.some(({ name }) => covers(first.certificate, name));
  if (first.certificate.key?.type === keyType || !related) return first;
  const second = interpret(await caller.ask(endpoint, { servername, keyType }), own, subject, judge);
  return ["live", "stale", "silent", "cut-off"].includes(second.outcome) ? second : first;
}

function interpret(answer: Answer | undefined, asked: LiveName | undefined, { names }: Subject, judge: Judge): Seen {
  if (!answer) return { outcome: "cut-off", own: asked ?? names[0] };
  if ("failure" in answer) return { outcome: answer.failure, own: asked ?? names[0], reason: answer.reason };
  const own = asked ?? names.find(({ name }) => covers(answer, name)) ?? names[0];
  return { outcome: judge.verdict(answer, own), own, certificate: answer };
}

/** A reload may mend these. A port that never answers has had its time. */
function mayMend({ sightings, verify }: Sighted): Set<Sighting> {
  return new Set(incriminating(sightings, verify !== undefined).filter(({ outcome }) => outcome !== "silent"));
}

/** A good answer stands, since old workers may go on answering beside the new ones for a while. */
async function askAgain(subject: Sighted, asking: Asking): Promise<Sighted> {
  const doubted = mayMend(subject);
  const sightings = subject.sightings.map(async (sighting): Promise<Sighting> => {
    if (!doubted.has(sighting)) return sighting;
    const seen = await ask(sighting.probe, subject, asking);
    // A server that was stale a moment ago is not cleared by failing to answer.
    const unanswered = seen.outcome === "silent" || seen.outcome === "dropped";
    return unanswered && sighting.outcome === "stale" ? sighting : { ...seen, probe: sighting.probe };
  });
  return { ...subject, sightings: await settleAll(sightings) };
}
