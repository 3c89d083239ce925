// A route works by luck when http-01 was meant to prove a name, does not work, and another type stands in. No I/O.
import { isIp, isWildcard } from "../pki/names.ts";
import type { RouteFault } from "../store/ledger-schemas.ts";
import {
  CHALLENGE_PATH,
  type ChallengeType,
  challengeFor,
  hasDnsProvider,
  isDnsType,
  type Target,
} from "../target/target.ts";
import type { FinalVerdict } from "./solver.ts";

/** Whether the settings would have http-01 prove the name, and have not asked for the type that is `used` instead. */
export function standsInForHttp(target: Target, name: string, used: ChallengeType): boolean {
  if (used === "http-01" || isWildcard(name)) return false;
  // With a wildcard the target depends on DNS anyway.
  if (isDnsType(used) && target.requestNames.some(isWildcard)) return false;
  const challenge = challengeFor(target, name);
  const { types } = challenge;
  if (!types) return isIp(name) || !hasDnsProvider(challenge);
  return !types.includes(used) && types.find((type) => !isDnsType(type) || !isIp(name)) === "http-01";
}

/** The faults that count under the target's present settings. */
export function standingFaults(target: Target, faults: readonly RouteFault[] = []): RouteFault[] {
  return faults.filter(({ name, used }) => target.requestNames.includes(name) && standsInForHttp(target, name, used));
}

export interface Sighting {
  name: string;
  used: ChallengeType;
  httpTest: FinalVerdict | undefined;
  /** The CA has failed http-01 in an earlier order for this certificate. */
  caFailed?: boolean;
}

/** A name's fault after a self-test. Only a test that passes ends one: a server that is down is not mended. */
export function faultAfter({ name, used, httpTest, caFailed }: Sighting, known?: RouteFault): RouteFault | undefined {
  if (!httpTest?.route || known?.seenBy === "ca") return known;
  const { setUp, byHook, ownsPort80, failure } = httpTest.route;
  if (failure) return setUp || known ? { name, used, seenBy: "self-test", byHook, ...failure } : undefined;
  // The server that is in the way may only be restarting.
  if (ownsPort80 && known && !known.dormant) return { ...known, dormant: true };
  if (!caFailed || !setUp) return undefined;
  const causes = ["the CA could not validate by http-01, although the self-test passes"];
  const advice = `see that ${CHALLENGE_PATH} on port 80 can be reached from outside, which check --rehearse shows`;
  return { name, used, seenBy: "ca", byHook, causes, advice };
}

/** What the stand-in risks, where that is not plain. */
export function risks(target: Target, name: string, used: ChallengeType): string[] {
  const needsPort = used === "tls-alpn-01" && challengeFor(target, name).tlsAlpnPorts.length === 0;
  return needsPort ? ["tls-alpn-01 works only while no server holds port 443"] : [];
}

/** The other way to end the warning. */
export function acceptStandIn(used: ChallengeType): string {
  return `to rely on ${used} instead, set request.challenge.types to [${used}]`;
}

/** Advice that is itself a command to run needs no second one. */
export function thenRun(advice: string, command: string): string {
  return advice.includes("run: ") ? advice : `${advice}; then run: ${command}`;
}

/** The run that tests a route again. One with nothing due calls no hook. */
export function retestCommand({ file }: Target, byHook: boolean): string {
  return `acmake reconcile ${file}${byHook ? " (with --force if a hook publishes the token)" : ""}`;
}
