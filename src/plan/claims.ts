// Which target a name belongs to.
import { basename, normalize } from "node:path";
import { remember, unique } from "../base/collections.ts";
import { AcmakeError } from "../base/error.ts";
import { nearest } from "../base/text.ts";
import { isWildcard, toName, wildcardFor, withoutCovered } from "../pki/names.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { StoredTarget } from "../store/target-reader.ts";
import { byPrecedence, type Install, linkName, type Target } from "../target/target.ts";

/** A target, and its share of live/. */
export interface Claim {
  target: StoredTarget;
  /** The links that it owns. With none, it is shadowed. */
  links: string[];
  /** Its other links, and the files of the targets that own them. */
  ceded: Map<string, string>;
  /** Its copies whose path an earlier entry has taken, and the file of that one. Two would overwrite each other. */
  clashes: Map<Install, string>;
  /** Those that list its first name, or its wildcard for it. Only these can have an order or a certificate for it. */
  siblings: StoredTarget[];
}

/** Gives each link one owner. */
export function claimLinks(targets: StoredTarget[]): Claim[] {
  const owners = new Map<string, string>();
  const installers = new Map<string, string>();
  const byName = new Map<string, StoredTarget[]>();
  const ranked = targets.toSorted(byPrecedence);
  for (const target of ranked) {
    for (const name of target.listedNames ?? target.requestNames) remember(byName, name, () => []).push(target);
  }
  return ranked.map((target) => {
    const siblings = siblingsOf(target, byName);
    const claim: Claim = { target, links: [], ceded: new Map(), clashes: new Map(), siblings };
    for (const name of target.names) {
      const link = linkName(name, target.label);
      const owner = remember(owners, link, () => target.file);
      if (owner === target.file) claim.links.push(link);
      else claim.ceded.set(link, owner);
    }
    for (const install of target.install) {
      const first = installers.get(normalize(install.path));
      if (first) claim.clashes.set(install, first);
      else installers.set(normalize(install.path), target.file);
    }
    return claim;
  });
}

type Names = Pick<Target, "names" | "requestNames">;

/** The wildcard that a target orders in place of a name. */
function standInFor(name: string, { requestNames }: Names): string | undefined {
  const wildcard = wildcardFor(name);
  return wildcard && requestNames.includes(wildcard) ? wildcard : undefined;
}

function siblingsOf(target: Names, byName: Map<string, StoredTarget[]>): StoredTarget[] {
  const [name = ""] = target.names;
  const exact = byName.get(name) ?? [];
  const wildcard = standInFor(name, target);
  if (!wildcard) return exact;
  // Thousands of targets may share a wildcard, and then they share this list too.
  const wild = byName.get(wildcard) ?? [];
  const others = exact.filter(({ requestNames }) => !requestNames.includes(wildcard));
  return others.length > 0 ? [...others, ...wild] : wild;
}

/** One that lists names beside their wildcard was ordered for just those, and is not taken over for others. */
function reliesOnWildcards({ names }: Pick<StoredCertificate, "names">): boolean {
  return names.some(isWildcard) && withoutCovered(names).length === names.length;
}

/** Finds the certificates that have all of a target's names, without looking through the rest. */
export function indexByName(certificates: Iterable<StoredCertificate>): (target: Names) => StoredCertificate[] {
  const exact = new Map<string, StoredCertificate[]>();
  const wild = new Map<string | undefined, StoredCertificate[]>();
  for (const certificate of certificates) {
    const names = unique(certificate.names);
    for (const name of names) remember(exact, name, () => []).push(certificate);
    if (reliesOnWildcards(certificate)) for (const name of names) remember(wild, name, () => []).push(certificate);
  }
  return (target) => {
    const lists = target.names.map((name) => {
      const [own = [], byWildcard] = [exact.get(name), wild.get(standInFor(name, target))];
      return byWildcard ? [...own, ...byWildcard] : own;
    });
    const shortest = lists.reduce((best, list) => (list.length < best.length ? list : best), lists[0] ?? []);
    return shortest.filter((certificate) => unmetNames(certificate, target).length === 0);
  };
}

/** Names match exactly, as in acmetool: a wildcard does not stand in for a name below it. */
export function missingNames(certificate: Pick<StoredCertificate, "names">, names: string[]): string[] {
  const present = new Set(certificate.names);
  return names.filter((name) => !present.has(name));
}

/** The names of a target that a certificate lacks. Only a wildcard that the target orders stands in for a name. */
export function unmetNames(certificate: Pick<StoredCertificate, "names">, { names, requestNames }: Names): string[] {
  const missing = missingNames(certificate, names);
  if (missing.length === 0 || !reliesOnWildcards(certificate)) return missing;
  const ordered = new Set(requestNames);
  return withoutCovered(
    missing,
    certificate.names.filter((name) => ordered.has(name)),
  );
}

/** The files of the targets that `words` name: each a target's file or path, a hostname, or a link in live/. */
export function selectTargets({ targets, invalid }: Snapshot, words: string[]): Set<string> {
  const files = new Set([...targets, ...invalid].map(({ file }) => file));
  const byName = new Map<string, string[]>();
  const add = (name: string, file: string): number => remember(byName, name, () => []).push(file);
  for (const { target, ceded } of claimLinks(targets)) {
    for (const name of target.names) {
      const link = linkName(name, target.label);
      if (!ceded.has(link)) for (const word of new Set([name, link])) add(word, target.file);
    }
  }
  for (const { file, names } of invalid) for (const name of names) add(name, file);

  return new Set(
    words.flatMap((word) => {
      const file = `desired/${basename(word)}`;
      if (word.includes("/") && files.has(file)) return [file];
      // A file is often named for its first hostname, and then the word means both.
      const found = [...(files.has(file) ? [file] : []), ...(byName.get(toName(word) ?? word) ?? [])];
      if (found.length > 0) return found;
      const guess = nearest(basename(word), [...[...files].map((known) => basename(known)), ...byName.keys()]);
      throw new AcmakeError("bad-input", "no target has this file name or hostname", {
        subject: word,
        hint: guess ? `did you mean ${guess}?` : "see the targets with: acmake status; add one with: acmake want NAME",
      });
    }),
  );
}
