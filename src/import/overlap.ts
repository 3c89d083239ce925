// Where lineages share names, with each other or with targets: which one gets the names, and which is left out.
// Other clients keep whatever was ever ordered, so the older of two often has a name that can no longer be validated.
import { groupBy, remember, unique } from "../base/collections.ts";
import type { Report } from "../base/events.ts";
import { abridge, shellWord } from "../base/text.ts";
import { certificateFacts } from "../pki/certificate.ts";
import { keySpec } from "../pki/keys.ts";
import { wildcardFor } from "../pki/names.ts";
import { isFromStaging, TOLERATED_SKEW } from "../plan/choice.ts";
import { missingNames } from "../plan/claims.ts";
import { planTargets } from "../plan/plan.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import { type DesiredView, findTarget, targetsListing } from "../store/desired.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { byPrecedence, linkName, type Target } from "../target/target.ts";
import { isTestProvider, type Lineage } from "./found.ts";
import { reportOmitted } from "./omissions.ts";

/** In the URL that an imported certificate is given. */
export const IMPORTED = "/imported/";

/** Best first. `unissued` has no certificate that could serve all its names now. */
const CONDITIONS = ["working", "unissued", "expired", "test"] as const;

export interface Candidate extends Lineage {
  condition: (typeof CONDITIONS)[number];
  /** 0 without a certificate. */
  notAfter: number;
}

/** In the order in which they get names: by condition, and then the one that lasts longest. */
export function rank(lineages: Lineage[], now: number): Candidate[] {
  const order = ({ condition }: Candidate): number => CONDITIONS.indexOf(condition);
  const ranked = lineages
    .map((lineage) => assess(lineage, now))
    .sort((a, b) => order(a) - order(b) || b.notAfter - a.notAfter || a.names.length - b.names.length);
  const twins = groupBy(ranked, twinKey);
  const working = new Set(ranked.flatMap(({ condition, names }) => (condition === "working" ? names : [])));
  // Under a label of its own, a dead lineage would not be seen to share names with the one that replaced it.
  const isReplaced = ({ condition, names }: Candidate): boolean =>
    (condition === "expired" || condition === "test") && names.some((name) => working.has(name));
  return ranked.map((each) => (isReplaced(each) ? each : withLabel(each, twins.get(twinKey(each)) ?? [])));
}

function assess(lineage: Lineage, now: number): Candidate {
  const { issued, provider, names } = lineage;
  const facts = issued && certificateFacts(issued.chain[0]);
  const notAfter = facts?.notAfter ?? 0;
  const as = (condition: Candidate["condition"]): Candidate => ({ ...lineage, condition, notAfter });
  if (isTestProvider(provider) || (facts && isFromStaging(facts))) return as("test");
  if (!facts) return as("unissued");
  if (notAfter <= now) return as("expired");
  return as(facts.notBefore > now + TOLERATED_SKEW || missingNames(facts, names).length > 0 ? "unissued" : "working");
}

const twinKey = ({ condition, names }: Candidate): string => `${condition} ${names.toSorted()}`;

function keyTypeOf({ issued, keys }: Lineage): string | undefined {
  return issued ? keySpec(issued.chain[0].publicKey)?.type : keys["request.key.type"]?.toString();
}

/** An RSA twin of an ECDSA certificate gets a label, since one link cannot lead to both. */
function withLabel(candidate: Candidate, twins: Candidate[]): Candidate {
  if (!["rsa", "ecdsa"].every((type) => twins.some((twin) => keyTypeOf(twin) === type))) return candidate;
  const type = keyTypeOf(candidate);
  const label = type === "rsa" ? type : undefined;
  return { ...candidate, keys: { ...candidate.keys, "satisfy.key.type": type, "request.key.type": type, label } };
}

/** How a new target stands to those that share its names. */
export interface Overlap {
  priority: number | undefined;
  /** The targets that keep the shared names. */
  keeping: Target[];
  /** Those that give them up. */
  yielding: Target[];
}

/** Who has each name. Lineages are added one by one, in the order of `rank`. */
export class NameOwners {
  readonly #desired: DesiredView;
  /** When the certificate expires, for each target whose own has expired or was never renewed here. */
  readonly #unrenewed = new Map<string, number>();
  /** The targets that had no name of their own before the import. */
  readonly #shadowed = new Set<string>();
  /** The names for which the state directory had a certificate that a browser would accept. */
  readonly #certified = new Set<string>();
  /** The links that lead to a valid certificate. */
  readonly #served = new Set<string>();
  /** The best lineage that has asked for each link, even if it could then not be imported. */
  readonly #claims = new Map<string, Candidate>();
  /** The origin of the lineage that each target stands for. */
  readonly #origins = new Map<string, string>();

  constructor(desired: DesiredView, snapshot: Snapshot, now: number) {
    this.#desired = desired;
    const isValid = ({ placeholder, notAfter }: StoredCertificate): boolean => !placeholder && now < notAfter;
    for (const plan of planTargets(snapshot, { now })) {
      if (plan.state === "shadowed") this.#shadowed.add(plan.file);
      const certificate = plan.state === "invalid" ? undefined : plan.certificate;
      if (certificate && (certificate.notAfter <= now || certificate.url?.includes(IMPORTED))) {
        this.#unrenewed.set(plan.file, certificate.notAfter);
      }
    }
    for (const certificate of snapshot.certificates.values()) {
      if (!isValid(certificate) || certificate.revocation || isFromStaging(certificate)) continue;
      for (const name of certificate.names) this.#certified.add(name);
    }
    for (const [link, id] of snapshot.live) {
      const certificate = snapshot.certificates.get(id);
      if (certificate && isValid(certificate)) this.#served.add(link);
    }
  }

  /**
   * The target that a lineage has already, or how a new one stands to the others. `isStored` says that its certificate
   * was imported before. A lineage that works is left out if all its names are taken, and any other if one is: that is
   * reported, and gives undefined.
   */
  find(lineage: Candidate, isStored: boolean, report: Report): Target | Overlap | undefined {
    const { names, keys, issued, condition } = lineage;
    const { settings } = this.#desired;
    const label = String(keys.label ?? settings.label);
    // Throws if a broken file may be its target.
    findTarget(this.#desired, names, label);
    const isWorking = condition === "working";
    const sharing = unique(names.flatMap((name) => targetsListing(this.#desired, name, label)));
    const rivals = sharing.filter(({ file }) => !this.#shadowed.has(file));
    const yielding = rivals.filter((target) => isWorking && this.#yields(target, lineage));
    const keeping = rivals.filter((target) => !yielding.includes(target));

    // A target at a test CA would renew a real certificate with one that no browser trusts.
    const isItsTarget = (target: Target): boolean =>
      !this.#origins.has(target.file) &&
      `${target.names.toSorted()}` === `${names.toSorted()}` &&
      !(yielding.includes(target) && isTestProvider(target.issuers[0].provider));
    const known = isWorking || isStored || !issued ? sharing.find(isItsTarget) : undefined;
    const holders = names.map((name) => this.#holderOf(name, label, lineage, keeping));
    const free = names.filter((_, index) => !holders[index]);
    if (!known && free.length < (isWorking ? 1 : names.length)) {
      reportLeftOut(lineage, unique(holders.filter((holder) => holder !== undefined)), free, report);
      return undefined;
    }
    for (const name of names) remember(this.#claims, linkName(name, label), () => lineage);
    if (known) reportShadowing(known, yielding, report);
    return known ?? { priority: priorityAmong(names, settings.priority, keeping, yielding), keeping, yielding };
  }

  assign({ file }: Target, { origin }: Lineage): void {
    this.#origins.set(file, origin);
  }

  /** A target from before the import gives way if it has nothing valid for the shared names, or something older. */
  #yields({ file, names: theirs }: Target, { names, notAfter }: Candidate): boolean {
    if (this.#origins.has(file)) return false;
    const isCertified = (name: string): boolean =>
      this.#certified.has(name) || this.#certified.has(wildcardFor(name) ?? "");
    const isOlder = (this.#unrenewed.get(file) ?? notAfter) < notAfter;
    return isOlder || !names.some((name) => theirs.includes(name) && isCertified(name));
  }

  #holderOf(name: string, label: string, { condition }: Candidate, keeping: Target[]): string | undefined {
    const file = keeping.find(({ names }) => names.includes(name))?.file;
    const listed = file && (this.#origins.get(file) ?? file);
    if (listed || condition === "working") return listed;
    const link = linkName(name, label);
    if (this.#served.has(link)) return `live/${link}`;
    // When a name is moved to a wildcard certificate, its own lineage is left to expire.
    const wildcard = this.#claims.get(linkName(wildcardFor(name) ?? "", label));
    const covering = condition !== "unissued" && wildcard?.condition === "working" ? wildcard : undefined;
    return (this.#claims.get(link) ?? covering)?.origin;
  }
}

/** Undefined if `usual` will do. Among equal priorities, the target with the most names has a shared one. */
function priorityAmong(names: string[], usual: number, keeping: Target[], yielding: Target[]): number | undefined {
  const below = ({ priority, names: theirs }: Target): number => priority - Number(names.length >= theirs.length);
  const above = ({ priority, names: theirs }: Target): number => priority + Number(names.length <= theirs.length);
  const priority = Math.min(Math.max(usual, ...yielding.map(above)), ...keeping.map(below));
  return priority === usual ? undefined : priority;
}

/** The import edits no target, so one that it finds may stay behind a dead one. */
function reportShadowing(target: Target, yielding: Target[], report: Report): void {
  const ahead = yielding.filter((other) => byPrecedence(other, target) < 0).map(({ file }) => file);
  if (ahead.length === 0) return;
  const message = `loses names to ${abridge(ahead)}, whose certificate is older, missing or for tests`;
  const hint = "if that target is retired, delete it; otherwise raise this one's priority";
  report({ type: "warning", subject: target.file, message, hint });
}

function reportLeftOut(lineage: Candidate, holders: string[], free: string[], report: Report): void {
  const { origin, condition, notAfter, keys } = lineage;
  const why = {
    working: "all its names go to",
    unissued: "it is missing or not valid now, and shares names with",
    expired: `it expired on ${new Date(notAfter).toISOString().slice(0, 10)}, and shares names with`,
    test: "it is from a test CA, and shares names with",
  }[condition];
  const what = `this certificate and its ${keys.install ? "copies" : "settings"}, as ${why}`;
  const hint =
    free.length > 0
      ? `if its other names are still in use, run: acmake want ${free.map(shellWord).join(" ")}`
      : "point whatever used it at that one's link in live/";
  reportOmitted(report, origin, `${what} ${abridge(holders)}`, hint);
}
