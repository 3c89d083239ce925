// Reading conf/alerts. The snapshot and the cache get only an outline of it: the URLs are read when they are used.

import { lstatSync, statSync } from "node:fs";
import { join } from "node:path";
import { hiddenHint } from "../base/confinement.ts";
import { AcmakeError, asError, errno } from "../base/error.ts";
import type { Message } from "../base/events.ts";
import { readText, unlessUnreadable } from "../base/read.ts";
import { readIfIntact } from "../target/files.ts";
import type { AlertSettings, Endpoint, ParsedAlerts } from "./alerts-parser.ts";
import { type StatCache, stampOf } from "./cache.ts";

export const ALERTS_FILE = "conf/alerts";

const WAYS = ["mail", "webhook", "heartbeat"] as const;
export type Way = (typeof WAYS)[number];

type Fault = Pick<AcmakeError, "code" | "message" | "hint"> & {
  subject: string;
  /** This user may not read the file, which says nothing about another. */
  denied: boolean;
};

export interface AlertsOutline {
  /** The ways that the file has. If it does not read at all, it may have any. */
  named: Way[];
  /** Those of them that are rightly set. */
  usable: Way[];
  faults: Fault[];
  holdsUrl: boolean;
  urlFiles: { way: Way; path: string }[];
}

/** Undefined without conf/alerts. */
export async function outlineAlerts(root: string, cache: StatCache<AlertsOutline>): Promise<AlertsOutline | undefined> {
  const path = join(root, ALERTS_FILE);
  if (!unlessUnreadable(() => lstatSync(path, { throwIfNoEntry: false }))) return undefined;
  const stamp = stampOf([path]);
  const known = cache.get(ALERTS_FILE, stamp);
  const outline = known ?? (await readOutline(root));
  if (!known && outline.faults.length === 0) cache.set(ALERTS_FILE, stamp, outline);

  let { usable, faults } = outline;
  for (const { way, path } of outline.urlFiles) {
    try {
      readUrl(way, { "url-file": path });
    } catch (error) {
      usable = usable.filter((each) => each !== way);
      faults = [...faults, faultOf(error)];
    }
  }
  return { ...outline, usable, faults };
}

async function readOutline(root: string): Promise<AlertsOutline> {
  let text = "";
  let found: Omit<AlertsOutline, "holdsUrl">;
  try {
    text = readIfIntact(root, ALERTS_FILE) ?? "";
    const { settings, written, errors } = await parse(text);
    found = {
      named: WAYS.filter((way) => written.includes(way)),
      usable: WAYS.filter((way) => settings[way]),
      faults: errors.map(faultOf),
      urlFiles: (["webhook", "heartbeat"] as const).flatMap((way) => {
        const path = settings[way]?.["url-file"];
        return path ? { way, path } : [];
      }),
    };
  } catch (error) {
    found = { named: [...WAYS], usable: [], faults: [faultOf(error)], urlFiles: [] };
  }
  // A URL in a comment or on a broken line is as secret as any.
  return { ...found, holdsUrl: text.includes("://") };
}

async function parse(text: string): Promise<ParsedAlerts> {
  return (await import("./alerts-parser.ts")).parseAlerts(ALERTS_FILE, text);
}

function faultOf(thrown: unknown): Fault {
  const { code, subject = ALERTS_FILE, message, hint, cause } = asError(thrown);
  return { code, subject, message, hint, denied: errno(cause) === "EACCES" };
}

export async function readAlertSettings(root: string): Promise<AlertSettings> {
  return (await parse(readIfIntact(root, ALERTS_FILE) ?? "")).settings;
}

export function readUrl(way: Way, { url, "url-file": path = "" }: Endpoint): URL {
  const text = url ?? readText(path)?.trim();
  const parsed = text && /^https?:\/\/\S+$/i.test(text) && URL.parse(text);
  if (parsed) return parsed;
  const cause =
    text === undefined
      ? "no such file"
      : text
        ? "the file holds no http or https URL, or more than that"
        : "the file is empty";
  const hint = `put the URL there on a line by itself, or correct ${way}.url-file in ${ALERTS_FILE}`;
  throw new AcmakeError("bad-input", cause, { subject: path, hint: hiddenHint(path, "read") ?? hint });
}

/** The files that hold a URL, by absolute path. */
export function secretFiles(root: string, outline: AlertsOutline | undefined): string[] {
  if (!outline) return [];
  return [...(outline.holdsUrl ? [join(root, ALERTS_FILE)] : []), ...outline.urlFiles.map(({ path }) => path)];
}

/** For those that a run cannot close itself, such as files outside the state directory. */
export function warnIfExposed(path: string): Message[] {
  const isExposed = unlessUnreadable(() => statSync(path).mode & 0o004);
  return isExposed ? [{ subject: path, message: "other users can read the URL in it", hint: "chmod o-rwx it" }] : [];
}
