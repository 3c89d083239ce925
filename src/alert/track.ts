// Follows each item from run to run, and decides what each way has yet to be told. No I/O and no clock.
import { type AttentionItem, attentionKey } from "../base/attention.ts";
import { groupBy } from "../base/collections.ts";
import { DAY, MINUTE } from "../base/time.ts";
import { coverage } from "../plan/attention.ts";
import type { Survey } from "../run/survey.ts";
import type { Entry, Ledgers } from "../store/ledgers.ts";
import { isFailureOf } from "./attention.ts";

/** The ways that carry messages. */
export const CHANNELS = ["mail", "webhook"] as const;
export type Channel = (typeof CHANNELS)[number];

type Tracked = Entry<"alerts">;
export type Changes = [key: string, entry: Tracked | undefined][];

/** A little under a day, so that a daily job that ends sooner than it did yesterday still sends one. */
const REMINDER_PAUSE = DAY - 30 * MINUTE;

/** How many items that are over are kept for a way that does not work. */
const MOST_UNTOLD = 1000;

/** One item in a message. */
export interface Notice {
  state: "new" | "ongoing" | "over";
  item: AttentionItem;
  since: number;
  endedAt?: number | undefined;
}

/** Brings the ledger in line with `list`. */
export function track(ledger: Ledgers["alerts"], list: AttentionItem[], survey: Survey, now: number): Changes {
  const changes: Changes = [];
  const listed = groupBy(list, attentionKey);
  for (const [key, items] of listed) {
    const worst = items.reduce((most, each) => (most.severity === "error" || each.severity !== "error" ? most : each));
    // Details may be a hook's output, and anyone can read the ledger.
    const { kind, severity, code, subject, target, part, urgent, message, hint } = worst;
    const item = { kind, severity, code, subject, target, part, urgent, message, hint };
    const old = ledger.get(key);
    // Trouble that comes back is new to every way, as one may have heard of its end just before a crash.
    const isNews = !old || old.endedAt !== undefined || (urgent && !old.item.urgent);
    if (isNews) changes.push([key, { item, since: old?.since ?? now }]);
    else if (JSON.stringify(old.item) !== JSON.stringify(item)) changes.push([key, { ...old, item }]);
  }
  const wouldBeListed = coverage(survey);
  for (const [key, entry] of ledger) {
    const hasEnded = entry.endedAt === undefined && !listed.has(key) && wouldBeListed(entry.item);
    if (hasEnded) changes.push([key, { ...entry, endedAt: now }]);
  }
  return changes;
}

/**
 * What `way` is to say now. Once one reminder is due, all go with it, so that there is only one a day. The end of a
 * trouble comes with what is still wrong with the same target, or it would read as if all were well.
 */
export function untold(ledger: Ledgers["alerts"], list: AttentionItem[], way: Channel, now: number): Notice[] {
  let remind = false;
  const open = list.flatMap((item): Notice[] => {
    const entry = ledger.get(attentionKey(item));
    if (!entry || isFailureOf(way, item)) return [];
    const told = entry[way];
    const isKnown = told && (told.as === "error" || told.as === entry.item.severity);
    // The clock may have been put back.
    if (isKnown && Math.abs(now - told.at) >= REMINDER_PAUSE) remind = true;
    return [{ state: isKnown ? "ongoing" : "new", item, since: entry.since }];
  });
  const over = [...ledger.values()].flatMap((entry): Notice[] => {
    const { item, since, endedAt } = entry;
    return endedAt === undefined || knowsEnd(way, entry) ? [] : [{ state: "over", item, since, endedAt }];
  });
  const improved = new Set(over.map(concernOf));
  return [...open.filter((each) => remind || each.state === "new" || improved.has(concernOf(each))), ...over];
}

/** What a message's title calls it by. */
export function concernOf({ item }: Notice): string {
  return item.target ?? item.subject;
}

function knowsEnd(way: Channel, entry: Tracked): boolean {
  return entry[way]?.as === "over" || isFailureOf(way, entry.item);
}

/** The way's own failure ends in the same write: with nothing left to send, no later run could show that it works. */
export function markTold(ledger: Ledgers["alerts"], notices: Notice[], way: Channel, at: number): Changes {
  const failures = [...ledger].filter(([, { item, endedAt }]) => endedAt === undefined && isFailureOf(way, item));
  const told = notices.flatMap(({ state, item }): Changes => {
    const key = attentionKey(item);
    const entry = ledger.get(key);
    return entry ? [[key, { ...entry, [way]: { at, as: state === "over" ? state : entry.item.severity } }]] : [];
  });
  return [...told, ...failures.map(([key, entry]): Changes[number] => [key, { ...entry, endedAt: at }])];
}

/** Drops the items that each of `ways` knows to be over. */
export function forgetEnded(ledger: Ledgers["alerts"], ways: Channel[]): Changes {
  const latestFirst = [...ledger]
    .filter(([, { endedAt }]) => endedAt !== undefined)
    .sort(([, a], [, b]) => (b.endedAt ?? 0) - (a.endedAt ?? 0));
  const owed = latestFirst.filter(([, entry]) => !ways.every((way) => knowsEnd(way, entry)));
  const kept = new Set(owed.slice(0, MOST_UNTOLD));
  return latestFirst.filter((each) => !kept.has(each)).map(([key]) => [key, undefined]);
}
