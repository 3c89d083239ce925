// What runs did and what failed, in .acmake/history.jsonl: a line of state, and then an entry to a line, oldest first.
import { lstatSync } from "node:fs";
import { join } from "node:path";
import * as v from "valibot";
import { ATTENTION_KINDS } from "../base/attention.ts";
import { remember } from "../base/collections.ts";
import { coalesce } from "../base/concurrency.ts";
import { asError, ERROR_CODES } from "../base/error.ts";
import type { Message, Runtime } from "../base/events.ts";
import { MIB, readBytes } from "../base/read.ts";
import { count, cutAroundUrls, leftOut } from "../base/text.ts";
import { DAY, SECOND } from "../base/time.ts";
import type { Store } from "./store.ts";

export const HISTORY_FILE = ".acmake/history.jsonl";

/** Something was done. Each time gets an entry, and ends any trouble with its subject. */
const DEEDS = ["issued", "linked", "installed", "notified", "alerted", "resolved"] as const;

/** These appear in JSON, so none ever changes its meaning. */
export const ENTRY_TYPES = [...DEEDS, "info", "warning", "error"] as const;

/** Within the years that JSON output can give. */
const time = v.pipe(v.number(), v.minValue(0), v.maxValue(2.5e14));
const texts = v.array(v.string());

const entrySchema = v.object({
  at: time,
  /** When its run began. */
  run: time,
  type: v.picklist(ENTRY_TYPES),
  code: v.optional(v.picklist(ERROR_CODES)),
  subject: v.optional(v.string()),
  message: v.string(),
  details: v.optional(texts),
  hint: v.optional(v.string()),
  /** The file of the target that it concerns. */
  target: v.optional(v.string()),
  /** The entries of live/ that it concerns, or null if they were too many to keep. */
  links: v.nullable(texts),
  /** How many later runs said the same, and when the last one did. */
  repeats: v.optional(v.object({ count: v.number(), at: time })),
});

const troubleSchema = v.object({
  key: v.string(),
  kind: v.picklist(ATTENTION_KINDS),
  subject: v.string(),
  target: v.optional(v.string()),
  message: v.string(),
});

const stateSchema = v.strictObject({
  /** When the run that wrote this began, if it had yet to end. */
  unfinished: v.optional(time),
  /** What needed attention at the end of the last run. */
  attention: v.array(troubleSchema),
});

export type HistoryEntry = v.InferOutput<typeof entrySchema>;
export type NewEntry = Omit<HistoryEntry, "at" | "run" | "repeats">;
export type Trouble = v.InferOutput<typeof troubleSchema>;
type State = v.InferOutput<typeof stateSchema>;

const KIB = 1024;

/** In bytes. The oldest entries make room for new ones. */
const LARGEST_FILE = 2 * MIB;
/** In bytes: what one run's errors may take of that, and likewise its warnings and its notes. */
const RUN_SHARE = 256 * KIB;
const LARGEST_STATE = 64 * KIB;
/** In characters. */
const LONGEST = { text: 2000, details: 16 * KIB, links: 32 * KIB };
/** A trouble whose words keep changing keeps this many entries: half from its start, and the newest. */
const LONGEST_STREAK = 20;
/** After so long without a word, the same words are a new trouble. A daily timer may leave more than a day. */
const STREAK_GAP = 2 * DAY;
/** Entries wait this long for others to share their write. */
const SAVE_DELAY = SECOND;

interface StoredHistory {
  entries: HistoryEntry[];
  /** Set if part of the file does not read. */
  damage?: Message | undefined;
}

/** Takes no lock: the file is only ever replaced whole. Throws if the system does not let it be read. */
export function readHistory(root: string): StoredHistory {
  const damage = (cause: string): Message => ({
    subject: HISTORY_FILE,
    message: `damaged: ${cause}`,
    hint: "no certificate, key or account is lost with it; the next run that does anything writes it anew",
  });
  let lines: string[];
  try {
    lines = (readFile(root)?.toString() ?? "").split("\n").filter(Boolean);
  } catch (thrown) {
    const error = asError(thrown);
    if (error.code === "system") throw error;
    return { entries: [], damage: damage(error.message) };
  }
  if (parseLine(stateSchema, lines[0])) lines.shift();
  const entries = lines.flatMap((line) => parseLine(entrySchema, line) ?? []);
  const lost = lines.length - entries.length;
  return { entries, damage: lost > 0 ? damage(`${count(lost, "line is", "lines are")} left out`) : undefined };
}

function readFile(root: string): Buffer | undefined {
  return readBytes(join(root, HISTORY_FILE), HISTORY_FILE, 2 * LARGEST_FILE);
}

/** Every run reads this, so it parses no entry. Damage is for a run that has something to add to report. */
function readState(root: string): State {
  try {
    const bytes = readFile(root);
    return parseLine(stateSchema, bytes?.toString("utf8", 0, bytes.indexOf("\n"))) ?? { attention: [] };
  } catch {
    return { attention: [] };
  }
}

function parseLine<T>(schema: v.GenericSchema<unknown, T>, line = ""): T | undefined {
  try {
    return v.parse(schema, JSON.parse(line));
  } catch {
    return undefined;
  }
}

/** One run's additions to the history, and its only writer. Nothing here throws: a renewal matters more. */
export class History {
  /** As the run before this one left it. */
  readonly earlier: State;
  readonly #store: Store;
  readonly #runtime: Runtime;
  readonly #run: number;
  #attention: Trouble[];
  /** Read when there is first something to write. */
  #entries: Entries | undefined;
  #waiting: HistoryEntry[] = [];
  /** By type, the bytes that this run has taken. */
  readonly #taken = new Map<string, number>();
  #refused = 0;
  /** This run has had something to write. */
  #busy = false;
  /** It has since the last write began. */
  #changed = false;
  #ended = false;
  #warned = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(store: Store, runtime: Runtime) {
    this.#store = store;
    this.#runtime = runtime;
    this.#run = runtime.now();
    this.earlier = readState(store.root);
    this.#attention = this.earlier.attention;
  }

  add(news: NewEntry): void {
    const entry = this.#stamp(news);
    const taken = isDeed(entry) ? 0 : (this.#taken.get(entry.type) ?? 0) + Buffer.byteLength(JSON.stringify(entry));
    this.#taken.set(entry.type, taken);
    if (taken > RUN_SHARE) this.#refused++;
    else this.#waiting.push(entry);
    this.saveSoon();
  }

  /** Remembers as many as fit. */
  setAttention(troubles: Trouble[]): void {
    let room = LARGEST_STATE;
    const kept = troubles
      .map((each) => ({ ...each, message: cutAroundUrls(each.message, LONGEST.text) }))
      .filter((each) => {
        room -= Buffer.byteLength(JSON.stringify(each));
        return room >= 0;
      });
    const keys = (list: Trouble[]): string => JSON.stringify(list.map(({ key }) => key));
    if (keys(kept) !== keys(this.#attention)) this.saveSoon();
    this.#attention = kept;
  }

  /** Even with no entry, the write shows that a run is at work, in case it never ends. */
  saveSoon(): void {
    if (this.#ended) return;
    this.#busy = true;
    this.#changed = true;
    this.#timer ??= setTimeout(this.save, SAVE_DELAY);
  }

  readonly save = coalesce(async () => {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (!this.#changed) return;
    this.#changed = false;
    try {
      this.#entries ??= await this.#load();
      for (const entry of this.#waiting.splice(0)) this.#entries.add(entry);
      const state: State = { unfinished: this.#ended ? undefined : this.#run, attention: this.#attention };
      const first = `${JSON.stringify(state)}\n`;
      // A hook's output may hold secrets.
      await this.#store.write(
        HISTORY_FILE,
        first + this.#entries.encode(LARGEST_FILE - Buffer.byteLength(first)),
        0o600,
      );
    } catch (thrown) {
      const { message, hint } = asError(thrown);
      this.#warn({ subject: HISTORY_FILE, message: `this run may be missing from the log: ${message}`, hint });
    }
  });

  async close(): Promise<void> {
    if (this.#refused > 0) {
      const message = `${count(this.#refused, "more message")} of this run did not fit in the log`;
      const hint = "see what needs attention with: acmake status";
      this.#waiting.push(this.#stamp({ type: "warning", subject: HISTORY_FILE, message, hint, links: [] }));
    }
    this.#ended = true;
    this.#changed = this.#busy;
    await this.save();
  }

  async #load(): Promise<Entries> {
    const { entries, damage } = readHistory(this.#store.root);
    if (damage) {
      this.#warn(damage);
      entries.push(this.#stamp({ type: "warning", ...damage, hint: undefined, links: [] }));
      if (lstatSync(this.#store.path(HISTORY_FILE)).isDirectory()) await this.#store.remove(HISTORY_FILE);
    }
    return new Entries(entries);
  }

  #warn(message: Message): void {
    if (!this.#warned) this.#runtime.report({ type: "warning", ...message });
    this.#warned = true;
  }

  #stamp({ type, code, subject, message, details = [], hint, target, links }: NewEntry): HistoryEntry {
    return {
      at: this.#runtime.now(),
      run: this.#run,
      type,
      code,
      subject: subject && cutAroundUrls(subject, LONGEST.text),
      message: cutAroundUrls(message, LONGEST.text),
      details: details.length > 0 ? bothEnds(details.join("\n"), LONGEST.details).split("\n") : undefined,
      hint: hint && cutAroundUrls(hint, LONGEST.text),
      target,
      links: links && links.join().length <= LONGEST.links ? links : null,
    };
  }
}

function bothEnds(text: string, length: number): string {
  if (text.length <= length) return text;
  const half = length / 2;
  return [text.slice(0, half), leftOut(Buffer.byteLength(text.slice(half, -half))), text.slice(-half)].join("\n");
}

function isDeed({ type }: HistoryEntry): boolean {
  return DEEDS.some((deed) => deed === type);
}

/** The entries in their order, with what runs say again and again counted and not added. */
class Entries {
  /** Each with its line in the file. */
  readonly #lines = new Map<HistoryEntry, string>();
  /** By subject: what has been said of it since anything was last done about it. */
  readonly #streaks = new Map<string | undefined, HistoryEntry[]>();
  /** The entries that this run has added or repeated. */
  readonly #said = new WeakSet<HistoryEntry>();

  constructor(entries: HistoryEntry[]) {
    for (const entry of entries) this.#append(entry);
  }

  add(entry: HistoryEntry): void {
    const streak = (this.#streaks.get(entry.subject) ?? []).filter((each) => this.#lines.has(each));
    const same = streak.find((each) => follows(entry, each) && gist(each) === gist(entry));
    if (same && !this.#said.has(same)) {
      same.repeats = { count: (same.repeats?.count ?? 0) + 1, at: entry.at };
      this.#write(same);
    }
    this.#said.add(same ?? entry);
    if (same) return;

    this.#streaks.set(entry.subject, streak);
    this.#append(entry);
    const middle = this.#streaks.get(entry.subject)?.slice(LONGEST_STREAK / 2, -LONGEST_STREAK / 2) ?? [];
    for (const each of middle) if (!this.#said.has(each)) this.#lines.delete(each);
  }

  /** Drops the oldest entries until the rest fit in `room` bytes. */
  encode(room: number): string {
    let size = [...this.#lines.values()].reduce((sum, line) => sum + Buffer.byteLength(line), 0);
    for (const [entry, line] of this.#lines) {
      if (size <= room) break;
      size -= Buffer.byteLength(line);
      this.#lines.delete(entry);
    }
    return [...this.#lines.values()].join("");
  }

  #append(entry: HistoryEntry): void {
    this.#write(entry);
    const goesOn = this.#streaks.get(entry.subject)?.findLast((each) => follows(entry, each));
    if (isDeed(entry) || !goesOn) this.#streaks.delete(entry.subject);
    if (!isDeed(entry)) remember(this.#streaks, entry.subject, () => []).push(entry);
  }

  #write(entry: HistoryEntry): void {
    this.#lines.set(entry, `${JSON.stringify(entry)}\n`);
  }
}

/** The clock may have been put back, too. */
function follows({ at }: HistoryEntry, earlier: HistoryEntry): boolean {
  return at > earlier.at - STREAK_GAP && at < (earlier.repeats ?? earlier).at + STREAK_GAP;
}

/** Times and lengths of time, as `formatTime` and `formatDuration` give them. */
const TIMES = /\d{4}-\d\d-\d\d \d\d:\d\d UTC|\b[\d.]+ (?:second|minute|hour|day)s?\b/g;

const gists = new WeakMap<HistoryEntry, string>();

/** An entry's words, less what changes while a trouble stays the same. A hook's have time stamps and process IDs. */
function gist(entry: HistoryEntry): string {
  const { type, message, details = [], links } = entry;
  const words =
    gists.get(entry) ?? [type, message.replace(TIMES, ""), details.join().replace(/\d+/g, ""), links].join("\n");
  gists.set(entry, words);
  return words;
}
