// Where lineages share names, with each other or with targets: which one gets the names, and which is left out.
import { remember, unique } from "../base/collections.ts";
import type { Report } from "../base/events.ts";
import { abridge, shellWord } from "../base/text.ts";
import { wildcardFor } from "../pki/names.ts";
import { isFromStaging } from "../plan/choice.ts";
import { planTargets } from "../plan/plan.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import { type DesiredView, findTarget, targetsListing } from "../store/desired.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { byPrecedence, linkName, type Target } from "../target/target.ts";
import { isTestProvider, type Lineage } from "./found.ts";
import { reportOmitted } from "./omissions.ts";
import { type Candidate, type Dates, defersTo, keyTypeOf, withLabel } from "./rank.ts";

/** In the URL that an imported certificate is given. */
export const IMPORTED = "/imported/";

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
  readonly #now: number;
  /** The certificate of each target whose own has expired or was never renewed here. */
  readonly #unrenewed = new Map<string, Dates>();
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
    this.#now = now;
    const isValid = ({ placeholder, notAfter }: StoredCertificate): boolean => !placeholder && now < notAfter;
    for (const plan of planTargets(snapshot, { now })) {
      if (plan.state === "shadowed") this.#shadowed.add(plan.file);
      const certificate = plan.state === "invalid" ? undefined : plan.certificate;
      if (certificate && (certificate.notAfter <= now || certificate.url?.includes(IMPORTED))) {
        this.#unrenewed.set(plan.file, certificate);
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

  /** A working lineage that would lose all its names to another type of key gets its own type as a label instead. */
  setApart(lineage: Candidate): Candidate {
    const { names, keys, condition } = lineage;
    const { label } = this.#desired.settings;
    const type = keyTypeOf(lineage);
    const isListed = (name: string): boolean => targetsListing(this.#desired, name, label).length > 0;
    if (condition !== "working" || keys.label || !type || !names.every(isListed)) return lineage;
    const claims = names.map((name) => this.#claims.get(linkName(name, label)));
    const isOutranked = claims.every(Boolean) && claims.some((claim) => claim && keyTypeOf(claim) !== type);
    // Of two that are both kept renewed, either may rank first in a later import.
    const wasSetApart = targetsListing(this.#desired, names[0] ?? "", type).some((each) => hasNamesOf(each, lineage));
    return isOutranked || wasSetApart ? withLabel(lineage, type) : lineage;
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
      hasNamesOf(target, lineage) &&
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
  #yields({ file, names: theirs }: Target, lineage: Candidate): boolean {
    if (this.#origins.has(file)) return false;
    const isCertified = (name: string): boolean =>
      this.#certified.has(name) || this.#certified.has(wildcardFor(name) ?? "");
    if (!lineage.names.some((name) => theirs.includes(name) && isCertified(name))) return true;
    const old = this.#unrenewed.get(file);
    if (!old || defersTo(lineage, { ...old, names: theirs }, this.#now)) return false;
    return old.notAfter <= this.#now || old.notBefore < lineage.notBefore;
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

/** With or without those that the user was told how to add. */
function hasNamesOf(target: Target, { names, unobtained }: Candidate): boolean {
  return `${target.names.filter((name) => !unobtained.includes(name)).sort()}` === `${names.toSorted()}`;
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
  const { origin, condition, notAfter, keys, unobtained } = lineage;
  const why = {
    working: "all its names go to",
    unissued: "it is missing or not valid now, and shares names with",
    expired: `it expired on ${new Date(notAfter).toISOString().slice(0, 10)}, and shares names with`,
    test: "it is from a test CA, and shares names with",
  }[condition];
  const what = `this certificate and its ${keys.install ? "copies" : "settings"}, as ${why}`;
  const others = [...free, ...unobtained];
  const hint =
    others.length > 0
      ? `if its other names are still in use, run: acmake want ${others.map(shellWord).join(" ")}`
      : "point whatever used it at that one's link in live/, and expect another key there";
  reportOmitted(report, origin, `${what} ${abridge(holders)}`, hint);
}
