// dns-persist-01: a person creates the record once. acmake only looks at it, so that no validation is spent in vain.
import { setMaxListeners } from "node:events";
import { unique } from "../../base/collections.ts";
import { AcmakeError, asError, type ErrorFacts } from "../../base/error.ts";
import { abridge } from "../../base/text.ts";
import { DAY, formatTime } from "../../base/time.ts";
import { toName } from "../../pki/names.ts";
import type { Challenge, FinalVerdict, Route, Solver, SolverContext } from "../solver.ts";
import { challengeName, createLocator, type RecordName } from "./locate.ts";
import { isParameterValue, type Permit, readRecord, recordValue, zoneLine } from "./persist-record.ts";
import { createDnsClient } from "./query.ts";
import { type ServerAnswers, valuesAt } from "./self-test.ts";

/** A record that ends within this may not last until the next renewal. */
const NOTICE = 100 * DAY;

/** A later end is as good as none, and a ledger could not hold it. */
const LAST_DATE = Date.UTC(9999, 0);

const SPLIT_DNS = "if this host sees another DNS than the CA does, set request.challenge.dns.resolvers";

export function createPersistSolver({ now }: SolverContext): Solver {
  return {
    answers: (route, challenges) => ({
      async publish() {},
      test: (signal) => selfTest(route, challenges, now, signal),
      async remove() {},
    }),
    async close() {},
  };
}

function selfTest(route: Route, all: Challenge[], now: () => number, signal: AbortSignal): Promise<FinalVerdict[]> {
  const { resolvers, propagation = "authoritative" } = route.challenge.dns;
  setMaxListeners(0, signal);
  const dns = createDnsClient(resolvers, signal);
  const locate = createLocator(dns, true);

  async function test(challenge: Challenge): Promise<FinalVerdict> {
    const permit = permitFor(challenge, route);
    // One record serves a name and its wildcard.
    const wildcard = all.some((other) => other.name === challenge.name && other.wildcard);
    const lineAt = (name: string): string => zoneLine(name, recordValue({ ...permit, wildcard }));
    if (propagation === "none") return { status: "passed", record: lineAt(challengeName(challenge)) };
    await dns.resolvers();
    const record = await locate(challenge);
    const seen = await valuesAt({ dns, now, signal }, record, propagation);
    const verdict = judge(challenge, { ...record, line: lineAt(record.name) }, seen, permit, now());
    if (verdict.status === "passed" || permit.accountUrl === challenge.accountUrl) return verdict;
    const doubt = `that is not the account's URL, ${challenge.accountUrl}; first ask the CA whether it means this account`;
    return { ...verdict, error: verdict.error.with({ details: [...verdict.error.details, doubt] }) };
  }

  return Promise.all(
    all.map((challenge) =>
      test(challenge).catch((error): FinalVerdict => {
        signal.throwIfAborted();
        return { status: "unavailable", error: asError(error, challenge.name) };
      }),
    ),
  );
}

function permitFor(
  { laterPersistDraft, accountUrl, accountUri, issuers = [], wildcard }: Challenge,
  { file }: Route,
): Permit {
  if (laterPersistDraft) {
    throw new AcmakeError("challenge", "the CA follows a later draft of dns-persist-01, which acmake does not speak", {
      details: [
        "the CA has draft -02 or later: issuerDomainNames, and a hash of the account in the record",
        "acmake has draft -01: issuer-domain-names, and the account's URL in the record",
      ],
      hint: `put another type, such as dns-01, under request.challenge.types in ${file}`,
    });
  }
  if (!accountUrl) {
    throw new AcmakeError("challenge", "a dns-persist-01 record names an account, and none is known at this CA yet", {
      hint: "an order registers one, and prints the record; run acmake want, or with a valid certificate reconcile --force",
    });
  }
  const uri = accountUri ?? accountUrl;
  // These go into a line that someone will paste into a zone.
  if (issuers.every((issuer) => toName(issuer) === issuer) && isParameterValue(uri))
    return { issuers, accountUrl: uri, wildcard };
  const message = "the CA asks for a dns-persist-01 record that cannot be written";
  throw new AcmakeError("bad-reply", message, { hint: "report this to the CA, and use another type meanwhile" });
}

/** Every server that answers must have the record, as the CA may ask any. */
function judge(
  challenge: Challenge,
  { name, line }: RecordName & { line: string },
  { answers, failures }: ServerAnswers,
  permit: Permit,
  now: number,
): FinalVerdict {
  const error = (message: string, facts: ErrorFacts): AcmakeError =>
    new AcmakeError("challenge", message, { subject: challenge.name, ...facts });
  if (answers.size === 0) {
    const details = [...[...failures.values()].map(({ message }) => message), "it must be:", line];
    const hint = "let this host reach port 53, or set request.challenge.dns.resolvers";
    const message = `cannot check the TXT record at ${name}: no name server answers`;
    return { status: "unproven", error: error(message, { details, hint }) };
  }

  const servers = [...answers].map(([server, values]) => {
    const readings = values.map((value) => ({ value, ...readRecord(value, permit, now) }));
    const ends = readings.flatMap((each) => (each.status === "valid" ? (each.until ?? Number.POSITIVE_INFINITY) : []));
    return { host: server.name ?? server.address, readings, until: Math.max(0, ...ends) };
  });
  const lacking = servers.filter(({ until }) => until === 0);
  if (lacking.length === 0) {
    const until = Math.min(...servers.map((server) => server.until));
    if (until > LAST_DATE) return { status: "passed" };
    if (until > now + NOTICE) return { status: "passed", until };
    const message = `the dns-persist-01 record at ${name} ends at ${formatTime(until)}, and renewals then fail`;
    return { status: "passed", until, caveat: error(message, { hint: "raise its persistUntil, or leave that out" }) };
  }
  if (lacking.length < servers.length) {
    const hosts = abridge(unique(lacking.map(({ host }) => host)).sort());
    const hint = "run again when it is there; if it stays away, check that the zone's changes are sent there";
    const message = `the dns-persist-01 record at ${name} has not reached ${hosts}`;
    return { status: "wrong", error: error(message, { details: [line], records: [line], hint }) };
  }
  const faults = lacking.flatMap(({ readings }) =>
    readings.flatMap((each) => (each.status === "faulty" ? `one that is there ${each.fault}: ${each.value}` : [])),
  );
  const hint =
    "create it at your DNS host, beside any others, and leave it there; acmake check prints all that are missing";
  const facts = { details: [line, ...unique(faults), SPLIT_DNS], records: [line], hint };
  return { status: "wrong", error: error(`dns-persist-01 needs a TXT record at ${name}`, facts) };
}
