import { isUtf8 } from "node:buffer";

/** Text as editors save it (with a byte-order mark, in UTF-16, with CRLF) made plain. */
export function decodeText(bytes: Uint8Array): string {
  return plain(new TextDecoder(encodingOf(bytes)).decode(bytes));
}

/** Gives `change` the plain text of a file, and saves what it returns as the file was saved. */
export function rewriteText(bytes: Uint8Array, change: (text: string) => string): Buffer {
  const encoding = encodingOf(bytes);
  // Latin-1 carries the bytes of any code page through unchanged.
  const opaque = encoding === "utf-8" && !isUtf8(bytes);
  const before = opaque
    ? Buffer.from(bytes).toString("latin1")
    : new TextDecoder(encoding, { ignoreBOM: true }).decode(bytes);
  const [mark = ""] = /^(?:\ufeff|\xef\xbb\xbf)/.exec(before) ?? [];
  const newline = before.includes("\r\n") ? "\r\n" : "\n";
  const after = mark + change(plain(before.slice(mark.length))).replaceAll("\n", newline);
  if (encoding === "utf-8") return Buffer.from(after, opaque ? "latin1" : "utf8");
  const units = Buffer.from(after, "utf16le");
  return encoding === "utf-16be" ? units.swap16() : units;
}

function encodingOf([first, second]: Uint8Array): "utf-8" | "utf-16le" | "utf-16be" {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return "utf-16be";
  return "utf-8";
}

/** Joining files leaves byte-order marks at the start of lines, and DOS ends a file with Ctrl-Z. */
function plain(text: string): string {
  const unmarked = text.replace(/\r\n?/g, "\n").replace(/^\ufeff+/gm, "");
  return unmarked.endsWith("\x1a") ? unmarked.slice(0, -1) : unmarked;
}

/** Escapes whatever could move the cursor, recolour a terminal, reorder text or forge a log line. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, (character) =>
    character === "\t" ? " " : `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** Blanks out each of `secrets`, the longest first, since one may hold another. */
export function redact(text: string, secrets: string[]): string {
  const longestFirst = secrets.toSorted((a, b) => b.length - a.length);
  return longestFirst.reduce((rest, secret) => rest.replaceAll(secret, "[redacted]"), text);
}

/** One word for a POSIX shell. */
export function shellWord(word: string): string {
  return /^[\w/.,:=+@-]+$/.test(word) ? word : `'${word.replaceAll("'", `'"'"'`)}'`;
}

/** "1 target", "2 targets" */
export function count(number: number, noun: string, plural = `${noun}s`): string {
  return `${number} ${number === 1 ? noun : plural}`;
}

/** "a, b, c and 4 more" */
export function abridge(items: string[], shown = 3): string {
  const rest = items.length - shown;
  return rest > 1 ? `${items.slice(0, shown).join(", ")} and ${rest} more` : items.join(", ");
}

/** The line that stands for the middle of a long text. */
export function leftOut(bytes: number): string {
  const kib = Math.round(bytes / 1024);
  const amount = kib >= 2048 ? `${Math.round(kib / 1024)} MiB` : kib >= 2 ? `${kib} KiB` : count(bytes, "byte");
  return `[… ${amount} left out …]`;
}

/** Web servers take no longer address. */
const LONGEST_URL = 8192;

/** Cuts text to about `length`. Someone may have to open a URL in it, so the first few past the cut are kept whole. */
export function cutAroundUrls(text: string, length: number): string {
  if (text.length <= length) return text;
  const late = [...text.matchAll(/https?:\/\/\S+/g)].filter(({ 0: url, index }) => index + url.length > length);
  const start = text.slice(0, Math.min(length, late[0]?.index ?? length));
  const urls = late.flatMap(([url]) => (url.length <= LONGEST_URL ? url : [])).slice(0, 3);
  return text === start + urls[0] ? text : [`${start.trimEnd()}…`, ...urls].join(" ");
}

/** The candidate that `word` is most likely a slip for, if any is within so many edits. */
export function nearest(
  word: string,
  candidates: Iterable<string>,
  edits = Math.max(2, word.length / 3),
): string | undefined {
  let best: string | undefined;
  let least = edits + 0.5;
  for (const candidate of candidates) {
    const distance = editDistance(word.toLowerCase().slice(0, 100), candidate);
    if (distance < least) [best, least] = [candidate, distance];
  }
  return best;
}

function editDistance(a: string, b: string): number {
  let above = Array.from({ length: b.length + 1 }, (_, column) => column);
  for (const [line, letter] of [...a].entries()) {
    const row = [line + 1];
    for (let at = 0; at < b.length; at++) {
      row.push(Math.min((row[at] ?? 0) + 1, (above[at + 1] ?? 0) + 1, (above[at] ?? 0) + Number(letter !== b[at])));
    }
    above = row;
  }
  return above[b.length] ?? 0;
}
