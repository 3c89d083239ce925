// How a self-test finds a name's servers and weighs their answers, as a CA would.
import { Resolver } from "node:dns/promises";
import { unique } from "../base/collections.ts";
import { AcmakeError, errno } from "../base/error.ts";
import { readText } from "../base/read.ts";
import { formatDuration, SECOND, withTimeout } from "../base/time.ts";
import { isIp } from "../pki/names.ts";
import type { Challenge, FinalVerdict } from "./solver.ts";

const TIMEOUT = 5 * SECOND;
const MOST_ADDRESSES = 8;

/** How many names are tested at a time. */
export const PARALLEL_TESTS = 128;

const NETWORK_FAULTS: Record<string, string> = {
  ECONNREFUSED: "the port is closed",
  ECONNRESET: "the connection was dropped",
  EHOSTUNREACH: "no route to the host",
  ENETUNREACH: "no route to the network",
  EADDRNOTAVAIL: "no route to the network",
};

export function describeFault(error: unknown): string {
  const code = errno(error) ?? "";
  return NETWORK_FAULTS[code] ?? (code.startsWith("ERR_SSL") ? code : error instanceof Error ? error.message : code);
}

/** Gives one step of a self-test its time limit. */
export function inTime<T>(signal: AbortSignal, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  return withTimeout(TIMEOUT, signal, () => new Error(`no answer within ${formatDuration(TIMEOUT)}`), work);
}

/**
 * A name's addresses: from /etc/hosts, else from DNS. getaddrinfo would do the same, but only two at a time, and it
 * cannot be cancelled.
 */
export async function addressesOf(name: string, signal: AbortSignal): Promise<string[]> {
  if (isIp(name)) return [name];
  const listed = fromHostsFile(name);
  if (listed.length > 0) return listed;
  signal.throwIfAborted();
  const resolver = new Resolver({ timeout: SECOND, tries: 2 });
  const cancel = (): void => resolver.cancel();
  signal.addEventListener("abort", cancel);
  const answers = await Promise.allSettled([resolver.resolve6(name), resolver.resolve4(name)]);
  signal.removeEventListener("abort", cancel);
  const addresses = answers.flatMap((answer) => (answer.status === "fulfilled" ? answer.value : []));
  const faults = answers.flatMap((answer) => (answer.status === "rejected" ? (errno(answer.reason) ?? []) : []));
  const fault = faults.find((code) => code !== "ENODATA" && code !== "ENOTFOUND");
  if (addresses.length === 0 && fault) throw new Error(`the DNS lookup failed (${fault})`);
  return addresses;
}

function fromHostsFile(name: string): string[] {
  const lines = (readText("/etc/hosts", undefined, Number.POSITIVE_INFINITY) ?? "").toLowerCase().split("\n");
  const entries = lines
    .filter((line) => line.includes(name))
    .map((line) => line.replace(/#.*/, "").trim().split(/\s+/));
  return unique(entries.flatMap(([address = "", ...names]) => (names.includes(name) ? address : [])));
}

/** Runs `test` against each of the name's addresses. Like Let's Encrypt, it heeds IPv4 only if IPv6 gives no answer. */
export async function testAddresses(
  { type, name, address: given }: Challenge,
  signal: AbortSignal,
  test: (address: string) => Promise<FinalVerdict>,
): Promise<FinalVerdict> {
  const unproven = (reason: string, hint: string): FinalVerdict => ({
    status: "unproven",
    error: new AcmakeError("challenge", `${type} self-test found no address: ${reason}`, { subject: name, hint }),
  });
  let addresses: string[];
  try {
    addresses = await inTime(signal, (limit) => addressesOf(given ?? name, limit));
  } catch (error) {
    signal.throwIfAborted();
    return unproven(describeFault(error), "check the name's DNS servers, and those in /etc/resolv.conf");
  }
  const family = (ipv6: boolean): Promise<FinalVerdict[]> =>
    Promise.all(
      addresses
        .filter((address) => address.includes(":") === ipv6)
        .slice(0, MOST_ADDRESSES)
        .map(test),
    );
  const [six, four] = await Promise.all([family(true), family(false)]);
  return weigh(six, four) ?? unproven("there is no A or AAAA record", "add a DNS record that leads to this host");
}

function weigh(six: FinalVerdict[], four: FinalVerdict[]): FinalVerdict | undefined {
  const first = (verdicts: FinalVerdict[], status: string): FinalVerdict | undefined =>
    verdicts.find((verdict) => verdict.status === status);
  const answer = (verdicts: FinalVerdict[]): FinalVerdict | undefined =>
    first(verdicts, "wrong") ?? first(verdicts, "passed");
  const verdict = answer(six) ?? answer(four) ?? four[0] ?? six[0];
  const astray = (error: AcmakeError): AcmakeError =>
    error.with({
      details: [...error.details, "over IPv4 the answer is right, but CAs try IPv6 first"],
      hint: "correct or remove the name's AAAA record, or have the server answer over IPv6 too",
    });
  const fourIsRight = answer(four)?.status === "passed";
  if (verdict?.status === "wrong" && fourIsRight) return { status: "wrong", error: astray(verdict.error) };
  if (verdict?.status !== "passed") return verdict;
  const odd = [...six, ...four].find((other) => other.status !== "passed");
  if (!odd) return verdict;
  return { status: "passed", caveat: six.includes(odd) && fourIsRight ? astray(odd.error) : odd.error };
}
