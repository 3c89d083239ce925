// Turning the events of a run into entries of the history, each with the target and the links that it concerns.
import { resolve } from "node:path";
import { type AttentionItem, attentionKey } from "../base/attention.ts";
import type { AcmakeError } from "../base/error.ts";
import type { Event, Message, Runtime } from "../base/events.ts";
import { abridge } from "../base/text.ts";
import { formatTime } from "../base/time.ts";
import { coverage } from "../plan/attention.ts";
import { claimLinks } from "../plan/claims.ts";
import { planTargets } from "../plan/plan.ts";
import { ALERTS_FILE } from "../store/alerts-reader.ts";
import { History, type NewEntry } from "../store/history.ts";
import type { Ledgers } from "../store/ledgers.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import { linkName } from "../target/target.ts";

interface RecorderContext extends Runtime {
  store: Store;
  snapshot: Snapshot;
  /** By file, why targets went without a certificate. */
  failed?: ReadonlyMap<string, AcmakeError>;
  force?: boolean | undefined;
}

type About = Pick<NewEntry, "target" | "links">;

export class Recorder {
  readonly #run: RecorderContext;
  readonly #history: History;
  /** By file, why each order that is under way was placed. */
  readonly #reasons = new Map<string, string>();
  #subjects: Map<string, About> | undefined;
  #newestOf: ((file: string) => string | undefined) | undefined;

  constructor(run: RecorderContext) {
    this.#run = run;
    this.#history = new History(run.store, run);
    const { unfinished } = this.#history.earlier;
    if (unfinished !== undefined) {
      const message = `the run of ${formatTime(unfinished)} did not record its end, as when a run is killed`;
      this.#add("warning", { message });
    }
    for (const event of run.store.openingEvents) this.record(event);
  }

  /** `links` are those that a hook was given. */
  record(event: Event, links?: string[]): void {
    switch (event.type) {
      case "queued":
        this.#noteReasons(event.targets);
        break;
      case "issued":
        this.#endOrder("issued", this.#describeIssued(event));
        break;
      case "failed": {
        const error = this.#run.failed?.get(event.target);
        if (error) this.#endOrder("error", error);
        break;
      }
      case "done":
        this.#reasons.delete(event.target);
        break;
      case "linked": {
        const paths = event.links.map((link) => `live/${link}`);
        const { target } = this.#about(paths[0]);
        this.#add("linked", { message: `updated ${abridge(paths)}` }, { target, links: event.links });
        break;
      }
      case "error": {
        // A failed order is recorded as it ends, since those that one limit holds back share one error.
        const { subject = "", message } = event.error;
        if (this.#run.failed?.get(subject)?.message !== message) this.#add("error", event.error, links && { links });
        break;
      }
      case "warning":
        this.#add("warning", event);
        break;
      case "notice":
      case "info": {
        const type = links ? "notified" : this.#typeOf(event);
        if (type) this.#add(type, event, links && { links });
      }
    }
  }

  /** Records what no longer needs attention. A run over some targets has `only` those on its list. */
  settle(attention: AttentionItem[], only: ReadonlySet<string> | undefined): void {
    const troubles = attention.map((item) => {
      const { kind, subject, target, message } = item;
      return { key: attentionKey(item), kind, subject, target, message };
    });
    const keys = new Set(troubles.map(({ key }) => key));
    const absent = this.#history.earlier.attention.filter(({ key }) => !keys.has(key));
    const wouldBeListed = coverage({ only, snapshot: this.#run.snapshot });
    const unseen = absent.filter((each) => !wouldBeListed(each));
    for (const { subject, target, message } of absent.filter(wouldBeListed)) {
      const over = { subject, message: "no longer needs attention", details: [`it was: ${message}`] };
      this.#add("resolved", over, target ? { ...this.#about(target), target } : undefined);
    }
    this.#history.setAttention([...unseen, ...troubles]);
  }

  /** Writes what has been recorded now, and not within a second. */
  save(): Promise<void> {
    return this.#history.save();
  }

  close(): Promise<void> {
    if (this.#run.signal.aborted) {
      const links = [...this.#reasons.keys()].flatMap((file) => this.#about(file).links ?? []);
      const details = this.#reasons.size > 0 ? [`it had yet to renew ${abridge([...this.#reasons.keys()])}`] : [];
      this.#add("error", { code: "interrupted", message: "the run was interrupted", details }, { links });
    }
    return this.#history.close();
  }

  #add(type: NewEntry["type"], words: Message & Pick<NewEntry, "code">, about = this.#about(words.subject)): void {
    const { code, subject, message, details, hint } = words;
    this.#history.add({ type, code, subject, message, details, hint, ...about });
  }

  #noteReasons(files: string[]): void {
    const { snapshot, now, force } = this.#run;
    for (const { file, reason } of planTargets(snapshot, { only: new Set(files), force, now: now() })) {
      this.#reasons.set(file, reason);
    }
    this.#history.saveSoon();
  }

  #endOrder(type: "issued" | "error", words: Message & Pick<NewEntry, "code">): void {
    const { code, subject = "", message, details = [], hint } = words;
    const reason = this.#reasons.get(subject);
    this.#reasons.delete(subject);
    const why = reason ? [`reason for the order: ${reason}`] : [];
    this.#add(type, { code, subject, message, details: [...details, ...why], hint });
  }

  #describeIssued({ target, names, notAfter }: Extract<Event, { type: "issued" }>): Message {
    const { origins } = this.#run.store.ledgers;
    this.#newestOf ??= newestCertificates(origins);
    const id = this.#newestOf(target) ?? "";
    const provider = origins.get(id)?.provider;
    return {
      subject: target,
      message: `obtained a certificate for ${abridge(names, 50)}, valid until ${formatTime(notAfter)}`,
      details: provider ? [`issued by ${provider}, and stored in certs/${id}`] : [],
    };
  }

  /**
   * Most `info` events are chatter, such as a request that is tried again, and would keep a run from being idle. Those
   * about a target's file, a copy or conf/alerts are kept, so no step may send one in a run that has nothing to do.
   */
  #typeOf({ type, subject = "" }: Message & { type: string }): NewEntry["type"] | undefined {
    if (subject === ALERTS_FILE) return "alerted";
    if (subject.startsWith("/") && this.#about(subject).target) return "installed";
    return type === "notice" || subject.startsWith("desired/") ? "info" : undefined;
  }

  #about(subject = ""): About {
    const { snapshot } = this.#run;
    if (subject.startsWith("certs/")) {
      const [, id = ""] = subject.split("/");
      const origin = snapshot.ledgers.origins.get(id);
      const names = snapshot.certificates.get(id)?.names ?? [];
      return { target: origin?.target, links: names.map((name) => linkName(name, origin?.label ?? "")) };
    }
    this.#subjects ??= indexSubjects(snapshot);
    // An error in a file may give its line as well.
    return this.#subjects.get(subject) ?? this.#subjects.get(subject.replace(/(:\d+)+$/, "")) ?? { links: [] };
  }
}

/** Gives the ID of each target's last certificate. Orders only add origins, so each call reads just the new ones. */
function newestCertificates(origins: Ledgers["origins"]): (file: string) => string | undefined {
  const ids = new Map<string, string>();
  const unread = origins.entries();
  let read = 0;
  return (file) => {
    for (; read < origins.size; read++) {
      const { value } = unread.next();
      if (value) ids.set(value[1].target, value[0]);
    }
    return ids.get(file);
  };
}

/** The subjects that belong to a target: its file, its hostnames, its links and its copies. */
function indexSubjects(snapshot: Snapshot): Map<string, About> {
  const subjects = new Map<string, About>();
  for (const { file, names } of snapshot.invalid) subjects.set(file, { target: file, links: names });
  for (const { target, links: owned } of claimLinks(snapshot.targets)) {
    const { file, names, label, install } = target;
    const about = { target: file, links: names.map((name) => linkName(name, label)) };
    for (const subject of [file, ...install.map(({ path }) => resolve(path))]) subjects.set(subject, about);
    for (const link of owned) subjects.set(`live/${link}`, { target: file, links: [link] });
    for (const name of names)
      subjects.set(name, { links: [...(subjects.get(name)?.links ?? []), linkName(name, label)] });
  }
  return subjects;
}

/** For work that holds the lock and is not a run, such as a revocation. */
export async function recording<T>(
  store: Store,
  snapshot: Snapshot,
  runtime: Runtime,
  work: (runtime: Runtime) => Promise<T>,
): Promise<T> {
  const recorder = new Recorder({ ...runtime, store, snapshot });
  const report = (event: Event): void => {
    recorder.record(event);
    runtime.report(event);
  };
  try {
    return await work({ ...runtime, report });
  } finally {
    await recorder.close();
  }
}
