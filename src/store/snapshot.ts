import { lstatSync } from "node:fs";
import { join, resolve } from "node:path";
import { AcmakeError, asError } from "../base/error.ts";
import type { Message } from "../base/events.ts";
import { readDirectory, unlessUnreadable } from "../base/read.ts";
import { type AlertsOutline, outlineAlerts, secretFiles, warnIfExposed } from "./alerts-reader.ts";
import { readCache, StatCache, type StatCaches, stampOf, writeCache } from "./cache.ts";
import {
  CERTIFICATE_FILES,
  type CertificateDirectory,
  listExtras,
  type Provenance,
  readCertificateDirectory,
  type StoredCertificate,
} from "./certificate-reader.ts";
import { conform } from "./conform.ts";
import { warnOfOtherOwners } from "./exposure.ts";
import { isId } from "./keys.ts";
import { applyChanges, type Ledgers, readFormat, readLedgers } from "./ledgers.ts";
import { readLive } from "./live.ts";
import { findLostLinks } from "./lost-links.ts";
import { findLostTargets, type LostTargets } from "./lost-targets.ts";
import type { Store } from "./store.ts";
import { listTargetFiles, readTargets, type TargetCache, type Targets } from "./target-reader.ts";

/** The state directory as it was read. A run keeps `certificates`, `live` and `ledgers` in step with what it writes. */
export interface Snapshot extends Targets {
  certificates: Map<string, StoredCertificate>;
  /** By certificate ID. */
  uncollected: Map<string, Provenance & { url: string }>;
  unreadable: Set<string>;
  /** Link name to certificate ID; "" for an entry that is not a link into certs/. */
  live: Map<string, string>;
  lostTargets: LostTargets;
  ledgers: Ledgers;
  /** Undefined without conf/alerts. */
  alerts: AlertsOutline | undefined;
}

/** By certs/ID. */
type Extras = Map<string, string[]>;

type Cached = TargetCache & {
  certificates: CertificateDirectory & { extras: string[] };
  alerts: AlertsOutline;
  /** That all in keys/ had its modes. */
  keys: true;
};

/** For commands that only read: takes no lock and writes nothing. */
export async function readSnapshot(stateDir: string): Promise<Snapshot> {
  const root = resolve(stateDir);
  try {
    readFormat(root);
    const { ledgers, damaged } = readLedgers(root);
    const snapshot = await read(root, ledgers, openCache(root), "all");
    // A run would do this first, and so what is shown agrees with it.
    applyChanges(ledgers.orders, followRenames(snapshot, ledgers.orders));
    applyChanges(ledgers.failures, followRenames(snapshot, ledgers.failures));
    for (const { subject, message, hint } of damaged.values()) snapshot.warnings.push({ subject, message, hint });
    return snapshot;
  } catch (error) {
    throw asError(error, root);
  }
}

/** For the holder of the lock. It also puts links, modes and owners right, and brings the cache up to date. */
export async function takeSnapshot(store: Store, mayRelink = true): Promise<Snapshot> {
  const { root } = store;
  const cache = openCache(root);
  const extras: Extras = new Map();
  const snapshot = await read(root, store.ledgers, cache, "new", extras);
  // A file that a run may not read is at fault, whoever else could read it.
  for (const fault of snapshot.alerts?.faults ?? []) fault.denied = false;
  const secrets = secretFiles(root, snapshot.alerts);
  const { errors, complete } = conform(store, ["."], {
    isSettled: findSettled(root, snapshot, extras, cache),
    secrets,
  });

  const lost = mayRelink && findLostLinks(root, snapshot, extras);
  if (lost) {
    const { relink } = await import("./relink.ts");
    if (await relink(store, lost, snapshot.certificates)) return takeSnapshot(store, false);
  }

  store.conformed = true;
  store.problems.push(...errors);
  snapshot.warnings.push(...secrets.flatMap(warnIfExposed), ...warnOfOtherOwners(root, store.permissions));
  // Modes are not checked again for what is cached, so a fault in them must keep the cache from being written.
  if (complete && !store.permissions.error) await Promise.allSettled([writeCache(store, cache)]);
  return snapshot;
}

/** A change of mode is a change to the cache, so of the many targets, certificates and keys few need a visit. */
function findSettled(
  root: string,
  snapshot: Snapshot,
  extras: Extras,
  cache: StatCaches<Cached>,
): (path: string) => boolean {
  const changed = new Set(snapshot.changed);
  const stamp = stampOf([`${root}/keys`, `${root}/conf/perm`]);
  const sameKeys = cache.keys.get("keys", stamp);
  if (!sameKeys) cache.keys.set("keys", stamp, true);
  const isClosed = (path: string): boolean => unlessUnreadable(() => lstatSync(`${root}/${path}`).mode & 0o077) === 0;
  return (path) => {
    if (changed.has(path)) return false;
    if (path.startsWith("keys/")) return sameKeys === true && isId(path.slice("keys/".length));
    if (!path.startsWith("certs/")) return cache.targets.kept.has(path);
    return extras.get(path)?.every((name) => isClosed(`${path}/${name}`)) === true;
  };
}

function openCache(root: string): StatCaches<Cached> {
  const { defaults, targets, certificates, alerts, keys } = readCache<Cached>(root);
  return {
    defaults: new StatCache(defaults),
    targets: new StatCache(targets),
    certificates: new StatCache(certificates),
    alerts: new StatCache(alerts),
    keys: new StatCache(keys),
  };
}

/** With `new`, damage is reported once, and after that only while a server depends on the certificate. */
async function read(
  root: string,
  ledgers: Ledgers,
  cache: StatCaches<Cached>,
  damage: "all" | "new",
  extras: Extras = new Map(),
): Promise<Snapshot> {
  // Links first: a run in progress writes a certificate before any link to it.
  const live = readLive(root);
  const desired = readDirectory(join(root, "desired"));
  const snapshot: Snapshot = {
    ...(await readTargets(root, cache, listTargetFiles(desired))),
    lostTargets: findLostTargets(root, desired, live),
    certificates: new Map(),
    uncollected: new Map(),
    unreadable: new Set(),
    live,
    ledgers,
    alerts: await outlineAlerts(root, cache.alerts),
  };
  const served = new Set(live.values());
  for (const { name: id } of readDirectory(join(root, "certs"))) {
    if (!isId(id)) continue;
    const stamp = stampOf(CERTIFICATE_FILES.map((file) => `${root}/certs/${id}${file}`));
    const known = cache.certificates.get(id, stamp);
    const found = known ?? { ...readCertificateDirectory(root, id), extras: listExtras(root, id) };
    extras.set(`certs/${id}`, found.extras);
    if (!known) {
      if (isCacheable(found)) cache.certificates.set(id, stamp, found);
      snapshot.changed.push(`certs/${id}`);
      if (found.status === "certificate") snapshot.changed.push(`keys/${found.certificate.keyId}`);
    }
    if (found.status === "certificate") snapshot.certificates.set(id, found.certificate);
    else if (found.status === "uncollected") snapshot.uncollected.set(id, found.order);
    else snapshot.unreadable.add(id);
    const isNew = !known || (served.has(id) && !isUsable(found));
    if (isNew || damage === "all") snapshot.warnings.push(...describeDamage(found));
  }
  return snapshot;
}

function isUsable(found: CertificateDirectory): boolean {
  return found.status === "certificate" && found.certificate.hasKey;
}

/** A certificate that has no key is not cached, because its key could be put in keys/ without changing its stamp. */
function isCacheable(found: CertificateDirectory): boolean {
  if (found.status === "certificate") return found.certificate.hasKey || found.damage.length > 0;
  return found.status === "uncollected" || !found.passing;
}

function describeDamage(found: CertificateDirectory): Message[] {
  if (found.status === "uncollected") return [];
  const certificate = found.status === "certificate" ? found.certificate : undefined;
  const nextStep = ({ subject }: Message): string => {
    if (certificate?.repairable && !subject?.endsWith("/url")) return "reconcile makes it anew from the others";
    if (certificate?.hasKey) return "the certificate stays in use";
    return "a target that needs this certificate gets a new one; the damaged file is left for you to restore or remove";
  };
  // What has a next step of its own could not be read, and may well be whole.
  return found.damage.map((each) =>
    each.hint ? each : { ...each, message: `damaged: ${each.message}`, hint: nextStep(each) },
  );
}

/** Those of the invalid targets too. */
export function targetFiles({ targets, invalid }: Snapshot): Set<string> {
  return new Set([...targets, ...invalid].map(({ file }) => file));
}

/**
 * For a ledger that is keyed by target: the changes that move each entry to the file which now has the very settings
 * that it was written under, so that renaming or swapping files loses nothing.
 */
export function followRenames<E extends { edit: string }>(
  { targets, invalid }: Targets,
  entries: ReadonlyMap<string, E>,
): [file: string, entry: E | undefined][] {
  if (entries.size === 0) return [];
  const fileWith = new Map(targets.map(({ file, settingsHash }) => [settingsHash, file]));
  const unchanged = targets.filter(({ file, settingsHash }) => entries.get(file)?.edit === settingsHash);
  const staying = new Set([...unchanged, ...invalid].map(({ file }) => file));
  const moving = new Map([...entries].filter(([file, { edit }]) => !staying.has(file) && fileWith.has(edit)));
  const moves = [...moving].flatMap(([from, entry]) => {
    const to = fileWith.get(entry.edit);
    return to && (!entries.has(to) || moving.has(to)) ? [{ from, to, entry }] : [];
  });
  return [
    ...moves.map(({ from }): [string, undefined] => [from, undefined]),
    ...moves.map(({ to, entry }): [string, E] => [to, entry]),
  ];
}

/** Whether certs/ has this certificate, even if it cannot be read. */
export function isStored({ certificates, unreadable }: Snapshot, id: string): boolean {
  return certificates.has(id) || unreadable.has(id);
}

/** Reads a certificate that this run has just written into the snapshot. */
export function admit(snapshot: Snapshot, root: string, id: string): StoredCertificate {
  const found = readCertificateDirectory(root, id);
  if (found.status !== "certificate") {
    throw new AcmakeError("damaged", "cannot be read back", { subject: `certs/${id}`, hint: "check the disk" });
  }
  snapshot.certificates.set(id, found.certificate);
  snapshot.uncollected.delete(id);
  snapshot.unreadable.delete(id);
  return found.certificate;
}

/** Reads target files that this run has just written into the snapshot, and conf/target with them. */
export async function rereadTargets(store: Store, snapshot: Snapshot, files: string[]): Promise<void> {
  const fresh = await readTargets(store.root, { defaults: new StatCache(), targets: new StatCache() }, files);
  const reread = new Set(files);
  const isOther = ({ file }: { file: string }): boolean => !reread.has(file);
  snapshot.defaults = fresh.defaults;
  snapshot.targets = [...snapshot.targets.filter(isOther), ...fresh.targets];
  snapshot.invalid = [...snapshot.invalid.filter(isOther), ...fresh.invalid];
  snapshot.warnings = [
    ...new Map([...snapshot.warnings, ...fresh.warnings].map((w) => [w.subject + w.message, w])).values(),
  ];
}
