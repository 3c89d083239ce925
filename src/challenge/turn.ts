// A state directory's processes take turns at publishing challenges, or they would fight over ports, records and hooks.
// A run comes first: a check gives way when a run asks, and a run waits only briefly for one that does not.
import { once, setMaxListeners } from "node:events";
import { statSync } from "node:fs";
import { connect, createServer } from "node:net";
import { coalesce, type Slot } from "../base/concurrency.ts";
import { AcmakeError, errno } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { formatDuration, SECOND, Stopwatch, sleep } from "../base/time.ts";

/**
 * Whoever listens on this abstract socket has the turn, and a connection asks for it. Like a port, it needs no file,
 * is open to every user, and ends with its process. Some versions of Node pad the name and some do not, so it is padded.
 */
function socketOf(stateDir: string): string {
  const { dev, ino } = statSync(stateDir, { bigint: true });
  return `\0acmake-challenges-${dev}-${ino}`.padEnd(108, "\0");
}

/** The most that one run waits, over all its orders. */
const LONGEST_RUN_WAIT = 30 * SECOND;
/** Most checks end within this, and then no hook has to be cut short. */
const TIME_TO_FINISH = 5 * SECOND;
/** A run looks more often, so that it gets a free turn before another check does. */
const RUN_POLL = 25;
const CHECK_POLL = SECOND / 2;

const WAITING = "waiting for another acmake to finish with its challenges";
const FIND_HOLDER = "see which process it is with: ss -xlp | grep acmake-challenges";

export interface Turn extends Slot {
  /** Another process would not give it up, and may be the cause of any self-test that fails. */
  contested: boolean;
}

export type TakeTurn = (signal: AbortSignal) => Promise<Turn>;

/** For work inside `givingWay`, which has the turn throughout. */
export const HAS_TURN: TakeTurn = async () => ({ contested: false, release() {} });

/** A run's orders share one turn, which ends when the last of them lets go. */
export function turnsForRun({ report }: Runtime, stateDir: string, lockTimeout = LONGEST_RUN_WAIT): TakeTurn {
  const socket = socketOf(stateDir);
  const patience = Math.min(lockTimeout, LONGEST_RUN_WAIT);
  const waited = new Stopwatch();
  let slot: Slot | undefined;
  let users = 0;
  let said: "nothing" | "waiting" | "going on" = "nothing";

  const takeOrAsk = coalesce(async () => {
    slot ??= await tryToTake(socket, () => {});
    if (!slot) ask(socket);
  });
  const release = (): void => {
    if (--users > 0) return;
    slot?.release();
    slot = undefined;
  };

  return async (signal) => {
    users++;
    try {
      for (await takeOrAsk(); !slot && waited.elapsed < patience; await takeOrAsk()) {
        if (said === "nothing") report({ type: "info", message: WAITING });
        said = "waiting";
        await waited.time(sleep(RUN_POLL, signal));
      }
    } catch (error) {
      release();
      throw error;
    }
    if (!slot && said !== "going on") {
      said = "going on";
      report({ type: "warning", message: `${stillBusy(patience)}; going on beside it`, hint: FIND_HOLDER });
    }
    return { contested: !slot, release };
  };
}

/**
 * Does a check's `work` while it has the turn. If a run asks for the turn, the work's signal aborts, and the work is
 * started again after a pause. Pauses double, and count towards `lockTimeout` as all waiting does.
 */
export async function givingWay(
  { signal, report }: Runtime,
  { stateDir, lockTimeout, batch }: { stateDir: string; lockTimeout: number; batch: boolean },
  work: (signal: AbortSignal) => Promise<void>,
): Promise<void> {
  const socket = socketOf(stateDir);
  const waited = new Stopwatch();
  const wait = async (duration: number): Promise<void> => {
    if (waited.elapsed === 0) report({ type: batch ? "info" : "notice", message: WAITING });
    const left = lockTimeout - waited.elapsed;
    if (left <= 0)
      throw new AcmakeError("locked", stillBusy(lockTimeout), { hint: `${FIND_HOLDER}; or raise --lock-timeout` });
    await waited.time(sleep(Math.min(duration, left), signal));
  };

  for (let times = 0; ; times++) {
    const asked = new AbortController();
    const giveWay = (): void => asked.abort(new AcmakeError("interrupted", "gave way to a run"));
    let timer: NodeJS.Timeout | undefined;
    const onAsked = (): void => {
      // Work that was too long once will be again.
      timer ??= setTimeout(giveWay, times === 0 ? TIME_TO_FINISH : 0);
    };
    const take = (): Promise<Slot | undefined> => tryToTake(socket, onAsked);
    let slot = await take();
    for (; !slot; slot = await take()) await wait(CHECK_POLL);
    try {
      const either = AbortSignal.any([signal, asked.signal]);
      setMaxListeners(0, either);
      return await work(either);
    } catch (error) {
      if (signal.aborted || !asked.signal.aborted) throw error;
    } finally {
      clearTimeout(timer);
      slot.release();
    }
    await wait(CHECK_POLL * 2 ** times);
  }
}

/** Undefined if another process has the turn. */
async function tryToTake(path: string, onAsked: () => void): Promise<Slot | undefined> {
  const server = createServer((socket) => {
    socket.destroy();
    onAsked();
  });
  try {
    await once(server.listen({ path, exclusive: true }), "listening");
  } catch (error) {
    // Where there are no abstract sockets, nobody can have it.
    return errno(error) === "EADDRINUSE" ? undefined : { release() {} };
  }
  server.on("error", () => {});
  return { release: () => void server.close() };
}

/** A holder that is stopped accepts nothing, so the connection is not left open. */
function ask(path: string): void {
  const socket = connect(path, () => socket.destroy());
  socket.on("error", () => {});
}

function stillBusy(duration: number): string {
  return `another acmake is still busy with its challenges after ${formatDuration(duration)}`;
}
