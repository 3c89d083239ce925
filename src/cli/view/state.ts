import type { State } from "../../plan/plan.ts";
import { type Output, type Span, type Style, textOf, wrap } from "../output.ts";

export const STATE_STYLES: Record<State, Style> = {
  ok: "green",
  "needs-renewing": "yellow",
  waiting: "yellow",
  missing: "red",
  expired: "red",
  invalid: "red",
  shadowed: "dim",
};

/** Writes `text` after `lead`. On a terminal it is wrapped, and its further lines are indented. */
export function hanging(out: Output, lead: Span, text: string, extraIndent = 0): void {
  const indent = textOf(lead).length + extraIndent;
  const columns = out.columns();
  const [first = "", ...rest] = columns ? wrap(text, Math.max(columns - indent, 20)) : [text];
  out.line(lead, first);
  for (const line of rest) out.line(" ".repeat(indent), line);
}
