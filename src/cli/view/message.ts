import type { Message } from "../../base/events.ts";
import type { Output, Span } from "../output.ts";

/** A message after `lead`, with its details and hint below it at `margin`. Wrapped lines start at `indent`. */
export function showMessage(out: Output, lead: Span[], about: Message, margin: number, indent = margin + 2): void {
  const { subject, message, details = [], hint } = about;
  const space = " ".repeat(margin);
  out.paragraph(lead, message, { subject, indent });
  for (const line of details.flatMap((detail) => detail.split("\n"))) {
    // In a zone file, an indented line continues the one above.
    if (/^ *\S+\. (?:\d+ )?IN TXT "/.test(line)) out.line(line.trimStart());
    // Only sentences are wrapped. Any other line may be a hook's output, or a DNS record to copy.
    else if (/^[a-z]+ [a-z/]/i.test(line)) out.paragraph([space], line, { indent: margin + 2 });
    else out.line(space, line);
  }
  if (hint) out.paragraph([space], `hint: ${hint}`, { indent: margin + 2 });
}
