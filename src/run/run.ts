// What the steps of one run share.
import { DEFAULT_HOOK_DIRS, DEFAULT_HOOK_TIMEOUT } from "../base/defaults.ts";
import { type AcmakeError, asError } from "../base/error.ts";
import type { Event, Runtime } from "../base/events.ts";
import { findHooks } from "../hooks/find.ts";
import { createHookRunner, type HookRunner } from "../hooks/run.ts";
import type { Limit } from "../plan/limits.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import { Notifier } from "./notify.ts";
import type { Online, OnlineOptions } from "./online.ts";
import { Recorder } from "./record.ts";

export interface RunOptions extends OnlineOptions {
  /** Files or hostnames. With none, every target. */
  targets?: string[] | undefined;
  hookDirs?: string[] | undefined;
  hookTimeout?: number | undefined;
}

export interface HeldBack {
  error: AcmakeError;
  /** Those of the refusal that it comes from. */
  words: string;
  limit: Limit | undefined;
}

export interface Run extends Runtime {
  store: Store;
  snapshot: Snapshot;
  hooks: HookRunner;
  notifier: Notifier;
  recorder: Recorder;
  /** Every error reported so far. */
  errors: AcmakeError[];
  /** The links in live/ that have moved. */
  changed: Set<string>;
  /** The targets whose `install` copies were current when they were last compared. */
  installed: Set<string>;
  /** By file, why targets went without a certificate. */
  failed: Map<string, AcmakeError>;
  /** The errors of the targets that wait for a CA's limit. They are not reported one by one. */
  heldBack: HeldBack[];
  /** Reports a step's failure instead of throwing it, so that the other steps go on. */
  tryStep(subject: string | undefined, step: () => unknown): Promise<void>;
  /** Loads the network code on its first call. */
  online(): Promise<Online>;
  wentOnline(): boolean;
  close(): Promise<void>;
}

export function startRun(store: Store, snapshot: Snapshot, options: RunOptions, runtime: Runtime): Run {
  const { now, signal } = runtime;
  const errors: AcmakeError[] = [];
  const said = new Set<string>();
  const failed = new Map<string, AcmakeError>();
  const recorder = new Recorder({ ...runtime, store, snapshot, failed, force: options.force });
  const report = (event: Event, links?: string[]): void => {
    recorder.record(event, links);
    if (event.type === "error") {
      // A step that is tried again later in the run fails in the same words.
      const words = `${event.error.subject}: ${event.error.message}`;
      if (said.has(words)) return;
      said.add(words);
      errors.push(event.error);
    }
    runtime.report(event);
  };
  const tryStep: Run["tryStep"] = async (subject, step) => {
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
  const shared = { now, signal, report, tryStep, store, snapshot, hooks };
  const notifier = new Notifier({ ...shared, recorder }, found.problems.length === 0);
  let online: Promise<Online> | undefined;
  return {
    ...shared,
    notifier,
    recorder,
    errors,
    changed: new Set(),
    installed: new Set(),
    failed,
    heldBack: [],
    online: () => (online ??= import("./online.ts").then(({ goOnline }) => goOnline(shared, options))),
    wentOnline: () => online !== undefined,
    async close() {
      try {
        await notifier.close();
        await (await online)?.close();
      } finally {
        await recorder.close();
      }
    },
  };
}
