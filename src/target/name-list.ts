import { unique } from "../base/collections.ts";
import { AcmakeError, asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { parseName } from "../pki/names.ts";
import { MAX_WORDS, splitWords } from "./values.ts";

interface NameLine {
  /** FILE:LINE */
  origin: string;
  names: [string, ...string[]];
  /** What follows ">". */
  alias: string | undefined;
}

/** The names of one certificate, from words that may each hold several. */
export function parseNames(words: string[]): [string, ...string[]] {
  const [first, ...rest] = unique(words.flatMap(splitWords).map(parseName));
  if (!first) throw new AcmakeError("bad-input", "no name is given", { hint: "give a hostname, such as example.com" });
  if (rest.length < MAX_WORDS) return [first, ...rest];
  throw new AcmakeError("limit", "more than the limit of 1,000 names", { hint: "spread them over several targets" });
}

/** Reads a certificate's names from each line, as in dehydrated's domains.txt. A bad line is reported and left out. */
export function parseNameLines(file: string, text: string, report: Report): NameLine[] {
  return text.split("\n").flatMap((line, index) => {
    const origin = `${file}:${index + 1}`;
    // Spreadsheets put quotes around cells.
    const content = line.replace(/["']/g, " ").replace(/(^|\s)#.*/, "");
    if (splitWords(content).length === 0) return [];
    const aliases = /> *([^\s>]+)/;
    try {
      return { origin, names: parseNames([content.replace(aliases, " ")]), alias: aliases.exec(content)?.[1] };
    } catch (error) {
      report({ type: "error", error: asError(error, origin) });
      return [];
    }
  });
}
