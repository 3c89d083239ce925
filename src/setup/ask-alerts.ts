// Offers alerts by mail.
import { lstatSync } from "node:fs";
import { join } from "node:path";
import * as v from "valibot";
import { stringify } from "yaml";
import { findProgram } from "../base/child.ts";
import { addresses } from "../store/alerts-parser.ts";
import { ALERTS_FILE } from "../store/alerts-reader.ts";
import type { Store } from "../store/store.ts";
import type { Interview } from "./interview.ts";

const hasAlerts = (stateDir: string): boolean =>
  lstatSync(join(stateDir, ALERTS_FILE), { throwIfNoEntry: false }) !== undefined;

export function mayOfferMail({ stateDir }: Interview): boolean {
  return !hasAlerts(stateDir) && findProgram("sendmail") !== undefined;
}

/** Gives the addresses to write, if any. `contact` is the one that the CA has. */
export async function askAlerts(interview: Interview, contact: string | undefined): Promise<string[] | undefined> {
  const { stateDir, responses, expert, mayInstall } = interview;
  if (hasAlerts(stateDir)) return undefined;
  const faultOf = (answer: string): string | undefined =>
    v.safeParse(addresses, answer).issues?.[0].message.replace("\n", "; ");
  const question = { id: "acmake-quickstart-alert-address", message: "To which address?" };

  // In a response file, an address says yes and an empty one says no.
  let answer = await responses.text({ ...question, validate: (text) => (text ? faultOf(text) : undefined) });
  if (answer === undefined && mayOfferMail(interview)) {
    const initial = contact && !faultOf(contact) ? contact : "root";
    const message = `Send mail to ${initial} when a certificate needs attention?`;
    if (await mayInstall({ id: "acmake-quickstart-send-alerts", message, initial: true })) {
      answer = (await expert.text({ ...question, initial, validate: faultOf })) ?? initial;
    }
  }
  return answer ? v.parse(addresses, answer) : undefined;
}

/** Returns a line for the summary. */
export async function writeAlerts(store: Store, to: string[]): Promise<string> {
  // Someone may have written one while the questions were asked.
  if (store.exists(ALERTS_FILE)) return `Kept ${store.path(ALERTS_FILE)}`;
  await store.write(ALERTS_FILE, stringify({ mail: to.length === 1 ? to[0] : to }));
  return `Wrote ${store.path(ALERTS_FILE)}: alerts go to ${to.join(", ")}`;
}
