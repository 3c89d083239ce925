import { existsSync } from "node:fs";
import { basename, dirname } from "node:path";
import { unique } from "../base/collections.ts";
import { coalesce } from "../base/concurrency.ts";
import { DEFAULT_HOOK_DIRS } from "../base/defaults.ts";
import { asError } from "../base/error.ts";
import { isExecutable } from "../base/read.ts";
import { SECOND } from "../base/time.ts";
import type { Hook } from "../hooks/find.ts";
import { liveUpdated } from "../hooks/run.ts";
import { conform } from "../store/conform.ts";
import type { Entry } from "../store/ledgers.ts";
import type { Run } from "./run.ts";

type Debt = Entry<"notifications">;
type Surroundings = Pick<Run, "now" | "signal" | "report" | "attempt" | "store" | "snapshot" | "hooks">;

/** While orders are still running, hooks are told once none has finished for a while, or this long after the first. */
const QUIET = 5 * SECOND;
const LONGEST_DELAY = 60 * SECOND;

/** Owes hooks a `live-updated` for each change until every one of them has taken it, in this run or a later one. */
export class Notifier {
  readonly #run: Surroundings;
  readonly #allHooksFound: boolean;
  /** Links that are owed, but whose change is still being made. */
  readonly #unready = new Set<Debt>();
  /** What each hook has failed on in this run, and so is not given again without something new. */
  readonly #refused = new Map<Hook, Set<Debt>>();
  #timer: NodeJS.Timeout | undefined;
  #waitingSince: number | undefined;
  #delivering: Promise<void> | undefined;

  /** A hook that was refused is owed all the same, so without `allHooksFound` no debt is closed. */
  constructor(run: Surroundings, allHooksFound: boolean) {
    this.#run = run;
    this.#allHooksFound = allHooksFound;
  }

  /**
   * Records the debt before `change` is made, so that no crash can come between the two. If the change fails, the debt
   * stands only where `tookEffect`: a lasting fault must not reload the servers on every run.
   */
  async owing(links: string[], change: () => Promise<void>, tookEffect: (link: string) => boolean): Promise<void> {
    const { store, hooks, now } = this.#run;
    if (links.length === 0 || (hooks.hooks.length === 0 && this.#allHooksFound)) return change();
    const { notifications } = store.ledgers;
    const paths = hooks.hooks.map(({ path }) => path);
    const debts = links.map((link) => {
      const earlier = notifications.get(link);
      const debt = { since: earlier?.since ?? now(), hooks: unique([...(earlier?.hooks ?? []), ...paths]), taken: [] };
      notifications.set(link, debt);
      this.#unready.add(debt);
      return { link, debt, earlier };
    });
    try {
      await store.save("notifications");
      await change();
    } catch (error) {
      for (const { link, debt, earlier } of debts) {
        if (notifications.get(link) !== debt || tookEffect(link)) continue;
        if (earlier) notifications.set(link, earlier);
        else notifications.delete(link);
      }
      await Promise.allSettled([store.save("notifications")]);
      throw error;
    } finally {
      for (const { debt } of debts) this.#unready.delete(debt);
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
    const { store, hooks, signal, attempt } = this.#run;
    const { notifications } = store.ledgers;
    // One list for all hooks: a later one may rely on what an earlier one did for a link.
    const owed = [...notifications].filter(([, debt]) => !this.#unready.has(debt));
    for (const hook of hooks.hooks) {
      const share = owed.filter(([, { taken }]) => !taken.includes(hook.name));
      if (signal.aborted || share.every(([, debt]) => this.#refused.get(hook)?.has(debt))) continue;
      await attempt(hook.path, () => this.#notify(hook, new Map(share)));
    }
    await attempt(undefined, () => this.#settle(owed.filter(([link, debt]) => notifications.get(link) === debt)));
  });

  /** Closes the debts that every hook has taken. */
  async #settle(debts: [string, Debt][]): Promise<void> {
    const { store, hooks, report } = this.#run;
    if (!this.#allHooksFound) return;
    const names = hooks.hooks.map(({ name }) => name);
    // A run with other --hooks must not write off what the usual ones are owed.
    const awaited = ({ hooks, taken }: Debt): string[] => hooks.filter((path) => !taken.includes(basename(path)));
    const absent = unique(debts.flatMap(([, debt]) => awaited(debt))).filter(
      (path) => !names.includes(basename(path)) && isExecutable(path),
    );
    for (const path of absent) {
      const hint = `run acmake with --hooks ${dirname(path)}, or remove the hook`;
      report({ type: "warning", subject: path, message: "is still owed a live-updated, and this run skips it", hint });
    }
    const isPaid = (debt: Debt): boolean =>
      names.every((name) => debt.taken.includes(name)) && !awaited(debt).some((path) => absent.includes(path));
    await store.forget(
      "notifications",
      debts.flatMap(([link, debt]) => (isPaid(debt) ? [link] : [])),
    );
  }

  async #notify(hook: Hook, debts: Map<string, Debt>): Promise<void> {
    const { store, snapshot, hooks, signal, report } = this.#run;
    const links = [...debts.keys()].sort();
    try {
      await hooks.run(hook, liveUpdated(links, signal));
    } catch (thrown) {
      this.#refused.set(hook, new Set(debts.values()));
      const { details } = asError(thrown);
      const again = "it is given the same names on each run until it succeeds";
      return report({ type: "error", error: asError(thrown, hook.path).with({ details: [...details, again] }) });
    } finally {
      // What one hook adds to a certificate's directory has its owner and mode before the next one runs.
      const directories = unique(links.flatMap((link) => snapshot.live.get(link) || [])).map((id) => `certs/${id}`);
      for (const error of conform(store, directories)) report({ type: "error", error });
    }
    for (const debt of debts.values()) debt.taken.push(hook.name);
    await store.save("notifications");
  }
}

/** A slip in --hooks would leave every server with its old certificate, and nothing to show for it. */
export function warnIfUnheard({ changed, hooks, options, report }: Run): void {
  if (changed.size === 0 || hooks.hooks.length > 0) return;
  for (const dir of options.hookDirs ?? []) {
    if (DEFAULT_HOOK_DIRS.includes(dir) || existsSync(dir)) continue;
    const hint = "correct --hooks or ACME_HOOKS_DIR, then run: acmake test-notify";
    report({ type: "warning", subject: dir, message: "no such directory, so no hook was told of the change", hint });
  }
}
