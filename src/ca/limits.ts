// What a CA's limits bind, so that an order which it would refuse is not sent. The only writer of limits.json.
import { AcmakeError } from "../base/error.ts";
import { HOUR } from "../base/time.ts";
import { withoutWildcard } from "../pki/names.ts";
import {
  type Applicant,
  isRenewal,
  isStanding,
  type Limit,
  limitKey,
  limitOn,
  limitsOnNewOrder,
  nameSet,
  type Scope,
} from "../plan/limits.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import type { Target } from "../target/target.ts";

/** Let's Encrypt's limits, by their words or by the link that ends them. The first quoted word is the subject. */
const WORDINGS: [RegExp, Limit["binds"]][] = [
  [/too many new registrations|#new-registrations-per-/, "ca"],
  [/too many new orders|#new-orders-per-account/, "account"],
  [/already issued for this exact set|#new-certificates-per-exact-set/, "names"],
  [/already issued for "|#new-certificates-per-registered-domain/, "domain"],
  [/too many failed authorizations|#authorization-failures-per-/, "name"],
];

/** A wait in other words is taken to bind more than its target once this many orders in a row have met one. */
const REFUSALS_TO_GENERALIZE = 3;

/** That is a guess, so it is put to the test again after this long. */
const LONGEST_GUESS = HOUR;

interface State {
  store: Store;
  snapshot: Snapshot;
  now(): number;
}

/** One run's dealings with the limits of all its CAs. */
export class Limits {
  readonly #state: State;
  /** By the key of the limit that they suggest. */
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
      const failure = this.#failedValidations.get(validationKey(provider, target, name));
      if (failure) throw failure;
    }
  }

  /** The CA has asked for a wait. Stores it for every order that it binds. */
  async refused(plan: Applicant, provider: string, error: AcmakeError, until: number): Promise<void> {
    const { store, snapshot, now } = this.#state;
    const { code, message, hint } = error;
    const save = (scope: Scope, end: number): Promise<void> => {
      const limit: Limit = { ...scope, provider, at: now(), until: end, error: { code, message, hint } };
      return store.change("limits", [[limitKey(limit), limit]]);
    };
    const stated = statedScope(error, plan.claim.target);
    if (stated) await save(stated, until);
    if (stated && limitsOnNewOrder(plan, provider, snapshot, now()).length > 0) return;
    const guessed = this.#guessScope(plan, provider, error);
    if (guessed) await save(guessed, Math.min(until, now() + LONGEST_GUESS));
  }

  /** The CA has issued. If the order was `forced` past some limits, they have been lifted. */
  async issued(plan: Applicant, provider: string, forced: boolean): Promise<void> {
    const { store, snapshot, now } = this.#state;
    this.#refusalsInARow.delete(limitKey({ ...this.#widestScope(plan, provider), provider }));
    const lifted = forced ? limitsOnNewOrder(plan, provider, snapshot, now()) : [];
    await store.change(
      "limits",
      lifted.map((limit) => [limitKey(limit), undefined]),
    );
  }

  /** Another target that proves the name in the same way would only spend another of its few failed validations. */
  failedValidation(provider: string, target: Target, names: string[], { hint }: AcmakeError): void {
    for (const name of names) {
      const message = `not ordered, as the CA has just failed to validate it for ${target.file}`;
      const error = new AcmakeError("validation", message, { subject: name, hint });
      this.#failedValidations.set(validationKey(provider, target, name), error);
    }
  }

  #guessScope(plan: Applicant, provider: string, error: AcmakeError): Scope | undefined {
    // A slow order is no refusal, and one that names the target is about the target.
    const said = JSON.stringify(error.problem ?? {});
    if (error.code === "timeout" || plan.claim.target.requestNames.some((name) => said.includes(withoutWildcard(name))))
      return undefined;
    const scope = this.#widestScope(plan, provider);
    const key = limitKey({ ...scope, provider });
    const refusals = (this.#refusalsInARow.get(key) ?? 0) + 1;
    this.#refusalsInARow.set(key, refusals);
    return refusals >= REFUSALS_TO_GENERALIZE ? scope : undefined;
  }

  /** That new names are refused says nothing of renewals, which must never wait on a guess about them. */
  #widestScope(plan: Applicant, provider: string): Scope {
    return { binds: isRenewal(plan, provider, this.#state.snapshot, this.#state.now()) ? "ca" : "account" };
  }
}

function limitError({ error: { code, message, hint }, until }: Limit): AcmakeError {
  return new AcmakeError(code, message, { hint, retry: "later", retryAt: until });
}

export function pruneLimits(store: Store, now: number): Promise<void> {
  return store.keepOnly("limits", (_, limit) => isStanding(limit, now));
}

function statedScope({ code, problem }: AcmakeError, target: Target): Scope | undefined {
  const detail = (code === "rate-limited" && problem?.detail) || "";
  const [, binds] = WORDINGS.find(([wording]) => wording.test(detail)) ?? [];
  if (binds === "names") return { binds, subject: nameSet(target) };
  if (binds !== "domain" && binds !== "name") return binds && { binds };
  const [, subject] = /"([^"\s]{1,253})"/.exec(detail) ?? [];
  return subject ? { binds, subject } : undefined;
}

function validationKey(provider: string, { challenge }: Target, name: string): string {
  return JSON.stringify([provider, name, challenge]);
}
