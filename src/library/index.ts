import type { KeyObject } from "node:crypto";
import { resolve } from "node:path";
import { AcmeClient as Client, thumbprint } from "../acme/client.ts";
import { DEFAULT_STATE_DIR } from "../base/defaults.ts";
import { AcmakeError, asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import type { Transport } from "../net/transport.ts";
import { openTransport } from "../net/undici.ts";
import { reconcileJson } from "../report/json.ts";
import type { PlanJson, ReconcileJson } from "../report/json-schemas.ts";
import { forecast, planJson } from "../report/plan.ts";
import { reconcile as run } from "../run/reconcile.ts";
import { type SurveyContext, survey } from "../run/survey.ts";
import { knownProvider } from "../target/providers.ts";
import type * as Public from "./public.d.ts";

export const reconcile: typeof Public.reconcile = (options = {}) =>
  call(options, async ({ runtime, ...places }) => {
    const { targets, force, batch, jobs, lockTimeout, hookTimeout, orderTimeout } = options;
    for (const [name, value] of Object.entries({ jobs, lockTimeout, hookTimeout, orderTimeout })) {
      const least = name === "jobs" ? 1 : 0;
      if (value !== undefined && !(value >= least)) throw new AcmakeError("usage", `${name} must be ${least} or more`);
    }
    const settings = { ...places, targets, force, batch, jobs, lockTimeout, hookTimeout, orderTimeout };
    return reconcileJson(await run(settings, runtime));
  });

export const plan: typeof Public.plan = (options = {}) => {
  const { targets, force, batch } = options;
  return call(options, async (context) => planJson(forecast(await survey(context, { targets, force, batch }))));
};

/** The documents are declared twice, for the schemas and for users. This fails to compile if they differ. */
type Same<A, B> = [A, B] extends [B, A] ? true : false;
true satisfies Same<Public.PlanResult, PlanJson> & Same<Public.ReconcileResult, ReconcileJson>;

async function call<T>(
  { stateDir = DEFAULT_STATE_DIR, hookDirs, signal, onEvent }: Public.PlanOptions,
  work: (context: SurveyContext) => Promise<T>,
): Promise<T> {
  // An empty path would mean the working directory.
  if (stateDir === "" || hookDirs?.includes(""))
    throw new AcmakeError("usage", "stateDir and hookDirs must not be empty strings");
  signal?.throwIfAborted();
  const report: Runtime["report"] = (event) => {
    try {
      onEvent?.(event);
    } catch {
      // A listener's fault must not break off a renewal between two of its steps.
    }
  };
  try {
    // A signal of our own, since a run lifts the limit on its listeners.
    const runtime = { now: Date.now, report, signal: AbortSignal.any(signal ? [signal] : []) };
    return await work({ stateDir: resolve(stateDir), hookDirs, runtime });
  } catch (error) {
    throw signal?.aborted ? signal.reason : asError(error);
  }
}

export const AcmeClient: typeof Public.AcmeClient = class extends Client {
  readonly #transport: Transport;

  constructor({ directoryUrl, caBundle }: ConstructorParameters<typeof Public.AcmeClient>[0]) {
    const transport = openTransport(caBundle);
    super({ directoryUrl, rates: knownProvider(directoryUrl)?.rates, transport });
    this.#transport = transport;
  }

  async keyAuthorization(key: KeyObject, token: string): Promise<string> {
    return `${token}.${await thumbprint(key)}`;
  }

  close(): Promise<void> {
    return this.#transport.close();
  }
};
