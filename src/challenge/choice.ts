// Which type of challenge answers for a name. No I/O.
import { unique } from "../base/collections.ts";
import { AcmakeError, type ErrorFacts } from "../base/error.ts";
import { isIp } from "../pki/names.ts";
import { type ChallengeType, hasDnsProvider, isDnsType, needsDnsProvider } from "../target/target.ts";
import { isPinnedToHooks } from "./hooks.ts";
import type { FinalVerdict, Route } from "./solver.ts";

export interface Identifier {
  /** A hostname without "*.", or an IP address. */
  name: string;
  wildcard: boolean;
}

export interface History {
  /** The type that worked last time. */
  lastType?: ChallengeType | undefined;
  /** The types that the CA has just failed. Another is worth a new order only if it passes its self-test. */
  avoid?: ChallengeType[] | undefined;
  /** The types that it has failed in earlier runs, the latest last. They take turns, after all others. */
  failedBefore?: ChallengeType[] | undefined;
}

/** What one type's self-test gave for one name. */
export type SelfTest = FinalVerdict & { type: ChallengeType };
export type Failure = Extract<SelfTest, { error: AcmakeError }>;

export const spell = ({ name, wildcard }: Identifier): string => (wildcard ? `*.${name}` : name);

/** The types that a target may use, best first. `dnsHook` says whether any of its hooks might publish DNS records. */
export function typeOrder(
  route: Route,
  dnsHook: boolean,
  { lastType, avoid = [], failedBefore = [] }: History = {},
): ChallengeType[] {
  const provider = hasDnsProvider(route.challenge);
  const usual: ChallengeType[] = provider ? ["dns-01", "http-01"] : ["http-01"];
  if (!isPinnedToHooks(route)) usual.push("tls-alpn-01");
  usual.push("dns-01");
  const order = route.challenge.types ?? [...usual.filter((type) => type === lastType), ...usual];
  return unique(order)
    .sort((a, b) => failedBefore.indexOf(a) - failedBefore.indexOf(b))
    .filter((type) => !avoid.includes(type) && (!needsDnsProvider(type) || provider || dnsHook));
}

/** Only DNS proves a wildcard, and it cannot prove an address (RFC 8738 section 7). */
export function suits(type: ChallengeType, { name, wildcard }: Identifier): boolean {
  return isDnsType(type) ? !isIp(name) : !wildcard;
}

/** The self-test that makes it needless to try any further type. */
export function decisive(selfTests: SelfTest[], history: History): SelfTest | undefined {
  const passed = selfTests.find(({ status }) => status === "passed");
  return passed ?? worthTrying(selfTests, history).find(({ type }) => type === history.lastType);
}

/** The self-test to put before the CA, once there are no more to make. */
export function choose(selfTests: SelfTest[], history: History): SelfTest | undefined {
  return decisive(selfTests, history) ?? worthTrying(selfTests, history)[0];
}

/**
 * A failure to connect proves nothing, so the CA may try. But after a wrong answer the name is known to lead to a
 * server that is not set up for us, and only DNS, which does not go through that server, still has a chance.
 */
function worthTrying(selfTests: SelfTest[], { avoid = [], failedBefore = [] }: History): SelfTest[] {
  if (avoid.length > 0) return [];
  return selfTests.filter(({ status, type }, at) => {
    // One that comes last only because it failed before must not lose its turn to those that were moved ahead of it.
    const refuted = !failedBefore.includes(type) && selfTests.slice(0, at).some(isWrongAnswer);
    return status === "unproven" && (isDnsType(type) || !refuted);
  });
}

/** A dns-persist-01 record that nobody has created yet says nothing of the server. */
const isWrongAnswer = ({ status, type }: SelfTest): boolean => status === "wrong" && type !== "dns-persist-01";

/** Hints name the keys of request.challenge, and changing those may not reach this name. */
export function byNameNote({ isByName }: Route): string[] {
  return isByName ? ["this name's settings are in request.challenge.by-name"] : [];
}

export function suggestProvider(file: string): Pick<ErrorFacts, "details" | "hint"> {
  return {
    details: [
      "for example:",
      "  request:",
      "    challenge:",
      "      dns: {provider: rfc2136, server: ns1.example.com, key-file: /etc/acme/tsig.key}",
    ],
    hint: `set request.challenge.dns in ${orDefaults(file)}; docs/dns.md lists the providers`,
  };
}

/** A name that has no target yet has only the defaults. */
const orDefaults = (file: string): string => unique([file, "conf/target"]).join(" or ");

/** Why no type suits a name, whatever the CA offers. */
export function noWay(route: Route, identifier: Identifier): AcmakeError {
  const { file, challenge } = route;
  const subject = spell(identifier);
  const { types } = challenge;
  if (types && !types.some((type) => suits(type, identifier))) {
    const needs = identifier.wildcard ? "a wildcard needs dns-01" : "an IP address needs http-01 or tls-alpn-01";
    const hint = `add it to request.challenge.types in ${orDefaults(file)}`;
    return new AcmakeError("challenge", `${needs}, which request.challenge.types leaves out`, {
      subject,
      details: byNameNote(route),
      hint,
    });
  }
  const type = types?.find(needsDnsProvider) ?? "dns-01";
  const needs = identifier.wildcard ? `a wildcard needs ${type}` : `request.challenge.types allows only ${type}`;
  const { details = [], hint } = suggestProvider(file);
  return new AcmakeError("challenge", `${needs}, but there is no DNS provider or hook to publish the record`, {
    subject,
    details: [...byNameNote(route), ...details],
    hint,
  });
}
