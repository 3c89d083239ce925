// The records of one order's turn, from finding their names to removing them.
import { createHash } from "node:crypto";
import { groupBy } from "../../base/collections.ts";
import { limiter, settleAll } from "../../base/concurrency.ts";
import { type AcmakeError, asError } from "../../base/error.ts";
import { formatDuration, MINUTE, sleep } from "../../base/time.ts";
import type { Challenge, Verdict } from "../solver.ts";
import { type Checked, checkRecords } from "./check.ts";
import type { Claim, Release } from "./claims.ts";
import { createLocator } from "./locate.ts";
import type { Provider, ProviderContext, TxtRecord } from "./provider.ts";
import { createProvider } from "./providers.ts";
import { createDnsClient } from "./query.ts";
import type { Visit, Visits } from "./visits.ts";

export interface Batch {
  publish(claim: Claim, signal: AbortSignal): Promise<void>;
  check(signal: AbortSignal): Promise<Verdict[]>;
  /** Waits until the CA has forgotten what it saw at these records in an earlier turn, or for another order. */
  handOver(chosen: Challenge[], visits: Visits, signal: AbortSignal): Promise<void>;
  /** Takes the records for published, by a process that has died. */
  adopt(signal: AbortSignal): Promise<void>;
  /** Throws if something may be left. */
  remove(signal: AbortSignal): Promise<void>;
}

const CALLS_AT_ONCE = 8;
/** Let's Encrypt remembers no record for longer, whatever its TTL. */
const LONGEST_MEMORY = MINUTE;

/** Such a failure is the service's, and the next record would meet it too. */
const isOutage = ({ retry }: AcmakeError): boolean => retry === "soon";
const works = ({ status }: Verdict): boolean => status === "passed" || status === "unproven";

export function createBatch(context: ProviderContext): Batch {
  const { route, challenges, lock, now, report } = context;
  const settings = route.challenge.dns;
  const records = new Map<Challenge, TxtRecord>();
  const failures = new Map<Challenge, AcmakeError>();
  /** Those that the provider was asked to add, in the order in which it was asked. */
  const tried: TxtRecord[] = [];
  const inTurn = limiter(CALLS_AT_ONCE);
  let release: Release | undefined;
  let checked: Checked | undefined;
  let visit: Visit | undefined;
  let made: Provider | undefined;
  const provider = (): Provider => (made ??= createProvider(context));

  async function forEach(list: TxtRecord[], change: (record: TxtRecord) => Promise<void>): Promise<void> {
    await settleAll(list.map((record) => lock([record.name], () => inTurn(() => change(record)))));
  }

  async function locateAll(signal: AbortSignal): Promise<TxtRecord[]> {
    const dns = createDnsClient(settings.resolvers, signal);
    // The locator would take a misspelt resolver for a DNS that is down, and miss every delegation.
    await dns.resolvers();
    const locate = createLocator(dns, settings["follow-cname"] ?? true);
    await Promise.all(
      challenges.map((challenge) =>
        locate(challenge.name).then(
          (place) => records.set(challenge, { ...place, challenge, value: txtValue(challenge) }),
          (error) => failures.set(challenge, asError(error, challenge.name)),
        ),
      ),
    );
    signal.throwIfAborted();
    return challenges.flatMap((challenge) => records.get(challenge) ?? []);
  }

  async function add(record: TxtRecord, signal: AbortSignal): Promise<void> {
    const { challenge, name, value } = record;
    signal.throwIfAborted();
    try {
      const outage = [...failures.values()].find(isOutage);
      if (outage) throw outage.with({ subject: challenge.name });
      tried.push(record);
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
      // What refused to add a value will refuse to remove it, and that is no news.
      const failure = failures.get(record.challenge);
      if (failure && !isOutage(failure)) return;
      const error = asError(thrown, record.challenge.name);
      throw error.with({ details: [...error.details, `a TXT record may be left at ${record.name}`] });
    }
  }

  return {
    async publish(claim, signal) {
      let capacity: Provider["capacity"];
      let located: TxtRecord[];
      try {
        capacity = provider().capacity;
        located = await locateAll(signal);
      } catch (error) {
        signal.throwIfAborted();
        for (const challenge of challenges) failures.set(challenge, asError(error, challenge.name));
        return;
      }
      const byName = groupBy(located, ({ name }) => name);
      const fitting = [...byName.values()].flatMap((all) => (capacity === "unknown" ? all : all.slice(0, capacity)));
      release = await claim([...byName.keys()], capacity !== Number.POSITIVE_INFINITY, signal);
      await forEach(fitting, (record) => add(record, signal));
    },

    async check(signal) {
      const added = tried.filter(({ challenge }) => !failures.has(challenge));
      if (added.length > 0) checked = await checkRecords({ now, signal, report }, route, provider(), added);
      const verdictOf = (challenge: Challenge): Verdict => {
        const error = failures.get(challenge);
        return error ? { status: "unavailable", error } : (checked?.verdicts.get(challenge) ?? { status: "deferred" });
      };
      const served = new Set(added.filter(({ challenge }) => works(verdictOf(challenge))).map(({ name }) => name));
      return challenges.map((challenge) => {
        const verdict = verdictOf(challenge);
        // Some back ends keep a name's first value, and refuse or ignore the next.
        const crowded = made?.capacity === "unknown" && served.has(records.get(challenge)?.name ?? "");
        return crowded && !works(verdict) ? { status: "deferred" } : verdict;
      });
    },

    async handOver(chosen, visits, signal) {
      const longest = Math.min(LONGEST_MEMORY, settings["propagation-timeout"] ?? LONGEST_MEMORY);
      const names = chosen.flatMap((challenge) => records.get(challenge)?.name ?? []);
      visit = visits(new Map(names.map((name) => [name, Math.min(checked?.ttls.get(name) ?? longest, longest)])));
      if (visit.wait === 0) return;
      const step = `waiting ${formatDuration(visit.wait)} for the CA to forget the record's earlier values`;
      report({ type: "progress", target: route.file, step });
      await sleep(visit.wait, signal);
    },

    async adopt(signal) {
      tried.push(...(await locateAll(signal)));
    },

    remove(signal) {
      visit?.end();
      return forEach(tried, (record) => remove(record, signal)).finally(release);
    },
  };
}

/** RFC 8555 section 8.4 */
function txtValue({ keyAuthorization }: Challenge): string {
  return createHash("sha256").update(keyAuthorization).digest("base64url");
}
