import { count } from "../../base/text.ts";
import { formatTime } from "../../base/time.ts";
import type { HistoryEntry } from "../../store/history.ts";
import type { Output, Span } from "../output.ts";
import { showMessage } from "./message.ts";

const LABELS: Partial<Record<HistoryEntry["type"], Span>> = {
  error: { text: "error: ", style: "red" },
  warning: { text: "warning: ", style: "yellow" },
};

/** An empty line parts one run from the next. */
export function showLog(out: Output, entries: HistoryEntry[], margin = ""): void {
  const indent = margin.length + 4;
  for (const [index, entry] of entries.entries()) {
    const { at, run, type, details = [], repeats } = entry;
    if (index > 0 && entries[index - 1]?.run !== run) out.line();
    const again = repeats ? [`the same in ${count(repeats.count, "later run")}, until ${formatTime(repeats.at)}`] : [];
    const lead: Span[] = [margin, { text: formatTime(at), style: "dim" }, "  ", LABELS[type] ?? ""];
    showMessage(out, lead, { ...entry, details: [...details, ...again] }, indent, indent);
  }
}
