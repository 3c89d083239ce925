import type { KeyObject } from "node:crypto";
import { resolve } from "node:path";
import { AcmeClient as Client, thumbprint } from "../acme/client.ts";
import { asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import type { Transport } from "../net/transport.ts";
import { openTransport } from "../net/undici.ts";
import { reconcile as run } from "../reconcile/reconcile.ts";
import { reconcileJson } from "../report/json.ts";
import { planJson } from "../report/plan.ts";
import { survey } from "../report/survey.ts";
import { DEFAULT_STATE_DIR } from "../store/store.ts";
import type * as Public from "./public.d.ts";

export const reconcile: typeof Public.reconcile = (options = {}) => {
  const { targets, force, batch, hookDirs, jobs, lockTimeout, hookTimeout, orderTimeout } = options;
  const settings = { targets, force, batch, hookDirs, jobs, lockTimeout, hookTimeout, orderTimeout };
  return call(options, async (stateDir, runtime) => reconcileJson(await run({ ...settings, stateDir }, runtime)));
};

export const plan: typeof Public.plan = (options = {}) => {
  const { targets = [], force, batch } = options;
  return call(options, async (stateDir, runtime) =>
    planJson(await survey({ stateDir, runtime }, targets, { force, patient: batch && targets.length === 0 })),
  );
};

async function call<T>(
  { stateDir = DEFAULT_STATE_DIR, signal, onEvent }: Public.PlanOptions,
  work: (stateDir: string, runtime: Runtime) => Promise<T>,
): Promise<T> {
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
    return await work(resolve(stateDir), { now: Date.now, report, signal: AbortSignal.any(signal ? [signal] : []) });
  } catch (error) {
    throw signal?.aborted ? signal.reason : asError(error);
  }
}

export const AcmeClient: typeof Public.AcmeClient = class extends Client {
  readonly #transport: Transport;

  constructor({ directoryUrl, caBundle }: ConstructorParameters<typeof Public.AcmeClient>[0]) {
    const transport = openTransport(caBundle);
    super({ directoryUrl, transport });
    this.#transport = transport;
  }

  async keyAuthorization(key: KeyObject, token: string): Promise<string> {
    return `${token}.${await thumbprint(key)}`;
  }

  close(): Promise<void> {
    return this.#transport.close();
  }
};
