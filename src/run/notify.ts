// Telling hooks of changes in live/. The only writer of notifications.json.

import { existsSync } from "node:fs";
import { basename } from "node:path";
import { compareText, unique } from "../base/collections.ts";
import { coalesce } from "../base/concurrency.ts";
import { doomedPrograms } from "../base/confinement.ts";
import { DEFAULT_HOOK_DIRS } from "../base/defaults.ts";
import { asError } from "../base/error.ts";
import type { Event, Report, Runtime } from "../base/events.ts";
import { isExecutable } from "../base/read.ts";
import { abridge } from "../base/text.ts";
import { SECOND } from "../base/time.ts";
import { findHooks, type Hook } from "../hooks/find.ts";
import { type HookRunner, liveUpdated } from "../hooks/run.ts";
import { describeSkipped } from "../hooks/skipped.ts";
import { conform } from "../store/conform.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import type { Recorder } from "./record.ts";

/** One change of one link. A later change of the link is another object. */
interface PendingNotification {
  since: number;
  /** The paths of the hooks that are to be told. */
  hooks: string[];
  /** The names of those that have been, since any hook before them was. */
  taken: string[];
}

type Pending = [link: string, notification: PendingNotification];

interface NotifierContext extends Runtime {
  store: Store;
  snapshot: Snapshot;
  hooks: HookRunner;
  recorder: Recorder;
  /** `links` are for the history: those that the event concerns, where its subject does not tell. */
  report(event: Event, links?: string[]): void;
  tryStep(subject: string | undefined, step: () => unknown): Promise<void>;
}

/** While orders are still running, hooks are told once none has finished for a while, or this long after the first. */
const QUIET = 5 * SECOND;
const LONGEST_DELAY = 60 * SECOND;

/**
 * Calls each hook with `live-updated` for each change until it succeeds, in this run or a later one. A hook that fails
 * does not hold up those after it, but they may depend on its work, so they are called again once it has succeeded.
 */
export class Notifier {
  /** The links for which a hook has succeeded in this run. */
  readonly told = new Set<string>();
  readonly #run: NotifierContext;
  readonly #allHooksFound: boolean;
  /** By link. The ledger follows this. */
  readonly #pending: Map<string, PendingNotification>;
  /** Those whose change is still being made. */
  readonly #unready = new Set<PendingNotification>();
  /** What each hook has failed on in this run, and so is not given again without something new. */
  readonly #failedOn = new Map<Hook, Set<PendingNotification>>();
  #timer: NodeJS.Timeout | undefined;
  #waitingSince: number | undefined;
  #delivering: Promise<void> | undefined;

  /** A hook that may not be run has still to be told, so without `allHooksFound` every notification stays pending. */
  constructor(run: NotifierContext, allHooksFound: boolean) {
    this.#run = run;
    this.#allHooksFound = allHooksFound;
    this.#pending = new Map([...run.store.ledgers.notifications].map(([link, entry]) => [link, { ...entry }]));
  }

  /** Forgets the links that are gone. */
  prune(): Promise<void> {
    return this.#forget([...this.#pending.keys()].filter((link) => !this.#run.snapshot.live.has(link)));
  }

  /**
   * Records the notification before `change` is made, so that no crash can come between the two. If the change fails,
   * the notification stands only where `tookEffect`: a lasting fault must not reload the servers on every run.
   */
  async recordPending(
    links: string[],
    change: () => Promise<void>,
    tookEffect: (link: string) => boolean,
  ): Promise<void> {
    const { hooks, now } = this.#run;
    if (links.length === 0 || (hooks.hooks.length === 0 && this.#allHooksFound)) return change();
    const paths = hooks.hooks.map(({ path }) => path);
    const recorded = links.map((link) => {
      const earlier = this.#pending.get(link);
      const own = { since: earlier?.since ?? now(), hooks: unique([...(earlier?.hooks ?? []), ...paths]), taken: [] };
      this.#pending.set(link, own);
      this.#unready.add(own);
      return { link, own, earlier };
    });
    try {
      await this.#save(links);
      await change();
    } catch (error) {
      for (const { link, own, earlier } of recorded) {
        if (this.#pending.get(link) !== own || tookEffect(link)) continue;
        if (earlier) this.#pending.set(link, earlier);
        else this.#pending.delete(link);
      }
      await Promise.allSettled([this.#save(links)]);
      throw error;
    } finally {
      for (const { own } of recorded) this.#unready.delete(own);
    }
  }

  deliverSoon(): void {
    this.#waitingSince ??= performance.now();
    clearTimeout(this.#timer);
    const delay = Math.min(QUIET, this.#waitingSince + LONGEST_DELAY - performance.now());
    this.#timer = setTimeout(() => this.deliver(), Math.max(delay, 0));
  }

  deliver(): Promise<void> {
    clearTimeout(this.#timer);
    this.#waitingSince = undefined;
    this.#delivering = this.#deliverInTurn();
    return this.#delivering;
  }

  async close(): Promise<void> {
    clearTimeout(this.#timer);
    await this.#delivering;
  }

  readonly #deliverInTurn = coalesce(async () => {
    const { hooks, signal, tryStep } = this.#run;
    // One list for all hooks: a later one may rely on what an earlier one did for a link.
    const ready = [...this.#pending].filter(([, each]) => !this.#unready.has(each));
    for (const hook of hooks.hooks) {
      const share = ready.filter(([, each]) => !hasTaken(hook, each));
      if (signal.aborted || share.every(([, each]) => this.#failedOn.get(hook)?.has(each))) continue;
      await tryStep(hook.path, () => this.#notify(hook, new Map(share)));
    }
    await tryStep(undefined, () =>
      this.#forgetDelivered(ready.filter(([link, each]) => this.#pending.get(link) === each)),
    );
  });

  async #notify(hook: Hook, share: Map<string, PendingNotification>): Promise<void> {
    const { store, snapshot, hooks, signal, report, recorder } = this.#run;
    const links = [...share.keys()].sort();
    // A hook may restart the machine, or the service that acmake runs in.
    await recorder.save();
    try {
      if ((await hooks.run(hook, liveUpdated(links, signal))) === "handled") {
        report(
          { type: "info", subject: hook.path, message: `live-updated hook succeeded for ${abridge(links)}` },
          links,
        );
      }
    } catch (thrown) {
      this.#failedOn.set(hook, new Set(share.values()));
      const { details } = asError(thrown);
      const again = "it is given the same names on each run until it succeeds";
      return report({ type: "error", error: asError(thrown, hook.path).with({ details: [...details, again] }) }, links);
    } finally {
      // What one hook adds to a certificate's directory has its owner and mode before the next one runs.
      const directories = unique(links.flatMap((link) => snapshot.live.get(link) || [])).map((id) => `certs/${id}`);
      for (const error of conform({ ...store, report }, directories).errors) report({ type: "error", error });
    }
    for (const link of links) this.told.add(link);
    // One write says both that it has succeeded and that the later hooks are owed again, so no crash comes between.
    const isEarlier = (name: string): boolean => compareText(name, hook.name) < 0;
    for (const each of share.values()) {
      each.taken = [...each.taken.filter(isEarlier), hook.name];
      each.hooks = [...each.hooks.filter((path) => basename(path) !== hook.name), hook.path];
      for (const [other, failures] of this.#failedOn) if (!isEarlier(other.name)) failures.delete(each);
    }
    await this.#save(links);
  }

  async #forgetDelivered(pending: Pending[]): Promise<void> {
    const { hooks } = this.#run.hooks;
    if (!this.#allHooksFound) return;
    const skipped = skippedHooks(
      pending.map(([, each]) => each),
      hooks,
    );
    const isDelivered = (each: PendingNotification): boolean =>
      hooks.every((hook) => hasTaken(hook, each)) && !untold(each).some((path) => skipped.includes(path));
    await this.#forget(pending.flatMap(([link, each]) => (isDelivered(each) ? [link] : [])));
  }

  #forget(links: string[]): Promise<void> {
    for (const link of links) this.#pending.delete(link);
    return this.#save(links);
  }

  #save(links: string[]): Promise<void> {
    const entries = links.map((link) => [link, structuredClone(this.#pending.get(link))] as const);
    return this.#run.store.change("notifications", entries);
  }
}

/** While a hook is refused, one of the same name that it usually hides runs instead. That does not count for it. */
function hasTaken({ name, path }: Hook, { hooks, taken }: PendingNotification): boolean {
  return taken.includes(name) && !hooks.some((other) => other !== path && basename(other) === name);
}

function untold({ hooks, taken }: PendingNotification): string[] {
  return hooks.filter((path) => !taken.includes(basename(path)));
}

/** The paths of the hooks that are still to be told and are not among `hooks`, as in a run with other --hooks. */
export function skippedHooks(notifications: PendingNotification[], hooks: Hook[]): string[] {
  const names = hooks.map(({ name }) => name);
  return unique(notifications.flatMap(untold)).filter((path) => !names.includes(basename(path)) && isExecutable(path));
}

/** For links that are removed outside a run. */
export function forgetNotifications(store: Store, links: string[]): Promise<void> {
  return store.keepOnly("notifications", (link) => !links.includes(link));
}

/** A slip in --hooks, or a lost mode, would leave every server with its old certificate, and nothing to show for it. */
export function warnIfNoHooks({ hooks, report }: NotifierContext, hookDirs = DEFAULT_HOOK_DIRS): void {
  if (hooks.hooks.length > 0) return;
  for (const { subject, message, hint } of describeSkipped(findHooks(hookDirs))) {
    const details = ["no hook was told of the change in live/; to do that afterwards, run: acmake test-notify"];
    report({ type: "warning", subject, message, details, hint });
  }
  for (const dir of hookDirs) {
    if (DEFAULT_HOOK_DIRS.includes(dir) || existsSync(dir)) continue;
    const hint = "correct --hooks or ACME_HOOKS_DIR, then run: acmake test-notify";
    report({ type: "warning", subject: dir, message: "no such directory, so no hook was told of the change", hint });
  }
}

/** A hook that starts a server by itself, and not through systemctl, starts it within acmake's own unit. */
export function warnOfDoomedPrograms({ notifier, report }: { notifier: Notifier; report: Report }): void {
  const doomed = notifier.told.size > 0 ? doomedPrograms() : undefined;
  if (!doomed) return;
  const message = `systemd is about to kill what was left running: ${abridge(unique(doomed.names))}`;
  const hint = `have the hook wait for it, or start it with systemctl; or else, ${doomed.hint}`;
  report({ type: "warning", subject: "hooks", message, hint });
}
