// What `log` tells.
import { basename } from "node:path";
import { AcmakeError, asError, errno } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { nearest } from "../base/text.ts";
import { toName } from "../pki/names.ts";
import { HISTORY_FILE, type HistoryEntry, readHistory } from "../store/history.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { linkName } from "../target/target.ts";
import { timeJson } from "./json.ts";
import type { LogJson } from "./log-schema.ts";

/** Oldest first. Throws for a user who may not read them. */
export function gatherHistory(stateDir: string, report: Report): HistoryEntry[] {
  const entries = historyIfReadable(stateDir, report);
  if (entries) return entries;
  throw new AcmakeError("system", "this user may not read the log, as what hooks print may hold secrets", {
    subject: HISTORY_FILE,
    hint: "run as root, or as the owner of the state directory; acmake status works for anyone",
  });
}

export function historyIfReadable(stateDir: string, report: Report): HistoryEntry[] | undefined {
  try {
    const { entries, damage } = readHistory(stateDir);
    if (damage) report({ type: "warning", ...damage });
    return entries;
  } catch (error) {
    if (errno(asError(error).cause) === "EACCES") return undefined;
    throw error;
  }
}

/** The entries about a target's file, a hostname or a link in live/, whether or not any target still has it. */
export function entriesAbout(word: string, entries: HistoryEntry[], snapshot: Snapshot): HistoryEntry[] {
  const file = `desired/${basename(word)}`;
  const name = toName(word) ?? word.replace(/^live\//, "");
  const hasName = (link: string): boolean => link === name || link.replace(/:[^:]*$/, "") === name;

  // Which links each target has, or had.
  const known = [
    ...snapshot.targets.map(({ file, names, label }) => ({
      target: file,
      links: names.map((each) => linkName(each, label)),
    })),
    ...snapshot.invalid.map(({ file, names }) => ({ target: file, links: names })),
    ...entries.map(({ target, links }) => ({ target, links: links ?? [] })),
  ];
  const matching = known.filter(({ target, links }) => target === file || links.some(hasName));
  if (matching.length === 0) {
    const words = new Set(known.flatMap(({ target, links }) => (target ? [basename(target), ...links] : links)));
    const guess = nearest(basename(word), words);
    throw new AcmakeError("bad-input", "no target has this file name or hostname, and the log knows of none that had", {
      subject: word,
      hint: guess ? `did you mean ${guess}?` : "see the targets with: acmake status",
    });
  }
  const files = new Set(matching.map(({ target }) => target));
  const linksOfFile = new Set(matching.flatMap(({ target, links }) => (target === file ? links : [])));

  return entries.filter(({ target, links }) => {
    if (target === file || links?.some(hasName)) return true;
    // A file that does not read has no names to go by.
    if (target) return !links?.length && files.has(target);
    return links?.some((link) => linksOfFile.has(link)) ?? true;
  });
}

export function logJson(entries: HistoryEntry[]): LogJson {
  return {
    entries: entries.map(({ at, run, type, code, target, links, subject, message, details, hint, repeats }) => ({
      at: timeJson(at),
      run: timeJson(run),
      type,
      code: code ?? null,
      target: target ?? null,
      links,
      subject: subject ?? null,
      message,
      details: details ?? [],
      hint: hint ?? null,
      count: 1 + (repeats?.count ?? 0),
      lastAt: timeJson(repeats?.at ?? at),
    })),
  };
}
