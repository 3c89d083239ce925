// How the import tells what it does not carry over, and what to do instead.
import { dirname } from "node:path";
import { remember, unique } from "../base/collections.ts";
import type { Message, Report } from "../base/events.ts";

/** The next steps that suit more than one client. */
export const HINTS = {
  again: "then delete the certificate's file in desired/, and import again",
  compare: "check the new targets for what it would have set",
  dates: "acmake takes the lifetime that the CA gives; for a shorter one, set request.profile",
  dns: "set request.challenge.dns before the next renewal; see docs/dns.md",
  eab: "an imported account is bound already; for a new one, set request.account.eab",
  families: "acmake uses both IPv4 and IPv6; run: acmake check",
  hook: "put what it does in a live-updated hook; see docs/hooks.md",
  key: "acmake makes RSA keys of 2048 to 4096 bits and ECDSA keys; choose with request.key",
  margin: "acmake renews when a third of the lifetime is left; to renew later, set satisfy.margin",
  nothing: "nothing to do: acmake has its own way, and the certificates are the same",
  pkcs: "have a live-updated hook convert the files with openssl; see docs/hooks.md",
  prePostHook:
    "no hook can free port 80, so leave the server running, with a web root or a proxy to acmake (docs/challenges.md); open a firewall in a challenge-http-start hook, and reload in a live-updated one (docs/hooks.md)",
  relative: "give the absolute path in request.challenge.webroot-paths",
  renewalInfo: "acmake always asks the CA when to renew; satisfy.margin sets the latest time",
  trust: "acmake always verifies the CA; if its root is private, set request.ca-bundle",
  unused: "no imported certificate uses it",
  want: "if it is needed, run: acmake want NAME",
  webroot: "set request.challenge.webroot-paths, or proxy to acmake; then run: acmake check",
};

export function reportOmitted(report: Report, subject: string, what: string, hint: string): void {
  report({ type: "warning", subject, message: `not carried over: ${what}`, hint });
}

/** Lines are given by number, since their text may hold a secret. */
export function reportUnread(report: Report, path: string, what: string, lines: number[]): void {
  if (lines.length === 0) return;
  const where = `${lines.length > 1 ? "lines" : "line"} ${lines.join(", ")}`;
  reportOmitted(report, path, `${what} (${where})`, HINTS.compare);
}

export function reportNoAccount(report: Report, subject: string, provider: string): void {
  const hint = "acmake uses another that it has there, or registers one; see whether it can with: acmake check";
  reportOmitted(report, subject, `the account at ${provider}, whose key was not found`, hint);
}

/** Up to this many files with the same message get one each. */
const MOST_REPEATS = 3;
/** The most files that one message names, so that its line can still be read. */
const MOST_SUBJECTS = 20;

/**
 * Holds the warnings and notices of `work` until it ends, and then gives what many files have in common as one message.
 * Most certificates of a host have the same plugin and hooks, and the few that differ would be lost among them.
 */
export async function withoutRepeats<T>(report: Report, work: (report: Report) => Promise<T>): Promise<T> {
  const held = new Map<string, { event: { type: "warning" | "notice" } & Message; subjects: string[] }>();
  try {
    return await work((event) => {
      if ((event.type !== "warning" && event.type !== "notice") || !event.subject) return report(event);
      const { type, subject, ...text } = event;
      remember(held, JSON.stringify([type, text]), () => ({ event: { type, ...text }, subjects: [] })).subjects.push(
        subject,
      );
    });
  } finally {
    for (const { event, subjects } of held.values()) {
      const files = unique(subjects);
      const step = files.length > MOST_REPEATS ? MOST_SUBJECTS : 1;
      for (let at = 0; at < files.length; at += step)
        report({ ...event, subject: listPaths(files.slice(at, at + step)) });
    }
  }
}

/** The directory that they share is given once. */
function listPaths([first = "", ...others]: string[]): string {
  let shared = dirname(first);
  while (shared !== dirname(shared) && !others.every((path) => path.startsWith(`${shared}/`))) shared = dirname(shared);
  return [first, ...others.map((path) => (path.startsWith(`${shared}/`) ? path.slice(shared.length + 1) : path))].join(
    ", ",
  );
}
