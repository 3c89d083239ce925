// Publishes and self-tests an order's challenges, type after type, and removes them again.
import { AcmakeError } from "../base/error.ts";
import { type Report, warn } from "../base/events.ts";
import { type ChallengeType, hasDnsProvider, isDnsType, needsDnsProvider } from "../target/target.ts";
import type { Requester } from "./caa.ts";
import { byNameNote, choose, decisive, type History, type Identifier, type SelfTest, spell, suits } from "./choice.ts";
import { explain, foremost, isFailure } from "./explain.ts";
import type { Answers, Challenge, FinalVerdict, Journal, Offer, Route, Solver, Verdict } from "./solver.ts";

/** A name that the CA wants proved, with each type of challenge that it offers. */
export interface PendingName extends Identifier {
  offers: Partial<Record<ChallengeType, Offer>>;
}

export interface ProofOptions extends History {
  /** Of the account key. */
  thumbprint: string;
  /** Whom the names' CAA records must allow. */
  requester: Requester;
  signal: AbortSignal;
  /** Says for which names http-01 is to be tested even though a type that came before it has been chosen. */
  standsInForHttp?(name: string, chosen: ChallengeType): boolean;
}

/** The names whose answers stand together. */
export interface Round {
  results: NameResult[];
  answers: Answers[];
}

export interface NameResult {
  /** With "*." for a wildcard. */
  name: string;
  /** What to put before the CA. Undefined if nothing is worth its while. */
  challenge: Challenge | undefined;
  /** Its error says what happened with each type. */
  verdict: FinalVerdict;
  selfTests: SelfTest[];
  /** The self-test of http-01, even if that was made only after the choice. */
  httpTest: FinalVerdict | undefined;
  /** Another process was publishing challenges too, and may be why a self-test failed. */
  contested: boolean;
}

interface Publisher extends ProofOptions {
  route: Route;
  /** Best first. */
  types: ChallengeType[];
  /** The types that CAA rules out for a name, where it allows another. */
  ruledOut(pending: PendingName): ChallengeType[];
  solverFor(type: ChallengeType): Promise<Solver>;
  journal: Journal;
  report: Report;
  contested: boolean;
}

/** A name that no round has settled yet. */
interface Waiting {
  pending: PendingName;
  /** The self-tests of the types that CAA allows, once none of them has been worth the CA's while. */
  allowedFailed?: SelfTest[] | undefined;
  /** The self-tests of the types whose records a DNS provider has failed at, in earlier rounds. */
  providerFailed?: SelfTest[];
}

/** How one name has fared in this round so far. */
interface Progress extends Waiting {
  challenges: Challenge[];
  selfTests: SelfTest[];
  deferred: boolean;
  lateHttpTest?: FinalVerdict;
}

interface Trial {
  progress: Progress;
  challenge: Challenge;
  verdict: Verdict;
}

/**
 * A round's answers stand until the caller asks for the next round or leaves its loop. There is one round, unless a DNS
 * back end cannot hold all the answers at once, or a name needs a second type of record or a type that CAA rules out.
 * Each round settles at least one name, or ends the turn of some of its types.
 */
export async function* publishInRounds(publisher: Publisher, names: PendingName[]): AsyncGenerator<Round> {
  const { route, types, report } = publisher;
  for (let waiting = names.map((pending): Waiting => ({ pending })); waiting.length > 0; ) {
    const all = waiting.map(
      (name): Progress => ({ ...name, challenges: [], selfTests: name.providerFailed ?? [], deferred: false }),
    );
    const published: Answers[] = [];
    try {
      for (const type of types) {
        const trials = all.filter((progress) => isWorthTrying(publisher, progress, type));
        // Aliases may lead two types to one record, and a round that held it and waited for it would never end.
        if (needsDnsProvider(type) && all.some(({ challenges }) => challenges.some(isByProvider))) {
          for (const progress of trials) progress.deferred = true;
          continue;
        }
        for (const { progress, challenge, verdict } of await tryType(publisher, type, trials, published)) {
          if (verdict.status === "deferred") progress.deferred = true;
          else progress.selfTests = inOrder(publisher, [...progress.selfTests, { ...verdict, type }]);
          progress.challenges.push(challenge);
        }
      }
      if (all.every(isStuck)) throw new Error("a solver deferred every challenge");
      waiting = all.flatMap((progress) => forNextRound(publisher, progress) ?? []);
      const settled = all.filter((progress) => !forNextRound(publisher, progress));
      const hidden = settled.filter((progress) => hidesHttp(publisher, progress));
      for (const { progress, verdict } of await tryType(publisher, "http-01", hidden, published)) {
        if (verdict.status !== "deferred") progress.lateHttpTest = verdict;
      }
      if (settled.length > 0)
        yield { results: settled.map((progress) => conclude(publisher, progress)), answers: published };
    } finally {
      await Promise.all(published.map((answers) => answers.remove().catch((error) => warn(report, error, route.file))));
    }
  }
}

const isByProvider = ({ type }: { type: ChallengeType }): boolean => needsDnsProvider(type);

/** In the target's order, so that the choice does not depend on which round each was made in. */
function inOrder({ types }: Publisher, selfTests: SelfTest[]): SelfTest[] {
  return types.flatMap((type) => selfTests.filter((selfTest) => selfTest.type === type));
}

/** The next round would be just like this one. */
function isStuck({ deferred, selfTests, providerFailed = [] }: Progress): boolean {
  return deferred && selfTests.filter(isByProvider).length === providerFailed.length;
}

/**
 * The CA may see other CAA records than this machine does, so they never stop an order: the types that they rule out
 * are its last resort. They are not worth a second order, though.
 */
function forNextRound(publisher: Publisher, progress: Progress): Waiting | undefined {
  const { pending, allowedFailed, selfTests, deferred } = progress;
  if (deferred) return { pending, allowedFailed, providerFailed: selfTests.filter(isByProvider) };
  const hasLastResort = !allowedFailed && !publisher.avoid?.length && publisher.ruledOut(pending).length > 0;
  return hasLastResort && !choose(selfTests, publisher) ? { pending, allowedFailed: selfTests } : undefined;
}

/** False if the type cannot prove the name, belongs in another round, or an earlier type has settled it. */
function isWorthTrying(publisher: Publisher, progress: Progress, type: ChallengeType): boolean {
  const { pending, allowedFailed, deferred, selfTests } = progress;
  if (publisher.ruledOut(pending).includes(type) !== (allowedFailed !== undefined)) return false;
  if (!pending.offers[type] || selfTests.some((earlier) => earlier.type === type)) return false;
  // Where one record could not be seen, neither could another.
  if (needsDnsProvider(type) && selfTests.some((each) => isByProvider(each) && each.status === "unproven"))
    return false;
  return suits(type, pending) && !deferred && !decisive(selfTests, publisher);
}

/** The type that worked last time goes first, and would keep a broken http-01 route out of sight until it is needed. */
function hidesHttp(publisher: Publisher, { pending, allowedFailed = [], selfTests }: Progress): boolean {
  const chosen = choose(selfTests, publisher);
  if (!chosen || !publisher.standsInForHttp?.(spell(pending), chosen.type)) return false;
  const tested = [...allowedFailed, ...selfTests].some(({ type }) => type === "http-01");
  return !tested && !publisher.ruledOut(pending).includes("http-01");
}

/** Publishes and tests one type for those of the names for which the CA offers it. The answers join `published`. */
async function tryType(
  publisher: Publisher,
  type: ChallengeType,
  names: Progress[],
  published: Answers[],
): Promise<Trial[]> {
  const { route, thumbprint, report, signal } = publisher;
  const open = names.flatMap((progress) => {
    const { name, wildcard, offers } = progress.pending;
    const offer = offers[type];
    if (!offer) return [];
    return {
      progress,
      challenge: { type, name, wildcard, ...offer, keyAuthorization: `${offer.token}.${thumbprint}` },
    };
  });
  if (open.length === 0) return [];
  const challenges = open.map(({ challenge }) => challenge);
  const answers = await journaledAnswers(publisher, type, challenges);
  published.push(answers);

  report({ type: "progress", target: route.file, step: `publishing ${type}` });
  await answers.publish(signal);
  report({ type: "progress", target: route.file, step: `testing ${type}` });
  const verdicts = await answers.test(signal);
  signal.throwIfAborted();
  return open.map((trial, at) => {
    const verdict = verdicts[at];
    if (!verdict) throw new Error(`the ${type} solver gave no verdict for ${trial.challenge.name}`);
    return { ...trial, verdict };
  });
}

/** They are in the journal from before they are published until they are removed. */
async function journaledAnswers(publisher: Publisher, type: ChallengeType, challenges: Challenge[]): Promise<Answers> {
  const { route, journal, signal } = publisher;
  const answers = (await publisher.solverFor(type)).answers(route, challenges);
  signal.throwIfAborted();
  // A tls-alpn-01 answer is only a socket, which ends with the process, and a dns-persist-01 record is meant to stay.
  if (type === "tls-alpn-01" || type === "dns-persist-01") return answers;
  const id = await journal.add({ route: { file: route.file, challenge: { ...route.challenge, env: {} } }, challenges });
  return { ...answers, remove: () => answers.remove().then(() => journal.remove(id)) };
}

function conclude(publisher: Publisher, progress: Progress): NameResult {
  const { pending, allowedFailed = [], challenges } = progress;
  const name = spell(pending);
  const selfTests = inOrder(publisher, [...allowedFailed, ...progress.selfTests]);
  const chosen = choose(selfTests, publisher);
  const challenge = challenges.find(({ type }) => type === chosen?.type);
  const httpTest = progress.lateHttpTest ?? selfTests.find(({ type }) => type === "http-01");
  const result = { name, challenge, selfTests, httpTest, contested: publisher.contested };
  if (chosen?.status === "passed") return { ...result, verdict: chosen };
  const failures = selfTests.filter(isFailure);
  const [first] = failures;
  const dnsFailed =
    chosen && first && countsOnDns(publisher, first.type) && !isDnsType(chosen.type) ? first : undefined;
  const main = dnsFailed ?? chosen ?? foremost(failures);
  const worthTelling = failures.filter(({ type }) => type !== "tls-alpn-01" || countsOnTlsAlpn(publisher));
  const untried = progress.allowedFailed ? [] : publisher.ruledOut(pending);
  const notes = untried.length > 0 ? [`its CAA records rule out ${untried.join(" and ")}`] : [];
  notes.push(...byNameNote(publisher.route));
  if (!main) return { ...result, verdict: { status: "unavailable", error: nothingOffered(publisher, pending) } };
  const error = explain(name, main, worthTelling, notes);
  const verdict: FinalVerdict = dnsFailed
    ? { status: "unproven", error, triedAfterDns: chosen?.type }
    : { status: main.status, error };
  return { ...result, verdict };
}

/** Otherwise it is tried only because some hook might publish records. */
function countsOnDns({ route: { challenge }, lastType }: Publisher, type: ChallengeType): boolean {
  return isDnsType(type) && (challenge.types !== undefined || hasDnsProvider(challenge) || lastType === type);
}

/** Otherwise it is tried only on the off chance, and that it failed too would bury the cause. */
function countsOnTlsAlpn({ route: { challenge }, lastType }: Publisher): boolean {
  return challenge.types !== undefined || challenge.tlsAlpnPorts.length > 0 || lastType === "tls-alpn-01";
}

function nothingOffered({ route, types, avoid = [] }: Publisher, pending: PendingName): AcmakeError {
  const offered = Object.keys(pending.offers).join(", ") || "none that acmake knows";
  const usable = types.filter((type) => suits(type, pending)).join(", ") || "no other";
  return new AcmakeError("challenge", "there is no type of challenge left that both the CA and this target can use", {
    subject: spell(pending),
    details: [
      `the CA offers ${offered}; the target can use ${usable}`,
      ...avoid.map((type) => `the CA has just failed ${type}`),
      ...byNameNote(route),
    ],
    hint: `set up another type under request.challenge in ${route.file}`,
  });
}
