// How a self-test finds a name's servers and weighs their answers, as a CA would.
import { setMaxListeners } from "node:events";
import { remember } from "../base/collections.ts";
import { unlessAborted } from "../base/concurrency.ts";
import { AcmakeError, asError, errno } from "../base/error.ts";
import { ANY_IPV4, ANY_IPV6, isLoopback, ownAddresses } from "../base/sockets.ts";
import { abridge } from "../base/text.ts";
import { formatDuration, SECOND, withTimeout } from "../base/time.ts";
import { isIp } from "../pki/names.ts";
import { createDnsClient, recordsOf } from "./dns/query.ts";
import { fromHostsFile } from "./dns/system.ts";
import type { Challenge, FinalVerdict } from "./solver.ts";

const TIMEOUT = 5 * SECOND;
/** A host whose names are in /etc/hosts may have no DNS at all, and must not wait long for it. */
const SECOND_OPINION_TIMEOUT = 3 * SECOND;
const MOST_ADDRESSES = 8;

/** Debian's installer lists the machine's name at this address. Any other line in /etc/hosts is somebody's choice. */
const INSTALLER_ADDRESS = "127.0.1.1";

/** Block lists put names there. A connection to either leads to this machine. */
const NOWHERE = [ANY_IPV4, ANY_IPV6];

const CHECK_DNS = "check the name's DNS servers, and those in /etc/resolv.conf";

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
export function inTime<T>(signal: AbortSignal, work: (signal: AbortSignal) => Promise<T>, limit = TIMEOUT): Promise<T> {
  return withTimeout(limit, signal, () => new Error(`no answer within ${formatDuration(limit)}`), work);
}

/** Behind NAT or a load balancer, an address that is not one of these may lead here all the same. */
export const isOwnAddress = (address: string): boolean =>
  isLoopback(address) || NOWHERE.includes(address) || ownAddresses().includes(address);

/**
 * A name's addresses: from /etc/hosts, else from DNS. getaddrinfo would do the same, but only two at a time, and it
 * cannot be cancelled.
 */
export async function addressesOf(name: string, signal: AbortSignal): Promise<string[]> {
  if (isIp(name)) return [name];
  const listed = fromHostsFile(name);
  if (listed.length > 0) return listed;
  const { addresses, fault } = await fromDns(name, signal);
  if (fault && addresses.length === 0) throw new Error(fault);
  return addresses;
}

interface Found {
  addresses: string[];
  /** Why there may be others. */
  fault?: string | undefined;
}

async function fromDns(name: string, signal: AbortSignal, timeout = TIMEOUT): Promise<Found> {
  const done = new AbortController();
  setMaxListeners(0, done.signal);
  const dns = createDnsClient(undefined, done.signal);
  const find = async (type: "A" | "AAAA"): Promise<Found> => {
    try {
      const { answers } = await inTime(signal, (limit) => unlessAborted(dns.lookUp(name, type), limit), timeout);
      const addresses = recordsOf(answers, type).map(({ data }) => data);
      const blocked = addresses.find((address) => NOWHERE.includes(address));
      if (blocked) throw new Error(`the resolver gives ${blocked}, as for a name that it blocks`);
      return { addresses };
    } catch (error) {
      signal.throwIfAborted();
      return { addresses: [], fault: `the DNS lookup of its ${type} records failed: ${asError(error).message}` };
    }
  };
  // The question to a resolver that is down would keep the process alive.
  const [six, four] = await Promise.all([find("AAAA"), find("A")]).finally(() => done.abort());
  return { addresses: [...six.addresses, ...four.addresses], fault: four.fault ?? six.fault };
}

/** How the self-test went at one address. */
export interface AddressTest {
  address: string;
  status: "passed" | "wrong" | "unproven";
  caveat?: AcmakeError | undefined;
}

/** How it went at all of a name's addresses together. */
export interface NameTest<T extends AddressTest> {
  status: AddressTest["status"];
  /** Where the answer was right. */
  passedAt: string[];
  /** The test that decided against the name or, if it passed, one that some CAs would stumble over. */
  failed?: T | undefined;
  /** What is wrong, where it is not that a test failed. */
  error?: AcmakeError | undefined;
  /** What the other addresses show about the one that failed. */
  details: string[];
  hint?: string | undefined;
}

/** Runs `test` against each of the name's addresses, and against those in DNS too if /etc/hosts hides them. */
export async function testAddresses<T extends AddressTest>(
  challenge: Challenge,
  signal: AbortSignal,
  test: (address: string) => Promise<T>,
): Promise<NameTest<T>> {
  const { type, name, address: given } = challenge;
  const tests = new Map<string, Promise<T>>();
  const testAll = async (addresses: string[]): Promise<NameTest<T>> => {
    const family = (ipv6: boolean): Promise<T[]> => {
      const chosen = addresses.filter((address) => address.includes(":") === ipv6).slice(0, MOST_ADDRESSES);
      return Promise.all(chosen.map((address) => remember(tests, address, () => test(address))));
    };
    const [six, four] = await Promise.all([family(true), family(false)]);
    return weigh(six, four) ?? noAddress("there is no A or AAAA record", "add a DNS record that leads to this host");
  };
  const noAddress = (reason: string, hint: string): NameTest<T> => {
    const error = new AcmakeError("challenge", `${type} self-test found no address: ${reason}`, {
      subject: name,
      hint,
    });
    return { status: "unproven", passedAt: [], details: [], error };
  };

  /** The CA may well find the addresses that were not tried. */
  const doubted = (result: NameTest<T>, where: string, fault: string | undefined): NameTest<T> => {
    if (!fault || result.status !== "passed" || result.failed || result.error) return result;
    const message = `${type} self-test passed ${where}, but ${fault}`;
    return { ...result, error: new AcmakeError("challenge", message, { subject: name, hint: CHECK_DNS }) };
  };

  const host = given ?? name;
  if (isIp(host)) return testAll([host]);
  const listed = fromHostsFile(host);
  if (listed.length === 0) {
    const { addresses, fault } = await fromDns(host, signal);
    if (fault && addresses.length === 0) return noAddress(fault, CHECK_DNS);
    return doubted(await testAll(addresses), `at ${abridge(addresses)}`, fault);
  }
  const [byHosts, { addresses, fault }] = await Promise.all([
    testAll(listed),
    fromDns(host, signal, SECOND_OPINION_TIMEOUT),
  ]);
  const addsNothing = addresses.length > 0 ? addresses.every((address) => listed.includes(address)) : fault;
  if (addsNothing) return doubted(byHosts, "by way of /etc/hosts", fault);
  const both = compare(challenge, { ...byHosts, addresses: listed }, { ...(await testAll(addresses)), addresses });
  return doubted(both, `at ${abridge(both.passedAt)}`, fault);
}

/** Like Let's Encrypt, it heeds IPv4 only if IPv6 gives no answer. */
function weigh<T extends AddressTest>(six: T[], four: T[]): NameTest<T> | undefined {
  const first = (tests: T[], wanted: T["status"]): T | undefined => tests.find(({ status }) => status === wanted);
  const answer = (tests: T[]): T | undefined => first(tests, "wrong") ?? first(tests, "passed");
  const decisive = answer(six) ?? answer(four) ?? four[0] ?? six[0];
  if (!decisive) return undefined;
  const { status, caveat } = decisive;
  const all = [...six, ...four];
  const passedAt = all.flatMap((test) => (test.status === "passed" ? test.address : []));
  const failed = status === "passed" ? all.find((test) => test.status !== "passed") : decisive;
  const result = { status, passedAt, failed, error: caveat };
  if (!failed || !six.includes(failed) || answer(four)?.status !== "passed") return { ...result, details: [] };
  const hint = isOwnAddress(failed.address) ? undefined : "correct or remove the name's AAAA record";
  return { ...result, details: ["over IPv4 the answer is right, but CAs try IPv6 first"], hint };
}

/**
 * Most CAs go by DNS. But a private one may read this /etc/hosts, and a line there is the way round split DNS and NAT,
 * so what DNS's addresses answer never stops an order.
 */
function compare<T extends AddressTest>(
  { type, name }: Challenge,
  hosts: NameTest<T> & { addresses: string[] },
  dns: NameTest<T> & { addresses: string[] },
): NameTest<T> {
  const inDns = dns.addresses.length > 0 ? `gives ${abridge(dns.addresses)}` : "has no A or AAAA record for it";
  const difference = `/etc/hosts has the name at ${abridge(hosts.addresses)}, but DNS ${inDns}`;
  const noted = (test: NameTest<T>): NameTest<T> => ({ ...test, details: [difference, ...test.details] });
  const byInstaller = hosts.addresses.includes(INSTALLER_ADDRESS);

  if (dns.status === "passed") {
    if (hosts.status === "passed" || byInstaller) return noted(dns);
    const hint = "correct or remove the name's line in /etc/hosts";
    return { ...hosts, details: [`${difference}, where the answer is right`], hint };
  }
  // From inside a network, its public IPv4 address often leads to the router's own pages.
  const wrongAt = dns.status === "wrong" ? dns.failed?.address : undefined;
  const caSeesIt = wrongAt !== undefined && (wrongAt.includes(":") || isOwnAddress(wrongAt));
  if (caSeesIt && byInstaller && hosts.status !== "wrong") return noted({ ...dns, status: "unproven" });
  if (hosts.status !== "passed") return noted(hosts);
  const error = new AcmakeError("challenge", `${type} self-test passed, but only by way of /etc/hosts`, {
    subject: name,
    hint: "add a DNS record that leads to this host, unless the CA reads this /etc/hosts",
  });
  return noted({ ...dns, status: "passed", passedAt: hosts.passedAt, error });
}

/** `failure` is the solver's account of the test that failed, if one did. */
export function toVerdict(test: NameTest<AddressTest>, failure: AcmakeError | undefined): FinalVerdict {
  const { status, passedAt, details, hint } = test;
  const found = failure ?? test.error;
  const error = found?.with({ details: [...found.details, ...details], hint: hint ?? found.hint });
  if (status === "passed") return { status, passedAt, caveat: error };
  if (!error) throw new Error("a self-test failed without a reason");
  return { status, error };
}
