// Tells a person what needs attention, by the ways in conf/alerts. The only writer of alerts.json.
import { failedWay, isFailureOf } from "../alert/attention.ts";
import {
  CHANNELS,
  type Changes,
  type Channel,
  forgetEnded,
  markTold,
  type Notice,
  track,
  untold,
} from "../alert/track.ts";
import type { AttentionItem } from "../base/attention.ts";
import { type AcmakeError, asError } from "../base/error.ts";
import { type Runtime, warn } from "../base/events.ts";
import { ALERTS_FILE, type Way } from "../store/alerts-reader.ts";
import type { Run } from "./run.ts";
import { type Survey, type SurveyContext, survey as takeSurvey } from "./survey.ts";

/** The second tells each way that works how the other fared in the first. */
const ROUNDS = 2;

/**
 * An item is recorded before it is sent, and marked as told after, so a crash can repeat a message but not lose one.
 * Returns the list as it stands afterwards, when a way may have failed or recovered. Nothing here fails the run.
 */
export async function sendAlerts(run: Run, survey: Survey, attention: AttentionItem[]): Promise<AttentionItem[]> {
  const { store, snapshot, now, signal, report } = run;
  const { named = [], usable = [], faults = [] } = snapshot.alerts ?? {};
  const ledger = store.ledgers.alerts;
  const channels = CHANNELS.filter((way) => named.includes(way));
  let list = attention;

  let hasWarned = false;
  // The alert may be about a full disk, so it goes out whether or not it can be recorded.
  const record = (changes: Changes): Promise<void> =>
    store.change("alerts", changes).catch((error) => {
      if (!hasWarned) warn(report, error);
      hasWarned = true;
    });

  /** Returns whether `way` can still be used in this run. */
  async function tell(way: Channel, notices: Notice[]): Promise<boolean> {
    if (notices.length === 0) return true;
    const error = await attempt(run, way, notices, survey);
    if (error && signal.aborted) return false;
    list = [...list.filter((item) => !isFailureOf(way, item)), ...(error ? [failedWay(way, error)] : [])];
    if (!error) await record(markTold(ledger, notices, way, now()));
    return !error;
  }

  if (channels.length === 0 && faults.length === 0) await record([...ledger.keys()].map((key) => [key, undefined]));
  else {
    let working = channels.filter((way) => usable.includes(way));
    await record(track(ledger, list, survey, now()));
    for (let round = 0; round < ROUNDS && !signal.aborted; round++) {
      const worked = await Promise.all(working.map((way) => tell(way, untold(ledger, list, way, now()))));
      working = working.filter((_, at) => worked[at]);
      await record(track(ledger, list, survey, now()));
    }
    await record(forgetEnded(ledger, channels));
  }

  if (usable.includes("heartbeat") && !survey.only && list.length === 0) {
    const error = await attempt(run, "heartbeat", [], survey);
    const message = `the heartbeat could not be fetched: ${error?.message}`;
    if (error && !signal.aborted) warn(report, error.with({ subject: ALERTS_FILE, message }));
  }
  return list;
}

/**
 * For an unattended run that cannot begin or go on, as on a read-only disk. With no lock nothing is recorded, so each
 * such run sends it. One that waited in vain for the lock does not: the run that holds it may only be a long one.
 */
export async function alertOfStoppedRun(
  error: AcmakeError,
  { stateDir, hookDirs }: Omit<SurveyContext, "runtime">,
  runtime: Runtime,
): Promise<void> {
  const { code, subject = stateDir, message, hint } = error;
  if (runtime.signal.aborted || code === "locked" || code === "interrupted") return;
  // If the directory cannot be read either, there is no telling whom to alert.
  const context = { stateDir, hookDirs, runtime: { ...runtime, report() {} } };
  const survey = await takeSurvey(context, { respectBackoff: true }).catch(() => undefined);
  if (!survey) return;
  const details = [...error.details, "the run stopped there, and nothing is renewed while this lasts"];
  const item: AttentionItem = { kind: "run", severity: "error", code, subject, message, details, hint };
  for (const way of CHANNELS.filter((each) => survey.snapshot.alerts?.usable.includes(each))) {
    const failure = await attempt(runtime, way, [{ state: "new", item, since: survey.now }], survey);
    if (failure && !runtime.signal.aborted) warn(runtime.report, failure.with(failedWay(way, failure)));
  }
}

/** Returns what went wrong, if anything did. */
async function attempt(run: Runtime, way: Way, notices: Notice[], survey: Survey): Promise<AcmakeError | undefined> {
  try {
    await (await import("../alert/send.ts")).send(way, notices, survey, run);
    return undefined;
  } catch (error) {
    return asError(error);
  }
}
