import { errno } from "../base/error.ts";
import { printable } from "../base/text.ts";
import { wrapAbout } from "./layout.ts";

const STYLES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, cyan: 36 };

export type Style = keyof typeof STYLES;

/** Text, with the style it has where there is colour. */
export type Span = string | { text: string; style: Style | undefined };

/** A stream on which text stays text: control characters in it are escaped. */
export interface Output {
  line(...spans: Span[]): void;
  /** One line, `lead` and "SUBJECT: TEXT". A terminal gets it wrapped, and indented by `indent` or as far as `lead`. */
  paragraph(lead: Span[], text: string, options?: { subject?: string | undefined; indent?: number }): void;
  /** Several lines. */
  text(text: string): void;
  /** One line of tab-separated fields. */
  fields(...fields: string[]): void;
  /** Rows in aligned columns. */
  table(rows: Span[][]): void;
  json(document: unknown): void;
  /** The width of the terminal; undefined for a pipe or a file. */
  columns(): number | undefined;
}

export interface Screen {
  stdout: Output;
  stderr: Output;
  /** Replaces the lines that stay below all other output on a terminal. */
  showLive(lines: Span[][]): void;
  /** Gives the terminal to `work`: the live lines are erased, and messages wait until it ends. */
  pauseFor<T>(work: () => Promise<T>): Promise<T>;
}

type StreamName = "stdout" | "stderr";

export const textOf = (span: Span): string => (typeof span === "string" ? span : span.text);

export function createScreen(onWriteError: (error: Error) => void): Screen {
  let live: string[] = [];
  let held: string[] | undefined;

  process.stdout.on("error", (error) => {
    // A closed pipe, as after `| head`, is no reason to abandon orders.
    if (errno(error) !== "EPIPE") onWriteError(error);
  });
  // There is nowhere to report this one, but without a listener it would end the process.
  process.stderr.on("error", () => {});

  const redraw = (next: string[], above = ""): void => {
    // Row by row: tmux copies the screen to its history when it is erased from the top down.
    const erase = live.length > 0 ? `\r\x1b[K${"\x1b[A\x1b[K".repeat(live.length)}` : "";
    // Wrapping is off for these lines, so that each takes the one row that is erased later.
    const text = erase + above + next.map((line) => `\x1b[?7l${line}\x1b[?7h\n`).join("");
    live = next;
    if (text) process.stderr.write(text);
  };

  const write = (name: StreamName, lines: string[]): void => {
    const text = lines.map((line) => `${line}\n`).join("");
    if (name === "stdout") {
      redraw([]);
      process.stdout.write(text);
    } else if (held) held.push(text);
    else redraw(live, text);
  };

  const output = (name: StreamName): Output => ({
    line: (...spans) => write(name, [render(spans, name)]),
    paragraph(lead, text, { subject, indent } = {}) {
      const columns = columnsOf(name);
      if (!columns) return write(name, [render([...lead, subject ? `${subject}: ` : "", text], name)]);
      const start = lead.map(textOf).join("").length;
      const margin = " ".repeat(indent ?? start);
      const room = Math.max(columns - margin.length, 20);
      const [first = "", ...rest] = wrapAbout(subject && printable(subject), printable(text), room, columns - start);
      write(name, [render([...lead, first], name), ...rest.map((line) => margin + line)]);
    },
    text: (text) => write(name, text.replace(/\n$/, "").split("\n").map(printable)),
    fields: (...fields) => write(name, [fields.map(printable).join("\t")]),
    table: (rows) =>
      write(
        name,
        align(rows).map((row) => render(row, name)),
      ),
    // The escapes that printable writes are JSON's own.
    json: (document) => write(name, JSON.stringify(document, undefined, 2).split("\n").map(printable)),
    columns: () => columnsOf(name),
  });

  return {
    stdout: output("stdout"),
    stderr: output("stderr"),
    showLive(lines) {
      if (!held) redraw(lines.map((spans) => render(spans, "stderr")));
    },
    async pauseFor(work) {
      redraw([]);
      held = [];
      try {
        return await work();
      } finally {
        redraw([], held.join(""));
        held = undefined;
      }
    },
  };
}

function isTerminal(name: StreamName): boolean {
  return process[name].isTTY === true && process.env.TERM !== "dumb";
}

function columnsOf(name: StreamName): number | undefined {
  return isTerminal(name) ? process[name].columns || 80 : undefined;
}

function render(spans: Span[], name: StreamName): string {
  const paint = (span: Span): string => {
    const text = printable(textOf(span));
    if (typeof span === "string" || !span.style || !isTerminal(name) || process.env.NO_COLOR) return text;
    return `\x1b[${STYLES[span.style]}m${text}\x1b[0m`;
  };
  return spans.map(paint).join("");
}

function align(rows: Span[][]): Span[][] {
  const width = (cell: Span): number => printable(textOf(cell)).length;
  const widths: number[] = [];
  for (const row of rows) {
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, width(cell));
  }
  return rows.map((row) => {
    const last = row.findLastIndex((cell) => textOf(cell) !== "");
    const pad = (cell: Span, column: number): string => " ".repeat((widths[column] ?? 0) - width(cell) + 2);
    return row.slice(0, last + 1).flatMap((cell, column) => (column < last ? [cell, pad(cell, column)] : [cell]));
  });
}
