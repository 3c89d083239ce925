import { setMaxListeners } from "node:events";
import { AcmeClient } from "../acme/client.ts";
import { Pace } from "../acme/pace.ts";
import { remember, unique } from "../base/collections.ts";
import { keyedLock, type Slot, semaphore } from "../base/concurrency.ts";
import { DEFAULT_JOBS } from "../base/defaults.ts";
import { type Runtime, warn } from "../base/events.ts";
import { formatDuration } from "../base/time.ts";
import type { OpenTransport, Transport } from "../net/transport.ts";
import { openTransport } from "../net/undici.ts";
import { TOLERATED_SKEW } from "../plan/choice.ts";
import { listAccounts } from "../store/accounts.ts";
import { recordClockOffset } from "../store/runs.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import type { Targets } from "../store/target-reader.ts";
import { knownProvider } from "../target/providers.ts";
import type { Issuer } from "../target/target.ts";
import { Accounts } from "./accounts.ts";
import type { RegistrationOptions } from "./register.ts";

interface AuthoritiesOptions extends RegistrationOptions {
  openTransport: OpenTransport;
  jobs?: number | undefined;
}

/** One CA, as a run or a command sees it. */
export interface Authority {
  client: AcmeClient;
  accounts: Accounts;
  pace: Pace;
  /** How many orders have sat out a fault to no avail, so that those behind them do not each wait as well. */
  outage: { waitsInVain: number };
  /** One for each of --jobs. Each CA has its own, so that a slow one holds up no other. */
  takeSlot(): Promise<Slot>;
}

/** What work with CAs is given. */
export interface CaContext extends Runtime {
  store: Store;
  snapshot: Snapshot;
  authorities: Authorities;
}

/** How to reach a CA, preferring settings that give roots for it. */
export function issuerAt(provider: string, issuers: Issuer[]): Pick<Issuer, "provider" | "caBundle"> {
  return issuers.find((issuer) => issuer.provider === provider && issuer.caBundle) ?? { provider };
}

/** Keeps within the rates that a CA is known to have, and within every request.rate-limit that is given for it. */
export function paceAt(provider: string, issuers: Issuer[], runtime: Pick<Runtime, "now" | "report">): Pace {
  const { overall = [], ...known } = knownProvider(provider)?.rates ?? {};
  const given = issuers.flatMap((issuer) => (issuer.provider === provider && issuer.rateLimit) || []);
  return new Pace(provider, { ...known, overall: [...overall, ...given] }, runtime);
}

/** Those of every target, then those of conf/target. */
export function allIssuers({ targets, defaults }: Targets): Issuer[] {
  return [...targets, ...("issuers" in defaults ? [defaults] : [])].flatMap(({ issuers }) => issuers);
}

/** For a command that talks to CAs outside a run. The connections are closed when `work` ends. */
export async function withAuthorities<T>(
  store: Store,
  issuers: Issuer[],
  runtime: Runtime,
  work: (authorities: Authorities) => Promise<T>,
): Promise<T> {
  const authorities = new Authorities({ store, issuers, openTransport }, runtime);
  try {
    return await work(authorities);
  } finally {
    await authorities.close();
  }
}

/** Keeps one client, connection pool and set of accounts for each CA. */
export class Authorities {
  readonly #options: AuthoritiesOptions;
  readonly #runtime: Runtime;
  readonly #known = new Map<string, Authority>();
  /** One for each CA, by whatever roots it is reached. */
  readonly #paces = new Map<string, Pace>();
  readonly #transports = new Map<string | undefined, Transport>();
  readonly #registering = keyedLock();
  /** Ends the look-ups and registrations that every order has stopped waiting for. */
  readonly #closed = new AbortController();
  #skewReported = false;
  #clockSaved: Promise<void> = Promise.resolve();

  constructor(options: AuthoritiesOptions, runtime: Runtime) {
    this.#options = options;
    const { signal } = this.#closed;
    setMaxListeners(0, signal);
    const follow = (): void => this.#closed.abort(runtime.signal.reason);
    if (runtime.signal.aborted) follow();
    else runtime.signal.addEventListener("abort", follow, { signal });
    this.#runtime = { now: runtime.now, report: runtime.report, signal };
  }

  get({ provider, caBundle }: Pick<Issuer, "provider" | "caBundle">): Authority {
    return remember(this.#known, `${provider} ${caBundle}`, () => {
      const { now, report } = this.#runtime;
      const onClockOffset = (offset: number): void => this.#noteClock(provider, offset);
      const pace = remember(this.#paces, provider, () => paceAt(provider, this.#options.issuers, this.#runtime));
      const client = new AcmeClient({
        directoryUrl: provider,
        transport: this.transport(caBundle),
        pace,
        now,
        report,
        onClockOffset,
      });
      const accounts = new Accounts({ ...this.#options, provider, client, lock: this.#registering }, this.#runtime);
      const takeSlot = semaphore(this.#options.jobs ?? DEFAULT_JOBS);
      return { client, accounts, pace, outage: { waitsInVain: 0 }, takeSlot };
    });
  }

  /** A CA known only by its URL, as from an old certificate, trusted by the roots that any target gives for it. */
  at(provider: string): Authority {
    return this.get(issuerAt(provider, this.#options.issuers));
  }

  /** The CAs that a target names or an account is at. */
  providers(): string[] {
    const { issuers, store } = this.#options;
    return unique([...issuers, ...listAccounts(store.root)].map(({ provider }) => provider));
  }

  /** The connections by which `at` reaches a CA, for its other servers. */
  transportAt(provider: string): Transport {
    return this.transport(issuerAt(provider, this.#options.issuers).caBundle);
  }

  transport(caBundle: string | undefined): Transport {
    return remember(this.#transports, caBundle, () => this.#options.openTransport(caBundle));
  }

  async close(): Promise<void> {
    this.#closed.abort();
    await Promise.all([...this.#transports.values()].map((transport) => transport.close()));
    await this.#clockSaved;
  }

  #noteClock(provider: string, offset: number): void {
    const clockOffset = Math.abs(offset) > TOLERATED_SKEW ? Math.round(offset) : 0;
    const saving = recordClockOffset(this.#options.store, clockOffset).catch((error) =>
      warn(this.#runtime.report, error),
    );
    this.#clockSaved = this.#clockSaved.then(() => saving);
    if (!clockOffset || this.#skewReported) return;
    this.#skewReported = true;
    this.#runtime.report({
      type: "warning",
      message: `this machine's clock is ${formatDuration(offset)} ${offset > 0 ? "behind" : "ahead of"} ${new URL(provider).host}`,
      hint: "set it right, and keep it so with NTP: renewals are timed by it",
    });
  }
}
