// yargs writes no manual pages, so this one is made here, from the same definitions and wording as the help.
import { VERSION } from "../base/version.ts";
import type { Command } from "./command.ts";
import { type Flags, LOG_FLAGS, MAIN_FLAGS } from "./flags.ts";
import { ABOUT, describeFlags, EXAMPLES, paragraphs, synopsis, TAGLINE } from "./help.ts";

const EXIT_STATUS: [string, string][] = [
  ["0", "All that was asked holds."],
  ["1", "Something failed, a failed target is waiting to be tried again, or the run was interrupted."],
  ["2", "Wrong usage."],
];

const ENVIRONMENT: [string, string][] = [
  ["ACME_STATE_DIR", "The state directory, unless --state is given."],
  ["ACME_HOOKS_DIR", "The hook directory, unless --hooks is given."],
  ["SSL_CERT_FILE, SSL_CERT_DIR, NODE_EXTRA_CA_CERTS", "Roots to trust when connecting to a CA or a DNS API."],
  ["HTTPS_PROXY, NO_PROXY", "A proxy for CAs and DNS APIs. Self-tests never use it."],
  ["NO_COLOR", "Turns colour off."],
];

const FILES: [string, string][] = [
  ["desired/", "A target file for each certificate that is wanted."],
  ["conf/target", "Defaults for all targets."],
  ["conf/responses", "Answers to questions, for unattended runs."],
  ["live/NAME/", "The current privkey, cert, chain and fullchain for a name. Point servers here."],
];

/** acmake(1), in the man macros. */
export function manualPage(commands: Command[]): string {
  const subsections = commands.flatMap((command) => [
    `.SS "${literal(synopsis(command))}"`,
    ...paragraphs(command).flatMap((text) => [".PP", prose(text)]),
    ...flagList(command.flags),
    ...examples(command.examples),
  ]);
  const sections: Record<string, string[]> = {
    NAME: [`acmake \\- ${TAGLINE}`],
    SYNOPSIS: ["\\fBacmake\\fR [\\fIFLAG\\fR...] [\\fICOMMAND\\fR] [\\fIARGUMENT\\fR...]"],
    DESCRIPTION: [prose(`acmake is an ACME client that uses acmetool's state directory, flags and hooks. ${ABOUT}`)],
    COMMANDS: subsections,
    OPTIONS: ["These may stand before or after any command.", ...flagList(MAIN_FLAGS)],
    LOGGING: flagList(LOG_FLAGS),
    "EXIT STATUS": definitions(EXIT_STATUS),
    ENVIRONMENT: definitions(ENVIRONMENT),
    FILES: ["These are in the state directory.", ...definitions(FILES)],
    EXAMPLES: examples(EXAMPLES),
    "SEE ALSO": ["SCHEMA.md and the docs directory, in /usr/share/doc/acmake or in acmake's npm package."],
  };
  const body = Object.entries(sections).flatMap(([title, lines]) => [`.SH "${title}"`, ...lines]);
  return [`.TH ACMAKE 1 "" "acmake ${VERSION}" "User Commands"`, ".nh", ".ad l", ...body].join("\n");
}

function literal(text: string): string {
  const escapes: Record<string, string> = { "\\": "\\e", "-": "\\-", "'": "\\(aq", '"': "\\(dq", "`": "\\(ga" };
  return text.replace(/[\\\-'"`]|[^ -~]/gu, (character) => {
    return escapes[character] ?? `\\[u${character.codePointAt(0)?.toString(16).toUpperCase().padStart(4, "0")}]`;
  });
}

/** A line that starts with a dot would be a roff request. */
function prose(text: string): string {
  return literal(text).replace(/^\./, "\\&.");
}

function definitions(entries: [string, string][]): string[] {
  return entries.flatMap(([term, meaning]) => [".TP", `\\fB${literal(term)}\\fR`, prose(meaning)]);
}

function flagList(flags: Flags): string[] {
  return definitions(
    describeFlags(flags).map(({ short, long, meaning }) => [`${short ? `-${short}, ` : ""}--${long}`, meaning]),
  );
}

function examples(lines: string[]): string[] {
  return lines.length > 0 ? [".PP", ".RS 2", ".nf", ...lines.map(prose), ".fi", ".RE"] : [];
}
