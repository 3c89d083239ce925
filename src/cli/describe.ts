// The wording that help, the manual page and completion share.
import type { Command } from "./command.ts";
import { type Flag, type Flags, spelling } from "./flags.ts";

export const TAGLINE = "make for TLS certificates";

export const ABOUT =
  "Files in desired/ say which names need certificates. Each run obtains what is missing or due, " +
  "switches live/NAME and notifies hooks. The default command is reconcile.";

export const EXAMPLES = [
  "acmake quickstart  # choose a CA, install hooks and a timer",
  "acmake want example.com www.example.com",
  "acmake status",
];

export function visibleFlags(flags: Flags): [string, Flag][] {
  return Object.entries(flags).filter(([, { hidden }]) => !hidden);
}

export function valueName(flag: Flag): string {
  return flag.type === "string" ? flag.value : { boolean: "", integer: "N", duration: "TIME" }[flag.type];
}

/** For each flag, how it is written ("-n, --simulate", "--jobs N") and what it does. */
export function describeFlags(flags: Flags): [string, string][] {
  return visibleFlags(flags).map(([name, flag]) => {
    const form = `${flag.short ? `-${flag.short}, ` : ""}${spelling(name, flag)} ${valueName(flag)}`.trim();
    const choices = flag.type === "string" && flag.choices ? `: ${flag.choices.join(", ")}` : "";
    const fallback = flag.type !== "boolean" && flag.default !== undefined ? ` (default: ${flag.default})` : "";
    return [form, flag.help + choices + fallback];
  });
}

export function synopsis(name: string, { flags, usage }: Command): string {
  return ["acmake", name, visibleFlags(flags).length > 0 && "[FLAG...]", usage].filter(Boolean).join(" ");
}

export function paragraphs({ summary, description = "" }: Command): string[] {
  return [`${summary}.`, ...description.split("\n\n")].filter(Boolean).map((text) => text.replace(/\s+/g, " "));
}
