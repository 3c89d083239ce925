// What a CA's limits bind, so that an order which it would refuse is not sent. The only writer of limits.json.
import { AcmakeError } from "../base/error.ts";
import { DAY, HOUR } from "../base/time.ts";
import { withoutWildcard } from "../pki/names.ts";
import {
  type Applicant,
  isStanding,
  type Limit,
  limitKey,
  limitOn,
  limitsOnNewOrder,
  nameSet,
  pauseKey,
  type Scope,
  wantsFirstCertificate,
} from "../plan/limits.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import { challengeFor, hasDnsProvider, type Target } from "../target/target.ts";

/** Let's Encrypt's limits, by their words or by the link that ends them. The first quoted word is the subject. */
const WORDINGS: [RegExp, Limit["binds"]][] = [
  [/too many new registrations|#new-registrations-per-/, "ca"],
  [/too many new orders|#new-orders-per-account/, "account"],
  [/already issued for this exact set|#new-certificates-per-exact-set/, "names"],
  [/already issued for "|#new-certificates-per-registered-domain/, "domain"],
  [/too many failed authorizations|#authorization-failures-per-/, "name"],
];

/** A limit in other words is taken to bind all first certificates once this many in a row have met one. */
const REFUSALS_TO_GENERALIZE = 3;

/** That is a guess, so it is put to the test again after this long. */
const LONGEST_GUESS = HOUR;

/** Each renewal meets a pause anew, so one that is older than any certificate is about a target that has gone. */
const PAUSE_MEMORY = 400 * DAY;

interface State {
  store: Store;
  snapshot: Snapshot;
  now(): number;
}

/** One run's dealings with the limits of all its CAs. */
export class Limits {
  readonly #state: State;
  /** By provider. */
  readonly #refusalsInARow = new Map<string, number>();
  readonly #failedValidations = new Map<string, AcmakeError>();
  readonly #told = new Set<string>();

  constructor(state: State) {
    this.#state = state;
  }

  on(plan: Applicant, provider: string): Limit | undefined {
    return limitOn(plan, provider, this.#state.snapshot, this.#state.now());
  }

  /** True for the first in the run to ask about this limit. */
  isNews(limit: Limit): boolean {
    const known = this.#told.has(limitKey(limit));
    this.#told.add(limitKey(limit));
    return !known;
  }

  /** Throws what the CA would answer to a new order, if that is known. With `force` the CA is asked despite a wait. */
  requireRoom(plan: Applicant, provider: string, force: boolean): void {
    const limit = force ? undefined : this.on(plan, provider);
    if (limit) throw limitError(limit);
    const { target } = plan.claim;
    for (const name of target.requestNames) {
      const [failure] = validationKeys(provider, target, name).flatMap((key) => this.#failedValidations.get(key) ?? []);
      if (failure) throw failure;
    }
  }

  /** The CA has asked for a wait. Stores it for every order that it binds. */
  async refused(plan: Applicant, provider: string, error: AcmakeError, until: number): Promise<void> {
    const { store, now } = this.#state;
    const { code, message, hint } = error;
    const save = (scope: Scope, end: number): Promise<void> => {
      const limit: Limit = { ...scope, provider, at: now(), until: end, error: { code, message, hint } };
      return store.change("limits", [[limitKey(limit), limit]]);
    };
    const stated = statedScope(error, plan.claim.target);
    if (stated) await save(stated, until);
    else if (this.#seemsGeneral(plan, provider, error)) {
      await save({ binds: "first-certificates" }, Math.min(until, now() + LONGEST_GUESS));
    }
  }

  /** The CA has paused the account for the target's names. A fallback's certificate must not make that forgotten. */
  paused({ claim: { target } }: Applicant, provider: string, { code, message, hint }: AcmakeError): Promise<void> {
    const { store, now } = this.#state;
    const scope: Scope = { binds: "names", subject: nameSet(target) };
    const pause: Limit = { ...scope, provider, at: now(), until: 0, error: { code, message, hint }, paused: true };
    return store.change("limits", [[pauseKey(provider, target), pause]]);
  }

  /** The CA has issued, so any pause is over. If the order was `forced` past some limits, they have been lifted. */
  async issued(plan: Applicant, provider: string, forced: boolean): Promise<void> {
    const { store, snapshot, now } = this.#state;
    if (wantsFirstCertificate(plan)) this.#refusalsInARow.delete(provider);
    const lifted = forced ? limitsOnNewOrder(plan, provider, snapshot, now()) : [];
    const keys = [...lifted.map(limitKey), pauseKey(provider, plan.claim.target)];
    await store.change(
      "limits",
      keys.map((key) => [key, undefined]),
    );
  }

  /** Another target that proves the name in the same way would only spend another of its few failed validations. */
  failedValidation(provider: string, target: Target, names: string[], { hint, problem }: AcmakeError): void {
    const neverArrived = /:(dns|connection|caa)$/.test(problem?.type ?? "");
    for (const name of names) {
      const message = `not ordered, as the CA has just failed to validate it for ${target.file}`;
      const error = new AcmakeError("validation", message, { subject: name, hint });
      const [bySettings, byTypes] = validationKeys(provider, target, name);
      this.#failedValidations.set(neverArrived ? byTypes : bySettings, error);
    }
  }

  /**
   * A guess must starve nobody. So it is never made about renewals, and a target that was refused last time too is no
   * evidence: it leads the queue in every run.
   */
  #seemsGeneral(plan: Applicant, provider: string, { code, problem }: AcmakeError): boolean {
    const { file, requestNames } = plan.claim.target;
    const said = JSON.stringify(problem ?? {});
    const namesTarget = requestNames.some((name) => said.includes(withoutWildcard(name)));
    const refusedBefore = this.#state.snapshot.ledgers.failures.get(file)?.error.code === "rate-limited";
    if (code !== "rate-limited" || !wantsFirstCertificate(plan) || namesTarget || refusedBefore) return false;
    const refusals = (this.#refusalsInARow.get(provider) ?? 0) + 1;
    this.#refusalsInARow.set(provider, refusals);
    return refusals >= REFUSALS_TO_GENERALIZE;
  }
}

function limitError({ error: { code, message, hint }, until }: Limit): AcmakeError {
  return new AcmakeError(code, message, { hint, retry: "later", retryAt: until });
}

export function pruneLimits(store: Store, now: number): Promise<void> {
  return store.keepOnly("limits", (_, limit) =>
    limit.paused ? Math.abs(now - limit.at) < PAUSE_MEMORY : isStanding(limit, now),
  );
}

function statedScope({ code, problem }: AcmakeError, target: Target): Scope | undefined {
  const detail = (code === "rate-limited" && problem?.detail) || "";
  const [, binds] = WORDINGS.find(([wording]) => wording.test(detail)) ?? [];
  if (binds === "names") return { binds, subject: nameSet(target) };
  if (binds !== "domain" && binds !== "name") return binds && { binds };
  const [, subject] = /"([^"\s]{1,253})"/.exec(detail) ?? [];
  return subject ? { binds, subject } : undefined;
}

/** Where the CA never reached the answer, it makes no difference how that is published, but only of what type it is. */
function validationKeys(provider: string, target: Target, name: string): [bySettings: string, byTypes: string] {
  const challenge = challengeFor(target, name);
  const types = [challenge.types, hasDnsProvider(challenge), challenge.hooks];
  return [JSON.stringify([provider, name, challenge]), JSON.stringify([provider, name, types])];
}
