// dns-01 (RFC 8555 section 8.4) and dns-account-01: a round's records, from finding their names to removing them.
import { createHash } from "node:crypto";
import { setMaxListeners } from "node:events";
import { keyedLock } from "../../base/concurrency.ts";
import { AcmakeError, asError } from "../../base/error.ts";
import { type Report, warn } from "../../base/events.ts";
import { readSecret } from "../../base/read.ts";
import { formatDuration, MINUTE, sleep } from "../../base/time.ts";
import type { Transport } from "../../net/transport.ts";
import { gather, withoutRepeats } from "../explain.ts";
import type { Answers, Challenge, Solver, SolverContext, Verdict } from "../solver.ts";
import { createLocator, MADE_UP_LABEL } from "./locate.ts";
import { NameServer } from "./name-server.ts";
import type { Provider, ProviderContext, Shared, TxtRecord } from "./provider.ts";
import { createProvider } from "./providers.ts";
import { createDnsClient } from "./query.ts";
import { type Reservation, Scheduler } from "./scheduler.ts";
import { selfTest, type TestResults } from "./self-test.ts";

/** Let's Encrypt remembers no record for longer, whatever its TTL. */
const LONGEST_TTL = MINUTE;

export function createDnsSolver({ now, signal, report, hooks, openTransport }: SolverContext): Solver {
  const scheduler = new Scheduler(now);
  const secrets = new Set<string>();
  let transport: Transport | undefined;
  const shared: Shared = {
    now,
    report,
    hooks,
    nameServer: new NameServer(),
    lock: keyedLock(),
    interrupt: signal,
    zoneIds: new Map(),
    transport: () => (transport ??= openTransport()),
    secret(path, setting) {
      const secret = readSecret(path, `request.challenge.dns.${setting}`, secrets.has(path) ? () => {} : report);
      secrets.add(path);
      return secret;
    },
  };
  return {
    answers: (route, challenges) =>
      dnsAnswers({ ...shared, report: withoutRepeats(report), route, challenges }, scheduler),
    async close() {
      await Promise.all([transport?.close(), shared.nameServer.close()]);
    },
  };
}

function dnsAnswers(context: ProviderContext, scheduler: Scheduler): Answers {
  const { route, challenges, now, report } = context;
  const settings = route.challenge.dns;
  const failures = new Map<Challenge, AcmakeError>();
  /** The records that the provider was asked to add, in that order. Undefined before `publish`. */
  let asked: TxtRecord[] | undefined;
  let reservation: Reservation | undefined;
  let tested: TestResults | undefined;
  let made: Provider | undefined;
  const provider = (): Provider => (made ??= createProvider(context));

  async function locateAll(signal: AbortSignal): Promise<TxtRecord[]> {
    // Every question and call under way listens to it.
    setMaxListeners(0, signal);
    const dns = createDnsClient(settings.resolvers, signal);
    // The locator would take a misspelt resolver for a DNS that is down, and miss every delegation.
    await dns.resolvers();
    const locate = createLocator(dns, settings["follow-cname"] ?? true);
    const located = await Promise.all(
      challenges.map((challenge) =>
        locate(challenge).then(
          (recordName): TxtRecord => ({ ...recordName, challenge, value: txtValue(challenge) }),
          (error) => void failures.set(challenge, asError(error, challenge.name)),
        ),
      ),
    );
    signal.throwIfAborted();
    return located.filter((record) => record !== undefined);
  }

  async function add(record: TxtRecord, signal: AbortSignal): Promise<void> {
    const { challenge, name, value } = record;
    signal.throwIfAborted();
    try {
      const outage = [...failures.values()].find(isOutage);
      if (outage) throw outage.with({ subject: challenge.name });
      asked?.push(record);
      report({ type: "debug", subject: challenge.name, message: `adding TXT ${name} ${value}` });
      await provider().add(record, signal);
    } catch (error) {
      signal.throwIfAborted();
      failures.set(challenge, asError(error, challenge.name));
    }
  }

  async function remove(record: TxtRecord, signal: AbortSignal): Promise<void> {
    try {
      await provider().remove(record, signal);
    } catch (thrown) {
      // A service that refused to add a value will refuse to remove it, and the first refusal was reported.
      const failure = failures.get(record.challenge);
      if (failure && !isOutage(failure)) return;
      const error = asError(thrown, record.challenge.name);
      throw error.with({ details: [...error.details, `a TXT record may be left at ${record.name}`] });
    }
  }

  function verdictOf(challenge: Challenge): Verdict {
    const error = failures.get(challenge);
    return error ? { status: "unavailable", error } : (tested?.verdicts.get(challenge) ?? { status: "deferred" });
  }

  return {
    async publish(signal) {
      asked = [];
      try {
        const { capacity } = provider();
        reservation = await scheduler.reserve(await locateAll(signal), capacity, signal);
      } catch (error) {
        signal.throwIfAborted();
        for (const challenge of challenges) failures.set(challenge, asError(error, challenge.name));
        return;
      }
      await scheduler.change(reservation.records, (record) => add(record, signal));
    },

    async test(signal) {
      const added = (asked ?? []).filter(({ challenge }) => !failures.has(challenge));
      if (added.length > 0) tested = await selfTest({ now, signal, report }, route, provider(), added);
      // A value that was seen is in the right place, even below a name server that runs only for the challenge.
      const isUnseen = ({ challenge }: TxtRecord): boolean =>
        settings.propagation === "none" || verdictOf(challenge).status !== "passed";
      warnOfUnchecked((asked ?? []).filter(isUnseen), report);
      const works = ({ challenge }: TxtRecord): boolean => ["passed", "unproven"].includes(verdictOf(challenge).status);
      const later = new Set(reservation?.crowdedOut(works).map(({ challenge }) => challenge));
      return challenges.map((challenge) =>
        later.has(challenge) ? { status: "deferred" } : explainLabel(challenge, verdictOf(challenge)),
      );
    },

    async waitUntilVisible(chosen, signal) {
      if (!reservation) return;
      const longest = Math.min(LONGEST_TTL, settings["propagation-timeout"] ?? LONGEST_TTL);
      const names = reservation.records.filter(({ challenge }) => chosen.includes(challenge)).map(({ name }) => name);
      const ttls = new Map(names.map((name) => [name, Math.min(tested?.ttls.get(name) ?? longest, longest)]));
      const wait = reservation.resolverCacheWait(ttls);
      if (wait === 0) return;
      const step = `waiting ${formatDuration(wait)} for the CA to forget the record's earlier values`;
      report({ type: "progress", target: route.file, step });
      await sleep(wait, signal);
    },

    async remove() {
      // Clean-up goes on after an interrupt; each step has a time limit of its own.
      const { signal } = new AbortController();
      setMaxListeners(0, signal);
      try {
        await scheduler.change(asked ?? (await locateAll(signal)), (record) => remove(record, signal));
      } finally {
        reservation?.release();
      }
    },
  };
}

/** No alias, delegation or grant can have been made for the label of an account that is still to be registered. */
function explainLabel({ type, accountUrl }: Challenge, verdict: Verdict): Verdict {
  if (type !== "dns-account-01" || accountUrl || !("error" in verdict)) return verdict;
  const { message, details, hint } = verdict.error;
  if (![message, ...details, hint].join().includes(MADE_UP_LABEL)) return verdict;
  const note = "the record's first label is made up, as there is no account yet; acmake want names the real one";
  return { ...verdict, error: verdict.error.with({ hint: note }) };
}

function warnOfUnchecked(records: TxtRecord[], report: Report): void {
  const hint = "check /etc/resolv.conf, or under request.challenge.dns set resolvers, or follow-cname: false";
  // A name and its wildcard share a record's name.
  const byName = new Map(records.map((record) => [record.name, record]));
  const [first, ...rest] = [...byName.values()].flatMap(({ name, challenge, unchecked }) => {
    const message = `cannot tell whether ${name} is an alias: ${unchecked?.message}`;
    return unchecked ? new AcmakeError("challenge", message, { subject: challenge.name, hint }) : [];
  });
  if (first) warn(report, gather(first, rest));
}

/** Such a failure is the service's, and the next record would meet it too. */
function isOutage({ retry }: AcmakeError): boolean {
  return retry === "soon";
}

function txtValue({ keyAuthorization }: Challenge): string {
  return createHash("sha256").update(keyAuthorization).digest("base64url");
}
