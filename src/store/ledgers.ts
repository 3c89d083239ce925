// What acmake remembers between runs: for each ledger, a JSON object in .acmake/NAME.json. SCHEMA.md describes them.
import { join } from "node:path";
import * as v from "valibot";
import { AcmakeError, asError, ERROR_CODES, errno } from "../base/error.ts";
import { MIB, readText } from "../base/read.ts";
import type { Published } from "../challenge/solver.ts";
import { CHALLENGE_TYPES } from "../target/target.ts";
import { alerts } from "./ledger-alerts.ts";
import { looks } from "./ledger-looks.ts";
import { routes } from "./ledger-routes.ts";

export const FORMAT_VERSION = 1;

/** Within what a Date can hold. */
const time = v.pipe(v.number(), v.minValue(-8e15), v.maxValue(8e15));
const duration = v.pipe(v.number(), v.minValue(0), v.maxValue(8e15));
const texts = v.array(v.string());

/** How a certificate came to be. It starts in the order's record, so that it survives a crash. */
const intent = {
  provider: v.string(),
  profile: v.optional(v.string()),
  /** The certificates that this one takes over from, even if they last longer. */
  replaces: texts,
  /** Early renewals: how many certificates in a row, before this one, the CA wanted replaced while they were young. */
  hasty: v.number(),
  challenge: v.optional(v.picklist(CHALLENGE_TYPES)),
};

const error = v.object({ code: v.picklist(ERROR_CODES), message: v.string(), hint: v.optional(v.string()) });

const published = v.object({
  route: v.object({ file: v.string(), challenge: v.object({ webrootPaths: texts, dns: v.object({}) }) }),
  challenges: v.array(v.object({ type: v.picklist(CHALLENGE_TYPES), name: v.string(), token: v.string() })),
});

const order = v.object({
  ...intent,
  url: v.string(),
  account: v.string(),
  names: texts,
  placedAt: time,
  edit: v.string(),
  /** Set just before the order is finalized. */
  keyId: v.optional(v.string()),
  /** The key was made for this order, and goes with it if the order dies. */
  newKey: v.optional(v.boolean()),
});

const LEDGERS = {
  alerts,
  looks,
  routes,
  /** By account ID. `successor` is the ID of the key that an unfinished rollover was changing to. */
  accounts: v.object({ url: v.string(), successor: v.optional(v.string()) }),
  /** By certificate ID: what the CA says about renewing it. */
  advice: v.object({
    checkedAt: time,
    nextCheck: time,
    /** The last request for it had no usable answer. */
    failed: v.optional(v.boolean()),
    window: v.optional(v.object({ start: time, end: time, renewAt: time, explanation: v.optional(v.string()) })),
    /** Without ARI, or once its window is past: the certificate's CRL, when that was last fetched, and whether it is listed. */
    crl: v.optional(v.string()),
    crlCheckedAt: v.optional(time),
    revoked: v.optional(v.boolean()),
    reason: v.optional(v.string()),
  }),
  /** By key ID: keys that a CA has forbidden, or has listed as compromised. */
  blocked: v.object({ at: time, cause: v.picklist(["forbidden", "compromised"]) }),
  /** Answers that are published and not yet removed. */
  challenges: v.custom<Published>((entry) => v.is(published, entry)),
  /** By subject: what failed in the last run and left no other trace. Unless `alone`, it says why something is undone. */
  errors: v.object({ ...error.entries, alone: v.boolean() }),
  /** By target file. */
  failures: v.object({
    /** Failures in a row. With 0, the entry only holds `retryAfter`. */
    count: v.number(),
    at: time,
    /** The hash of the target's settings when it failed. */
    edit: v.string(),
    error,
    /** By provider. */
    retryAfter: v.record(v.string(), time),
    /** The types of challenge that a CA has failed in those runs, the latest last. */
    failedTypes: v.optional(v.array(v.picklist(CHALLENGE_TYPES))),
  }),
  /** By key ID: keys that no certificate uses yet, but that were put there on purpose. */
  imports: v.object({ importedAt: time }),
  /** By provider, `binds` and `subject`: until when a CA takes no new orders, and which. */
  limits: v.object({
    provider: v.string(),
    binds: v.picklist(["ca", "account", "domain", "names", "name", "first-certificates"]),
    /** The domain, the name, or the names in order with commas between. */
    subject: v.optional(v.string()),
    at: time,
    until: time,
    error,
    /** The CA has paused the account for these names. That holds no order back, as only an order shows its end. */
    paused: v.optional(v.boolean()),
  }),
  /** By link name: a change, the paths of the hooks that were there for it, and the names of those that took it. */
  notifications: v.object({ since: time, hooks: v.optional(texts, []), taken: texts }),
  /** By target file: its newest order, and any `earlier` ones that are still open, such as at another CA. */
  orders: v.object({ ...order.entries, earlier: v.optional(v.array(order)) }),
  /** By certificate ID. */
  origins: v.object({
    ...intent,
    target: v.string(),
    label: v.optional(v.string()),
    edit: v.optional(v.string()),
    obtainedAt: time,
  }),
  /** Has the one entry "last". An older release drops the optional fields, and they are learned again. */
  runs: v.object({
    at: time,
    ok: v.boolean(),
    /** A CA's clock less ours, as last seen. */
    clockOffset: v.number(),
    /** base/gaps.ts explains these two. */
    countedAt: v.optional(time),
    gaps: v.optional(v.array(v.object({ at: time, length: duration }))),
    /** The timer or cron job that runs most often, and whether it is the only one. */
    job: v.optional(v.object({ file: v.string(), interval: duration, delay: duration, alone: v.boolean() })),
    /** When jobs were last looked for, and a hash of the state that their files were in. */
    look: v.optional(v.object({ at: time, stamp: v.string() })),
    /** When the daemon last began a run. */
    daemonAt: v.optional(time),
  }),
};

export type Ledger = keyof typeof LEDGERS;
export type Entry<L extends Ledger> = Readonly<v.InferOutput<(typeof LEDGERS)[L]>>;
export type OrderRecord = Readonly<v.InferOutput<typeof order>>;

/** For reading. An entry never changes: `Store.change` puts another in its place. */
export type Ledgers = { readonly [L in Ledger]: ReadonlyMap<string, Entry<L>> };
export type WritableLedgers = { [L in Ledger]: Map<string, Entry<L>> };

interface StoredLedgers {
  ledgers: WritableLedgers;
  /** The ledgers that could not be read, and so start empty. */
  damaged: Map<Ledger, AcmakeError>;
}

/** They repeat settings from files that may be private. Only the holder of the lock needs them. */
export const PRIVATE_LEDGERS: Ledger[] = ["challenges"];

export const ledgerPath = (ledger: Ledger): string => `.acmake/${ledger}.json`;

export function readLedgers(root: string): StoredLedgers {
  const damaged = new Map<Ledger, AcmakeError>();
  function read<L extends Ledger>(ledger: L): Map<string, Entry<L>> {
    const path = ledgerPath(ledger);
    try {
      const stored: unknown = JSON.parse(readText(join(root, path), path, 256 * MIB) ?? "{}");
      const entries = v.parse(v.record(v.string(), LEDGERS[ledger]), Array.isArray(stored) ? null : stored);
      return new Map(Object.entries(entries));
    } catch (error) {
      if (PRIVATE_LEDGERS.includes(ledger) && errno(asError(error).cause) === "EACCES") return new Map();
      const cause = error instanceof AcmakeError ? error.message : "not what acmake wrote there";
      const hint = "no certificate, key or account is lost with it; the next run writes it anew";
      damaged.set(ledger, new AcmakeError("damaged", `damaged, and ignored: ${cause}`, { subject: path, hint }));
      return new Map();
    }
  }
  const ledgers: WritableLedgers = {
    accounts: read("accounts"),
    advice: read("advice"),
    alerts: read("alerts"),
    blocked: read("blocked"),
    challenges: read("challenges"),
    errors: read("errors"),
    failures: read("failures"),
    imports: read("imports"),
    limits: read("limits"),
    looks: read("looks"),
    notifications: read("notifications"),
    orders: read("orders"),
    origins: read("origins"),
    routes: read("routes"),
    runs: read("runs"),
  };
  return { ledgers, damaged };
}

/** Each key gets its new entry, or with `undefined` loses it. Says whether that changed anything. */
export function applyChanges<E>(entries: Map<string, E>, changes: Iterable<readonly [string, E | undefined]>): boolean {
  let changed = false;
  for (const [key, entry] of changes) {
    changed ||= entry !== undefined || entries.has(key);
    if (entry) entries.set(key, entry);
    else entries.delete(key);
  }
  return changed;
}

/** An entry to a line, so that the file reads and greps well. */
export function encodeLedger(entries: ReadonlyMap<string, unknown>): string {
  const lines = [...entries].map(([key, entry]) => `\n  ${JSON.stringify(key)}: ${JSON.stringify(entry)}`);
  return `{${lines.join(",")}\n}\n`;
}

export const VERSION_FILE = ".acmake/version";

/** Refuses a format from the future. */
export function readFormat(root: string): "current" | "absent" | "damaged" {
  let text: string | undefined;
  try {
    text = readText(join(root, VERSION_FILE), VERSION_FILE)?.trim();
  } catch (error) {
    if (asError(error).code === "system") throw error;
    return "damaged";
  }
  if (text === undefined) return "absent";
  if (Number(text) > FORMAT_VERSION) {
    throw new AcmakeError("bad-input", `the state directory has format ${Number(text)}, from a newer acmake`, {
      subject: join(root, VERSION_FILE),
      hint: `upgrade acmake: this one knows format ${FORMAT_VERSION}`,
    });
  }
  return Number(text) === FORMAT_VERSION ? "current" : "damaged";
}
