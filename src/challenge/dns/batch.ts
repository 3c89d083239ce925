// The records of one call to `present`, from finding their names to removing them.
import { createHash } from "node:crypto";
import { type Limiter, limiter, settleAll } from "../../base/concurrency.ts";
import { type AcmakeError, asError } from "../../base/error.ts";
import type { Challenge, Verdict } from "../solver.ts";
import { checkRecords } from "./check.ts";
import type { Claim, Claims } from "./claims.ts";
import { createLocator, type Place } from "./locate.ts";
import type { Provider, ProviderContext, TxtRecord } from "./provider.ts";
import { createProvider } from "./providers.ts";
import { createDnsClient } from "./query.ts";

export interface Batch {
  publish(claims: Claims, signal: AbortSignal): Promise<void>;
  check(signal: AbortSignal): Promise<Verdict[]>;
  /** Takes the records for published, by a process that has died. */
  adopt(signal: AbortSignal): Promise<void>;
  remove(challenge: Challenge, signal: AbortSignal): Promise<void>;
}

interface Entry {
  record: TxtRecord;
  place: Place;
  claim?: Claim | undefined;
  /** Whether the provider was asked to add it. */
  tried?: true;
}

const CALLS_AT_ONCE = 8;

/** Such a failure is the service's, and the next record would meet it too. */
const isOutage = ({ code }: AcmakeError): boolean => code === "unreachable" || code === "rate-limited";

export function createBatch(context: ProviderContext): Batch {
  const { route, challenges, lock, now, report } = context;
  const settings = route.challenge.dns;
  const entries = new Map<Challenge, Entry>();
  const failures = new Map<Challenge, AcmakeError>();
  const inTurn: Limiter = limiter(CALLS_AT_ONCE);
  let made: Provider | undefined;
  const provider = (): Provider => (made ??= createProvider(context));
  const change = (record: TxtRecord, work: () => Promise<void>): Promise<void> =>
    lock([record.name], () => inTurn(work));

  async function locateAll(signal: AbortSignal): Promise<void> {
    const locate = createLocator(createDnsClient(settings.resolvers, signal), settings["follow-cname"] ?? true);
    const found = await Promise.all(challenges.map(({ name }) => locate(name).catch((error) => asError(error, name))));
    signal.throwIfAborted();
    for (const [index, challenge] of challenges.entries()) {
      const place = found[index];
      if (place instanceof Error) failures.set(challenge, place);
      else if (place) entries.set(challenge, { record: toRecord(challenge, place), place });
    }
  }

  async function add(entry: Entry, signal: AbortSignal): Promise<void> {
    const { record } = entry;
    signal.throwIfAborted();
    try {
      const outage = [...failures.values()].find(isOutage);
      if (outage) throw outage;
      entry.tried = true;
      report({ type: "debug", subject: record.challenge.name, message: `adding TXT ${record.name} ${record.value}` });
      await provider().add(record, signal);
    } catch (error) {
      signal.throwIfAborted();
      failures.set(record.challenge, asError(error, record.challenge.name));
    }
  }

  return {
    async publish(claims, signal) {
      let capacity: Provider["capacity"];
      try {
        capacity = provider().capacity;
      } catch (error) {
        for (const challenge of challenges) failures.set(challenge, asError(error, challenge.name));
        return;
      }
      await locateAll(signal);
      const fitting = withinCapacity([...entries.values()], capacity);
      const names = fitting.map(({ record }) => record.name);
      const taken = await claims.take(route.file, names, capacity !== Number.POSITIVE_INFINITY, signal);
      for (const [index, entry] of fitting.entries()) entry.claim = taken[index];
      report({ type: "progress", target: route.file, step: "publishing DNS records" });
      await settleAll(
        fitting.filter(({ claim }) => claim).map((entry) => change(entry.record, () => add(entry, signal))),
      );
    },

    async check(signal) {
      const added = [...entries.values()].filter(({ record, tried }) => tried && !failures.has(record.challenge));
      const seen = added.length > 0 ? await checkRecords({ now, signal, report }, route, provider(), added) : undefined;
      const verdictOf = (challenge: Challenge): Verdict => {
        const [error, entry] = [failures.get(challenge), entries.get(challenge)];
        return error
          ? { status: "unavailable", error }
          : ((entry && seen?.get(entry.record)) ?? { status: "deferred" });
      };
      const works = ({ status }: Verdict): boolean => status === "passed" || status === "unproven";
      const served = added.filter(({ record }) => works(verdictOf(record.challenge))).map(({ record }) => record.name);
      return challenges.map((challenge) => {
        const verdict = verdictOf(challenge);
        // Some back ends keep a name's first value, and refuse or ignore the next.
        const crowdedOut = made?.capacity === "unknown" && served.includes(entries.get(challenge)?.record.name ?? "");
        return crowdedOut && !works(verdict) ? { status: "deferred" } : verdict;
      });
    },

    async adopt(signal) {
      await locateAll(signal);
      for (const entry of entries.values()) entry.tried = true;
    },

    async remove(challenge, signal) {
      const entry = entries.get(challenge);
      try {
        if (entry?.tried) await change(entry.record, () => provider().remove(entry.record, signal));
      } catch (error) {
        // What refused to add a value will refuse to remove it, and that is no news.
        const failure = failures.get(challenge);
        if (!failure || isOutage(failure)) throw asError(error, challenge.name);
      } finally {
        entry?.claim?.release();
      }
    },
  };
}

/** RFC 8555 section 8.4 */
function toRecord(challenge: Challenge, { name, zone }: Place): TxtRecord {
  const value = createHash("sha256").update(challenge.keyAuthorization).digest("base64url");
  return { challenge, name, zone: zone?.name, value };
}

function withinCapacity(entries: Entry[], capacity: Provider["capacity"]): Entry[] {
  const counts = new Map<string, number>();
  return entries.filter(({ record: { name } }) => {
    const earlier = counts.get(name) ?? 0;
    counts.set(name, earlier + 1);
    return capacity === "unknown" || earlier < capacity;
  });
}
