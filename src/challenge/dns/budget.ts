// When each call to a DNS service that rations them may go. Times are those of performance.now().
import { setMaxListeners } from "node:events";
import { limiter } from "../../base/concurrency.ts";
import { type Rate, SlidingWindow } from "../../base/counters.ts";
import { AcmakeError } from "../../base/error.ts";
import { clamp, formatDuration, MINUTE, SECOND, sleep } from "../../base/time.ts";
import type { HttpReply } from "../../net/transport.ts";
import type { ProviderContext } from "./provider.ts";

/** Removing gets more room than adding, so that a few records can always be taken down at once. */
export type Purpose = "add" | "remove";

export interface Allowance {
  /** As messages call it. */
  service: string;
  /** The span in which the service counts calls. A 429 that names no time is taken to last as long. */
  span: number;
  /** For each purpose, how many calls of any kind may have been made in that span. */
  most: Record<Purpose, number>;
  /** And how many must be left, where the service says so. Its count includes other processes, hosts and tools. */
  spare: Record<Purpose, number>;
  burst: Rate;
}

export interface Spender extends Pick<ProviderContext, "report" | "route" | "interrupt"> {
  purpose: Purpose;
  signal: AbortSignal;
}

/** No more than these can be on their way when a reply says to stop. */
const CALLS_AT_ONCE = 8;

/** A run holds the lock, so it sits out no more than this without one call being accepted. */
const PATIENCE = 15 * MINUTE;

/** Many calls wait for the same room, and should not all wake for each one that comes free. */
const SHORTEST_SLEEP = SECOND / 10;
const WORTH_SAYING = 5 * SECOND;

export class Budget {
  readonly #allowance: Allowance;
  readonly #windows: Record<Purpose | "burst", SlidingWindow>;
  readonly #inTurn = limiter(CALLS_AT_ONCE);
  #underWay = 0;
  /** What the service last said, less the calls made since. */
  #left = { calls: Number.POSITIVE_INFINITY, until: 0 };
  /** The 429s since a call was last accepted. */
  #blocks = { count: 0, length: 0, until: 0 };
  #saidUntil = { info: 0, notice: 0, warning: 0 };

  constructor(allowance: Allowance) {
    const { span: per, most, burst } = allowance;
    this.#allowance = allowance;
    this.#windows = {
      add: new SlidingWindow({ requests: most.add, per }),
      remove: new SlidingWindow({ requests: most.remove, per }),
      burst: new SlidingWindow(burst),
    };
  }

  /** Makes the call when there is room for it, and again after a 429. */
  async spend(spender: Spender, call: () => Promise<HttpReply>): Promise<HttpReply> {
    const { purpose, signal } = spender;
    for (;;) {
      // A call that has to wait gives up its turn, or it would hold up those that have more room.
      const outcome = await this.#inTurn(async () => {
        signal.throwIfAborted();
        const wait = this.#readyAt(purpose) - performance.now();
        return wait > 0 ? wait : this.#make(call);
      });
      if (typeof outcome === "number") await this.#wait(outcome, spender);
      else if (outcome.status !== 429) return outcome;
    }
  }

  #readyAt(purpose: Purpose): number {
    const { calls, until } = this.#left;
    const told = calls > this.#allowance.spare[purpose] ? 0 : until;
    return Math.max(this.#blocks.until, told, this.#windows[purpose].readyAt(), this.#windows.burst.readyAt());
  }

  async #make(call: () => Promise<HttpReply>): Promise<HttpReply> {
    const ends = Object.values(this.#windows).map((window) => window.count());
    // When little was left, one call finds out how much is now, while the others wait for its reply.
    this.#left = { calls: this.#left.calls - 1, until: Math.max(this.#left.until, performance.now() + SECOND) };
    this.#underWay++;
    const reply = await call().finally(() => {
      this.#underWay--;
      for (const end of ends) end();
    });
    this.#noteWhatIsLeft(reply);
    this.#noteBlock(reply);
    return reply;
  }

  /** The header has items such as "default";r=50;t=30: so many calls are left, and more come in so many seconds. */
  #noteWhatIsLeft({ status, headers }: HttpReply): void {
    const item = headers.ratelimit?.split(",").find((each) => /^\s*"?default"?\s*;/.test(each)) ?? "";
    // A gateway's failure says nothing of the count.
    if (!item && status >= 500) return;
    const calls = Number(/;\s*r=(\d+)/.exec(item)?.[1] ?? Number.POSITIVE_INFINITY);
    const seconds = Number(/;\s*t=(\d+)/.exec(item)?.[1] ?? 0);
    const until = performance.now() + clamp(seconds * SECOND, SECOND, this.#allowance.span);
    this.#left = { calls: calls - this.#underWay, until };
  }

  #noteBlock({ status, headers }: HttpReply): void {
    const { span } = this.#allowance;
    const now = performance.now();
    // The call was under way when the block began.
    if (now < this.#blocks.until) return;
    if (status !== 429 || now > this.#blocks.until + span) this.#blocks = { count: 0, length: 0, until: 0 };
    if (status !== 429) return;
    const { count, length } = this.#blocks;
    const seconds = headers["retry-after"] ?? "";
    // A service that names short waits in vain is asked less and less often.
    const wait = Math.max(/^\d+$/.test(seconds) ? Number(seconds) * SECOND : span, SECOND * 2 ** count);
    // A daemon is not to be stopped for good by one wild number.
    this.#blocks = { count: count + 1, length: length + wait, until: now + Math.min(wait, PATIENCE) };
  }

  async #wait(duration: number, spender: Spender): Promise<void> {
    const { purpose, signal, interrupt } = spender;
    const isBlocked = performance.now() < this.#blocks.until;
    if (isBlocked && this.#blocks.length > PATIENCE) {
      throw new AcmakeError("rate-limited", `${this.#allowance.service} keeps refusing calls (429)`, {
        retry: "later",
        hint: "run again later, and see what else calls its API as the same user",
      });
    }
    if (duration >= WORTH_SAYING) this.#say(duration, isBlocked, spender);
    // Removing goes on after an interrupt, but wakes to say so. A call that is called off throws at its next turn.
    const wake = purpose === "remove" && !interrupt.aborted ? interrupt : signal;
    setMaxListeners(0, wake);
    await sleep(Math.max(duration, SHORTEST_SLEEP), wake).catch(() => {});
  }

  #say(duration: number, isBlocked: boolean, { report, route, interrupt }: Spender): void {
    const { service } = this.#allowance;
    const limit = `${service}'s limit on calls`;
    report({ type: "progress", target: route.file, step: `waiting for ${limit}` });
    const type = interrupt.aborted ? "notice" : isBlocked ? "warning" : "info";
    if (performance.now() < this.#saidUntil[type]) return;
    this.#saidUntil[type] = performance.now() + duration;
    const why = isBlocked ? `, as ${service} is refusing calls (429)` : ` to keep within ${limit}`;
    const message = `waiting ${formatDuration(duration)}${why}`;
    const hint = "another signal stops acmake at once, and leaves them in the zone";
    report(
      type !== "notice"
        ? { type, message }
        : { type, message: `TXT records are still to be removed: ${message}`, hint },
    );
  }
}
