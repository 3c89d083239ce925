// Telling what the CA has against a name: a warning while its challenge is open, and an error once it has failed.
import { type AcmeChallenge, type Authorization, isProblem, problemError } from "../acme/client.ts";
import { groupBy, unique } from "../base/collections.ts";
import type { AcmakeError, Problem } from "../base/error.ts";
import { abridge } from "../base/text.ts";
import { spell } from "../challenge/choice.ts";
import type { FinalVerdict } from "../challenge/solver.ts";
import { CHALLENGE_TYPES, type ChallengeType, isDnsType } from "../target/target.ts";
import type { Attempt } from "./attempt.ts";

/** An authorization as last read, and the type of challenge that this run answered for it. */
export interface Proof {
  authorization: Authorization;
  type?: ChallengeType;
}

/** How this run's self-tests ended, by name, with any "*.". */
export type SelfTests = ReadonlyMap<string, FinalVerdict>;

/** Takes challenges as they were just seen, and warns of the errors on open ones that it has not shown yet. */
export type ErrorWarner = (seen: { authorization: Authorization; challenge: AcmeChallenge }[]) => void;

/** For one order. Vault words each name's error differently, so there may be as many errors as names. */
const MOST_WARNINGS = 3;

export function errorWarner({ target, report }: Attempt, selfTests: SelfTests): ErrorWarner {
  const known = new Set<string>();
  return (seen) => {
    const errors = seen.flatMap(({ authorization, challenge: { type, status, error } }) =>
      error && (status === "pending" || status === "processing")
        ? { name: spell(authorization), type, problem: error }
        : [],
    );
    for (const [key, alike] of groupBy(errors, ({ type, problem }) => `${type} ${problem.type} ${problem.detail}`)) {
      const [first] = alike;
      if (!first || known.has(key) || known.size > MOST_WARNINGS) continue;
      known.add(key);
      const lead = `the CA cannot validate ${abridge(alike.map(({ name }) => name))} by ${first.type} yet`;
      const type = CHALLENGE_TYPES.find((each) => each === first.type);
      const { message, details, hint } = besideSelfTest(
        challengeError(lead, first.problem),
        type,
        selfTests.get(first.name),
      );
      const warning =
        known.size > MOST_WARNINGS
          ? { message: "the CA reports further errors for this order, which are left out here" }
          : { message, details, hint };
      report({ type: "warning", subject: target.file, ...warning });
    }
  };
}

/** Causes that an error gives besides its first. Most CAs put the name in their words, so few are alike. */
const MOST_OTHER_CAUSES = 4;

/** One error for all the names. */
export function explainFailures(first: Proof, others: Proof[], selfTests: SelfTests): AcmakeError {
  const error = besideSelfTest(explainFailure(first), first.type, selfTests.get(spell(first.authorization)));
  const names = (errors: AcmakeError[]): string => errors.map(({ subject }) => subject).join(", ");
  const causes = [...groupBy(others.map(explainFailure), ({ message }) => message)];
  const more = causes
    .slice(0, MOST_OTHER_CAUSES)
    .flatMap(([message, alike]) => [`${names(alike)}: ${message}`, ...unique(alike.flatMap(({ details }) => details))]);
  const rest = causes.slice(MOST_OTHER_CAUSES).flatMap(([, alike]) => alike);
  if (rest.length > 0) more.push(`it also failed ${names(rest)}`);
  return error.with({ details: [...error.details, ...more] });
}

function explainFailure({ authorization, type }: Proof): AcmakeError {
  const errors = authorization.challenges.filter(({ error }) => error);
  const problem = (errors.find((offer) => offer.type === type) ?? errors[0])?.error;
  const lead = `the CA could not validate it${type ? ` by ${type}` : ""}`;
  const error = challengeError(lead, problem ?? { detail: `its authorization is ${authorization.status}` });
  return error.with({ subject: spell(authorization) });
}

/** Types mislead here: Vault calls its own refusal a wrong answer, and step-ca a wrong answer a rejected name. */
function challengeError(lead: string, problem: Problem): AcmakeError {
  const error = problemError("validation", lead, problem);
  if (isBarredByVault(problem)) {
    return error.with({
      hint: "let Vault validate at this address, by challenge_permitted_ip_ranges in its config/acme",
    });
  }
  if (!isProblem(error, "rejectedIdentifier")) return error;
  return error.with({ hint: "the CA may have got a wrong answer; find the cause with: acmake check" });
}

const isBarredByVault = ({ detail }: Problem = {}): boolean => detail?.includes("disallowed ip range") ?? false;

/** The problems that mean that the CA did not get the answer, as opposed to a CAA record or a fault of its own. */
const NO_ANSWER = ["connection", "dns", "incorrectResponse", "rejectedIdentifier", "tls", "unauthorized"];

/** `check` would only repeat the self-test, so the error says what that saw instead of sending anyone there. */
export function besideSelfTest(
  error: AcmakeError,
  type: ChallengeType | undefined,
  verdict: FinalVerdict | undefined,
): AcmakeError {
  if (!type || !verdict || !isProblem(error, ...NO_ANSWER) || isBarredByVault(error.problem)) return error;
  const add = (lines: string[], hint: string | undefined): AcmakeError =>
    error.with({ details: [...error.details, ...lines], hint: hint ?? error.hint });
  if (verdict.status === "unproven" && verdict.triedAfterDns) {
    return error.with({ message: `${verdict.error.message}; then ${error.message}`, hint: verdict.error.hint });
  }
  // Its details were given as a warning, before the CA was asked.
  if (verdict.status !== "passed") return add(["the self-test failed too"], verdict.error.hint);
  if (isDnsType(type))
    return add(
      verdict.record ? ["it needs the record:", verdict.record] : [],
      "see what the zone's name servers answer when asked from outside your network; after a recent order, wait out the record's TTL",
    );

  const { passedAt = [], caveat } = verdict;
  // A CA that names an address where the answer is right did not stumble over the caveat.
  if (caveat && !passedAt.some((address) => mentions(error.message, address)))
    return add([caveat.message, ...caveat.details], caveat.hint);
  const passed = passedAt.length > 0 ? [`from this machine the answer is right, at ${abridge(passedAt)}`] : [];
  const port = type === "http-01" ? 80 : 443;
  if (isProblem(error, "dns")) return add(passed, "give the name an A or AAAA record that the CA can see and reach");
  if (isProblem(error, "connection"))
    return add(passed, `let the CA reach port ${port} at the name's public address, through each firewall and router`);
  if (passed.length === 0) return add([], "to have acmake look for the cause, remove request.challenge.http-self-test");
  return add(passed, `see that the name leads to the same server from outside your network, on port ${port}`);
}

function mentions(text: string, address: string): boolean {
  return new RegExp(`(?<![\\w.:])${address.replaceAll(".", "\\.")}(?![\\w.])`).test(text);
}
