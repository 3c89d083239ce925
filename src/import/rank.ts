// The order in which lineages get the names that they share.
// Other clients keep whatever was ever ordered, so the older of two often has a name that can no longer be validated.
import { groupBy, remember } from "../base/collections.ts";
import { type CertificateFacts, certificateFacts } from "../pki/certificate.ts";
import { keySpec } from "../pki/keys.ts";
import { isFromStaging, TOLERATED_SKEW } from "../plan/choice.ts";
import { missingNames, unmetNames } from "../plan/claims.ts";
import { renewalSpan } from "../plan/due.ts";
import { valueAt } from "../target/inherit.ts";
import type { Mapping } from "../target/yaml.ts";
import { isTestProvider, type Lineage } from "./found.ts";
import { challengesIn } from "./methods.ts";
import { missingFiles } from "./outside.ts";

/** Best first. `unissued` has no certificate that could serve any of its names now. */
const CONDITIONS = ["working", "unissued", "expired", "test"] as const;

export type Dates = Pick<CertificateFacts, "notBefore" | "notAfter">;

/** Without a certificate, its dates are 0. */
export interface Candidate extends Lineage, Dates {
  condition: (typeof CONDITIONS)[number];
  /** Names that the client was set to add. Among `names`, they would keep its valid certificate out of live/. */
  unobtained: string[];
  /** Its way of answering challenges is carried over, and what that needs is here. */
  hasMethod: boolean;
}

/** By condition; then those that can renew here; then the one issued last, which may well expire first. */
export function rank(lineages: Lineage[], now: number): Candidate[] {
  const candidates = lineages.map((lineage) => assess(lineage, now));
  const working = new Map<string, Candidate[]>();
  for (const each of candidates.filter(({ condition }) => condition === "working")) {
    for (const name of each.names) remember(working, name, () => []).push(each);
  }
  const rivalsOf = ({ names }: Candidate): Candidate[] => names.flatMap((name) => working.get(name) ?? []);
  const deferring = new Set(
    candidates.filter((each) => rivalsOf(each).some((rival) => rival.hasMethod && defersTo(each, rival, now))),
  );
  const ranked = candidates.sort(
    (a, b) =>
      CONDITIONS.indexOf(a.condition) - CONDITIONS.indexOf(b.condition) ||
      Number(deferring.has(a)) - Number(deferring.has(b)) ||
      b.notBefore - a.notBefore ||
      a.names.length - b.names.length,
  );
  const twins = groupBy(ranked, twinKey);
  // Under a label of its own, a dead lineage would not be seen to share names with the one that replaced it.
  const isReplaced = ({ condition, names }: Candidate): boolean =>
    (condition === "expired" || condition === "test") && names.some((name) => working.has(name));
  return ranked.map((each) => (isReplaced(each) ? each : asTwin(each, twins.get(twinKey(each)) ?? [])));
}

/**
 * A lineage whose challenge method is lost leaves shared names to a rival, unless that may be dead: it was not renewed
 * when it fell due, or it has a name that the lineage lacks, which may be retired.
 */
export function defersTo({ hasMethod, names }: Candidate, rival: Dates & { names: string[] }, now: number): boolean {
  const isDue = rival.notAfter - renewalSpan(rival) <= now;
  return !hasMethod && !isDue && missingNames({ names }, rival.names).length === 0;
}

function assess(lineage: Lineage, now: number): Candidate {
  const { issued, provider, names } = lineage;
  const facts = issued && certificateFacts(issued.chain[0]);
  const { notBefore = 0, notAfter = 0 } = facts ?? {};
  const as = (condition: Candidate["condition"], unobtained: string[] = []): Candidate => {
    const obtained = missingNames({ names: unobtained }, names);
    return { ...lineage, names: obtained, unobtained, condition, notBefore, notAfter, hasMethod: hasMethod(lineage) };
  };
  if (isTestProvider(provider) || (facts && isFromStaging(facts))) return as("test");
  if (!facts || notBefore > now + TOLERATED_SKEW) return as("unissued");
  if (notAfter <= now) return as("expired");
  const unmet = unmetNames(facts, { names, requestNames: names });
  return unmet.length < names.length ? as("working", unmet) : as("unissued");
}

/** For each of its names. A record that someone must publish by hand renews nothing from a timer. */
function hasMethod({ keys }: Lineage): boolean {
  const isUnattended = (challenge: Mapping): boolean => {
    const [{ types }, provider = "manual"] = [challenge, valueAt(challenge, "dns.provider")];
    return Array.isArray(types) && (!types.includes("dns-01") || provider !== "manual");
  };
  return challengesIn(keys).every(isUnattended) && missingFiles(keys).length === 0;
}

const twinKey = ({ condition, names }: Candidate): string => `${condition} ${names.toSorted()}`;

export function keyTypeOf({ issued, keys }: Lineage): string | undefined {
  return issued ? keySpec(issued.chain[0].publicKey)?.type : keys["request.key.type"]?.toString();
}

/** An RSA twin of an ECDSA certificate gets a label, since one link cannot lead to both. */
function asTwin(candidate: Candidate, twins: Candidate[]): Candidate {
  if (!["rsa", "ecdsa"].every((type) => twins.some((twin) => keyTypeOf(twin) === type))) return candidate;
  return withLabel(candidate, keyTypeOf(candidate) === "rsa" ? "rsa" : undefined);
}

/** It is held to its type of key, which is all that sets it apart. */
export function withLabel(candidate: Candidate, label: string | undefined): Candidate {
  const type = keyTypeOf(candidate);
  return { ...candidate, keys: { ...candidate.keys, "satisfy.key.type": type, "request.key.type": type, label } };
}
