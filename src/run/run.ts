// What the steps of one run share.
import { DEFAULT_HOOK_DIRS, DEFAULT_HOOK_TIMEOUT } from "../base/defaults.ts";
import { type AcmakeError, asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import type { Prompter } from "../base/prompt.ts";
import { findHooks } from "../hooks/find.ts";
import { createHookRunner, type HookRunner } from "../hooks/run.ts";
import type { OpenTransport } from "../net/transport.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import { Notifier } from "./notify.ts";

export interface RunOptions {
  /** Files or hostnames. With none, every target. */
  targets?: string[] | undefined;
  /** Renew them now. */
  force?: boolean | undefined;
  /** Nobody is watching: unless targets are named, those that failed wait out their back-off. */
  batch?: boolean | undefined;
  hookDirs?: string[] | undefined;
  /** Orders at a time, for each CA. */
  jobs?: number | undefined;
  hookTimeout?: number | undefined;
  orderTimeout?: number | undefined;
  /** Asks about terms and a contact address when an account is registered. */
  prompter?: Prompter | undefined;
  /** The same from the response file alone, for when the targets have already agreed to the terms. */
  responses?: Prompter | undefined;
  openTransport?: OpenTransport | undefined;
}

export interface Run extends Runtime {
  options: RunOptions;
  store: Store;
  snapshot: Snapshot;
  hooks: HookRunner;
  notifier: Notifier;
  /** Every error reported so far. */
  errors: AcmakeError[];
  /** The links in live/ that have moved. */
  changed: Set<string>;
  /** By file, why targets went without a certificate. */
  failed: Map<string, AcmakeError>;
  /** By file and then provider, the waits that CAs asked for. */
  retryAfter: Map<string, Record<string, number>>;
  /** Reports a step's failure instead of throwing it, so that the other steps go on. */
  attempt(subject: string | undefined, step: () => unknown): Promise<void>;
}

export function startRun(store: Store, snapshot: Snapshot, options: RunOptions, runtime: Runtime): Run {
  const { now, signal } = runtime;
  const errors: AcmakeError[] = [];
  const said = new Set<string>();
  const report: Run["report"] = (event) => {
    if (event.type === "error") {
      // A step that is tried again later in the run fails in the same words.
      const words = `${event.error.subject}: ${event.error.message}`;
      if (said.has(words)) return;
      said.add(words);
      errors.push(event.error);
    }
    runtime.report(event);
  };
  const attempt: Run["attempt"] = async (subject, step) => {
    try {
      await step();
    } catch (error) {
      if (!signal.aborted) report({ type: "error", error: asError(error, subject) });
    }
  };
  const found = findHooks(options.hookDirs ?? DEFAULT_HOOK_DIRS);
  for (const error of found.problems) report({ type: "error", error });
  const timeout = options.hookTimeout ?? DEFAULT_HOOK_TIMEOUT;
  const hooks = createHookRunner({ hooks: found.hooks, stateDir: store.root, timeout, report });
  const shared = { now, signal, report, attempt, store, snapshot, hooks };
  const notifier = new Notifier(shared, found.problems.length === 0);
  return {
    ...shared,
    options,
    notifier,
    errors,
    changed: new Set(),
    failed: new Map(),
    retryAfter: new Map(),
  };
}
