// Proving an order's names to the CA (RFC 8555 section 7.5).
import { type AcmeChallenge, type Authorization, thumbprint } from "../acme/client.ts";
import { unique } from "../base/collections.ts";
import { settleEach } from "../base/concurrency.ts";
import { AcmakeError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { spell } from "../challenge/choice.ts";
import { standsInForHttp } from "../challenge/luck.ts";
import type { NameResult, PendingName, ProofOptions } from "../challenge/rounds.ts";
import type { Challenge, FinalVerdict, Offer } from "../challenge/solver.ts";
import { lastChallenge } from "../plan/plan.ts";
import type { OrderRecord } from "../store/ledger-schemas.ts";
import { CHALLENGE_TYPES, type ChallengeType } from "../target/target.ts";
import { requesterAt } from "./account.ts";
import { type Attempt, type InPhase, type OpenOrder, type PastReady, pastReady, REQUESTS_AT_ONCE } from "./attempt.ts";
import { recordSightings, recordWorking } from "./routes.ts";
import { type Answer, hasFailed, type Validation, validate } from "./validation.ts";
import { errorWarner, explainFailures } from "./validation-errors.ts";

export async function authorize(attempt: Attempt, open: InPhase<"pending">): Promise<InPhase<"ready"> | PastReady> {
  const { snapshot, solvers, plan, target, avoid, failedBefore, signal, report } = attempt;
  const unproved = await readUnproved(attempt, open);
  const selfTests = new Map<string, FinalVerdict>();
  const conclude = (
    { order, failed: [first, ...others], begunEarlier }: Validation,
    record = open.record,
  ): InPhase<"ready"> | PastReady => {
    const latest = { ...open, record, order, proved: unproved.map(spell) };
    if (!first) return order.status === "ready" ? { ...latest, phase: "ready" } : pastReady(latest);
    const failedTypes = unique([first, ...others].flatMap(({ type }) => type ?? []));
    const failedNames = [first, ...others].flatMap(({ authorization, type }) => (type ? spell(authorization) : []));
    // The CA may have looked for an answer while the run that published it was dead.
    const inherited = begunEarlier || unproved.some(hasBegun);
    const error = explainFailures(first, others, selfTests);
    return { ...latest, phase: "failed", error, failedTypes, failedNames, inherited };
  };

  const failed = unproved.map((authorization) => ({ authorization })).filter(hasFailed);
  if (failed.length > 0) return conclude({ order: open.order, failed });
  const warnOfErrors = errorWarner(attempt, selfTests);
  if (unproved.length === 0) return conclude(await validate(attempt, open, { answers: [], last: true, warnOfErrors }));

  solvers.preflight(target, target.requestNames);
  const lastType = lastChallenge(plan, snapshot);
  const options: ProofOptions = {
    ...(await proverOf(attempt, open)),
    signal,
    lastType,
    avoid,
    failedBefore,
    standsInForHttp: (name, type) => standsInForHttp(target, name, type),
  };
  const used: ChallengeType[] = [];
  let unanswered = unproved.length;
  const pending = unproved.map((authorization) => toPendingName(authorization, open.login.account.url));
  for await (const results of solvers.rounds(target, pending, options)) {
    for (const { name, verdict } of results) selfTests.set(name, verdict);
    await noteStandIns(attempt, results).catch((error) => warn(report, error));
    const challenges = results.flatMap(({ challenge }) => challenge ?? []);
    report({ type: "progress", target: target.file, step: "waiting for the CA to validate" });
    const answers = unproved.flatMap((authorization) => findAnswer(authorization, challenges) ?? []);
    unanswered -= answers.length;
    const last = unanswered === 0;
    const validation = await validate(attempt, open, { answers, last, warnOfErrors });
    await noteValidated(attempt, challenges, validation).catch((error) => warn(report, error));
    used.unshift(...answers.flatMap(({ type }) => type ?? []));
    if (!last && validation.failed.length === 0) continue;
    return conclude(validation, { ...open.record, ...proofOnRecord(used, [...selfTests.values()]) });
  }
  throw new Error("the solvers left a name without an answer");
}

/** How the names were proved, for the certificate's origin. */
function proofOnRecord(used: ChallengeType[], verdicts: FinalVerdict[]): Partial<OrderRecord> {
  const [challenge, ...others] = unique(used);
  const ends = verdicts.flatMap((verdict) => (verdict.status === "passed" ? (verdict.until ?? []) : []));
  return {
    challenge,
    otherChallenges: others.length > 0 ? others : undefined,
    recordsEndAt: ends.length > 0 ? Math.min(...ends) : undefined,
  };
}

/** This comes before the CA is asked: a run that takes up the order after a crash may find nothing left to prove. */
async function noteStandIns(attempt: Attempt, results: NameResult[]): Promise<void> {
  const { store, target, avoid, failedBefore, httpTested } = attempt;
  const caFailed = [...avoid, ...failedBefore].includes("http-01");
  const sightings = results.flatMap(({ name, challenge, httpTest, contested }) =>
    challenge && !contested && standsInForHttp(target, name, challenge.type)
      ? { name, used: challenge.type, httpTest, caFailed }
      : [],
  );
  if (sightings.length === 0) return;
  for (const { name } of sightings) httpTested.add(`${target.file} ${name}`);
  await recordSightings(store, target, sightings);
}

async function noteValidated(
  { store, target }: Attempt,
  challenges: Challenge[],
  { failed }: Validation,
): Promise<void> {
  const names = challenges.flatMap(({ type, name }) => (type === "http-01" ? name : []));
  if (failed.length === 0 && names.length > 0) await recordWorking(store, target, names);
}

/** Failed validations are rationed, so another order needs a type of challenge that is seen to work for every name. */
export async function hasOtherChallenge(attempt: Attempt, open: OpenOrder, avoid: ChallengeType[]): Promise<boolean> {
  const { solvers, target, signal } = attempt;
  const options = { ...(await proverOf(attempt, open)), signal, avoid };
  const probes = await solvers.probe(target, target.requestNames, options);
  return probes.every(({ type }) => type !== undefined);
}

/** What the solvers need to know of the account and its CA. */
async function proverOf(
  { issuer: { provider }, authority, signal }: Attempt,
  { login: { account } }: OpenOrder,
): Promise<Pick<ProofOptions, "thumbprint" | "requester">> {
  const requester = requesterAt(provider, await authority.client.directory(signal), account.url);
  return { thumbprint: await thumbprint(account.key), requester };
}

/** The CA may have kept valid authorizations from earlier orders. */
async function readUnproved({ target, deadline }: Attempt, { login, order }: OpenOrder): Promise<Authorization[]> {
  const names = target.requestNames;
  const all = await deadline.fetch("answer", (signal) =>
    settleEach(order.authorizations, REQUESTS_AT_ONCE, (url) => login.account.authorization(url, signal)),
  );
  const foreign = all.find(({ name }) => !names.includes(name) && !names.includes(`*.${name}`));
  if (foreign) {
    throw new AcmakeError("bad-reply", `the CA wants proof of ${spell(foreign)}, which was not ordered`, {
      hint: "report this to the CA",
    });
  }
  // A CA may shuffle them, and the same trouble should read the same in each run.
  const rank = (authorization: Authorization): number => names.indexOf(spell(authorization));
  return all.filter(({ status }) => status !== "valid").sort((a, b) => rank(a) - rank(b));
}

/** Whether the CA has been asked to validate it. */
function hasBegun({ status, challenges }: Authorization): boolean {
  return status !== "pending" || challenges.some((offer) => offer.status !== "pending");
}

function toPendingName({ name, wildcard, challenges }: Authorization, accountUrl: string): PendingName {
  const offers: PendingName["offers"] = {};
  for (const type of CHALLENGE_TYPES) {
    const challenge = challenges.find((each) => each.type === type && each.status !== "invalid");
    const offer = challenge && toOffer(challenge, accountUrl);
    if (offer) offers[type] = offer;
  }
  return { name, wildcard, offers };
}

function toOffer(challenge: AcmeChallenge, accountUrl: string): Offer | undefined {
  const { type, token, accounturi, "issuer-domain-names": issuers, issuerDomainNames } = challenge;
  if (type !== "dns-persist-01") return token ? { token, accountUrl } : undefined;
  const laterPersistDraft = !issuers && issuerDomainNames !== undefined;
  return issuers?.length || laterPersistDraft
    ? { token: "", accountUrl, accountUri: accounturi, issuers, laterPersistDraft }
    : undefined;
}

/** Which of an authorization's challenges has its answer among those `published`. */
function findAnswer(authorization: Authorization, published: Challenge[]): Answer | undefined {
  for (const { type, token } of published.filter((challenge) => spell(challenge) === spell(authorization))) {
    const offer = authorization.challenges.find((each) => each.type === type && (!token || each.token === token));
    if (offer) return { authorization, type, url: offer.url, challenge: offer };
  }
  return undefined;
}
