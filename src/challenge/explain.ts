// The words for what went wrong with a name's challenges.
import { unique } from "../base/collections.ts";
import { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { isIp, withoutWildcard } from "../pki/names.ts";
import { isDnsType } from "../target/target.ts";
import type { Failure, SelfTest } from "./choice.ts";

const SHOWN = 10;

export const isFailure = (selfTest: SelfTest): selfTest is Failure => selfTest.status !== "passed";

/** An error on one line, for the details of another that is about `subject`. */
export function summarize(error: AcmakeError, subject?: string): string {
  return error.subject === undefined || error.subject === subject
    ? error.message
    : `${error.subject}: ${error.message}`;
}

export const notOurs = (address: string): string => `${address} is not an address of this machine`;

/** For a name that leads to another address than this machine's, which behind NAT or a load balancer is right. */
export function leadHere(name: string, address: string, port: number): string {
  const forward = `have ${address} pass port ${port} on to it`;
  if (isIp(name)) return `run acmake on the machine that has the address, or ${forward}`;
  return `point the name's ${address.includes(":") ? "AAAA" : "A"} record at this machine, or ${forward}`;
}

/** The failure that an administrator should hear of first. That no hook took an http-01 challenge is seldom it. */
export function foremost(failures: Failure[]): Failure | undefined {
  return failures.find(({ status, type }) => status !== "unavailable" || isDnsType(type)) ?? failures[0];
}

/** One error that leads with `main`, and says what happened with each of the other types. */
export function explain(name: string, main: Failure, failures: Failure[], notes: string[] = []): AcmakeError {
  const headline = ({ type, error }: Failure): string => {
    const text = summarize(error, withoutWildcard(name));
    return text.includes(type) ? text : `${type}: ${text}`;
  };
  const others = failures
    .filter((failure) => failure !== main)
    .flatMap((failure) => [`also tried ${headline(failure)}`, ...failure.error.details.map((line) => `  ${line}`)]);
  const { details, hint, records, cause } = main.error;
  return new AcmakeError("challenge", headline(main), {
    subject: name,
    details: [...details, ...others, ...notes],
    hint,
    records: failures.every(({ error }) => error.records) ? records : undefined,
    cause,
  });
}

/**
 * The first error in full, and a line for each of the next few: a hundred names mostly fail for one reason. Records
 * that someone has to create are all given.
 */
export function gather(first: AcmakeError, rest: AcmakeError[]): AcmakeError {
  const others = rest.filter(({ records }) => !records);
  const lines = others.slice(0, SHOWN).map((error) => summarize(error));
  if (others.length > SHOWN) lines.push(`and ${others.length - SHOWN} more`);
  const records = unique(rest.flatMap(({ records = [] }) => records)).filter((line) => !first.records?.includes(line));
  if (records.length > 0) lines.push("the other names need:", ...records);
  const all = others.length === 0 && first.records ? [...first.records, ...records] : undefined;
  return first.with({ details: [...first.details, ...lines], records: all });
}

/** Fifty names on the same servers, or with the same hooks, would give the same warning fifty times. */
export function withoutRepeats(report: Report): Report {
  const said = new Set<string>();
  return (event) => {
    const text = JSON.stringify(event);
    if (!said.has(text)) report(event);
    said.add(text);
  };
}

/** Throws the errors as one, if there are any. */
export function throwAll([first, ...rest]: AcmakeError[]): void {
  if (first) throw gather(first, rest);
}
