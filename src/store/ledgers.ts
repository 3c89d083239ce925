// What acmake remembers between runs: for each ledger, a JSON object in .acmake/NAME.json.
import { join } from "node:path";
import * as v from "valibot";
import { AcmakeError, asError, errno } from "../base/error.ts";
import { MIB, readText } from "../base/read.ts";
import { LEDGERS } from "./ledger-schemas.ts";

export const FORMAT_VERSION = 1;

export type Ledger = keyof typeof LEDGERS;
export type Entry<L extends Ledger> = Readonly<v.InferOutput<(typeof LEDGERS)[L]>>;

/** For reading. An entry never changes: `Store.change` puts another in its place. */
export type Ledgers = { readonly [L in Ledger]: ReadonlyMap<string, Entry<L>> };
export type WritableLedgers = { [L in Ledger]: Map<string, Entry<L>> };

interface StoredLedgers {
  ledgers: WritableLedgers;
  /** The ledgers that could not be read, and so start empty. */
  damaged: Map<Ledger, AcmakeError>;
}

/** It repeats settings from target files that may be private. Only the holder of the lock needs it. */
export const PRIVATE_LEDGER: Ledger = "challenges";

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
      if (ledger === PRIVATE_LEDGER && errno(asError(error).cause) === "EACCES") return new Map();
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
    copies: read("copies"),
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
