// Copies what another client holds into the store, and changes nothing that is there already.
import { createHash } from "node:crypto";
import { basename } from "node:path";
import { remember, unique } from "../base/collections.ts";
import { asError } from "../base/error.ts";
import type { Report, Runtime } from "../base/events.ts";
import { abridge, count, shellWord } from "../base/text.ts";
import { DAY } from "../base/time.ts";
import { certificateFacts } from "../pki/certificate.ts";
import { hashId } from "../pki/id.ts";
import { keyId, keySpec } from "../pki/keys.ts";
import { missingNames } from "../plan/claims.ts";
import { renewalSpan } from "../plan/due.ts";
import { listAccounts, saveAccount } from "../store/accounts.ts";
import { recordOrigin, saveCertificate } from "../store/certificates.ts";
import { addTarget, adoptDefaults, type Desired, openDesired } from "../store/desired.ts";
import { saveKey } from "../store/keys.ts";
import { type SaveSecret, secretSaver } from "../store/secrets.ts";
import { takeSnapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import type { Changes } from "../target/edit.ts";
import { valueAt } from "../target/inherit.ts";
import { knownProvider } from "../target/providers.ts";
import { challengesOf, clampRsaSize, hasDnsProvider, linkName, type Target } from "../target/target.ts";
import { overDefaults } from "./defaults.ts";
import { type Found, type FoundAccount, type IssuedCertificate, isTestProvider, type Lineage } from "./found.ts";
import { challengesIn, forNames, withSecretsSaved } from "./methods.ts";
import { HINTS, reportOmitted } from "./omissions.ts";
import { reportOutsideFiles } from "./outside.ts";
import { IMPORTED, NameOwners, type Overlap } from "./overlap.ts";
import { type Candidate, rank } from "./rank.ts";

/** An account, certificate or target that the import put in the state directory, or found there already. */
interface Imported {
  path: string;
  /** The provider of an account, or the names of a certificate or target; its links, if it has a label. */
  about: string[];
  /** False if it was there before. */
  added: boolean;
}

export async function importFound(
  store: Store,
  { accounts, lineages, homes }: Found,
  { now, report }: Runtime,
): Promise<Imported[]> {
  const snapshot = await takeSnapshot(store);
  const desired = await openDesired(store, snapshot);
  await adoptDefaults(desired, { "request.provider": onlyProvider(accounts, lineages) });

  const imported = new Map<string, Imported>();
  const note = (item: Imported): Imported => remember(imported, item.path, () => item);
  for (const account of accounts) note(await importAccount(store, account));
  const owners = new NameOwners(desired, snapshot, now());
  const save = secretSaver(store);
  const ranked = rank(lineages, now());
  for (const [at, candidate] of ranked.entries()) {
    const lineage = owners.setApart(candidate);
    const { origin, issued } = lineage;
    try {
      const found = owners.find(lineage, issued !== undefined && store.exists(pathOf(lineage, issued)), report);
      if (!found) continue;
      // The certificate first: a target without it would be ordered anew.
      const certificate = issued && note(await importCertificate(store, lineage, issued));
      const isKnown = "file" in found;
      const target = isKnown ? found : await importTarget(desired, lineage, found, save, report);
      if (!isKnown) reportOutsideFiles(target, lineage.keys, homes, report);
      owners.assign(target, lineage);
      const about = target.names.map((name) => (target.label ? `live/${linkName(name, target.label)}` : name));
      note({ path: target.file, about, added: !isKnown });
      reportUnobtained(target, lineage, report);
      if (isKnown && certificate?.added) {
        reportOmitted(report, origin, `its settings, as ${target.file} has its names already`, "compare the two files");
      } else if (isKnown) reportMissingDns(target, lineage, report);
      const replaces = outlasting(lineage, ranked.slice(at + 1));
      if (certificate) await recordHistory(store, lineage, basename(certificate.path), target.file, replaces);
    } catch (thrown) {
      const error = asError(thrown, origin);
      const facts = { subject: origin, hint: "correct that, and import again" };
      report({ type: "error", error: error.code === "bad-input" ? error.with(facts) : error });
    }
  }
  return [...imported.values()];
}

/** The one CA that the client used, apart from trials. A dry run leaves an account at the test CA. */
function onlyProvider(accounts: FoundAccount[], lineages: Lineage[]): string | undefined {
  const real = [...lineages, ...accounts].filter(({ provider }) => !isTestProvider(provider));
  const providers = unique((real.length > 0 ? real : lineages).map(({ provider }) => provider));
  return providers.length === 1 ? providers[0] : undefined;
}

export async function importAccount(store: Store, { provider, key }: FoundAccount): Promise<Imported> {
  // An old state directory may have this account under a former URL of its CA.
  const known = listAccounts(store.root).find((each) => each.provider === provider && each.keyId === keyId(key));
  const { id } = known ?? (await saveAccount(store, provider, key));
  return { path: `accounts/${id}`, about: [provider], added: !known };
}

function urlOf({ provider }: Lineage, { chain }: IssuedCertificate): string {
  return `https://${new URL(provider).host}${IMPORTED}${createHash("sha256").update(chain[0].raw).digest("hex")}`;
}

const pathOf = (lineage: Lineage, issued: IssuedCertificate): string => `certs/${hashId(urlOf(lineage, issued))}`;

async function importCertificate(store: Store, lineage: Lineage, issued: IssuedCertificate): Promise<Imported> {
  const { account } = lineage;
  const { chain, key } = issued;
  const { names } = certificateFacts(chain[0]);
  const [url, path] = [urlOf(lineage, issued), pathOf(lineage, issued)];
  if (store.exists(path)) return { path, about: names, added: false };
  const accountId = account && (await importAccount(store, account)).path.replace("accounts/", "");
  await saveCertificate(store, { url, chain, keyId: key && (await saveKey(store, key)), accountId });
  return { path, about: names, added: true };
}

/** The certificates of `others` that have all the lineage's names and outlast its own. A run would link those instead. */
function outlasting({ names, notAfter }: Candidate, others: Candidate[]): string[] {
  return others
    .filter((other) => other.notAfter > notAfter && names.every((name) => other.names.includes(name)))
    .flatMap((other) => (other.issued ? basename(pathOf(other, other.issued)) : []));
}

/** A certificate shows neither what it replaces nor its profile. Without the latter, a run would order anew to be sure. */
async function recordHistory(
  store: Store,
  { provider, notBefore, keys }: Candidate,
  id: string,
  target: string,
  replaces: string[],
): Promise<void> {
  const profile = keys["request.profile"]?.toString();
  if ((!profile && replaces.length === 0) || store.ledgers.origins.has(id)) return;
  await recordOrigin(store, id, { provider, profile, target, obtainedAt: notBefore, replaces, hasty: 0 });
}

async function importTarget(
  desired: Desired,
  lineage: Candidate,
  overlap: Overlap,
  save: SaveSecret,
  report: Report,
): Promise<Target> {
  const { names, provider, origin } = lineage;
  const keys = await withSecretsSaved(forNames(lineage.keys, names), async (secret) => {
    const path = desired.store.path(await save(secret));
    const hint = "when they change, change them there";
    report({ type: "notice", subject: origin, message: `its DNS credentials are copied to ${path}`, hint });
    return path;
  });
  const changes: Changes = { "request.provider": provider, ...keys, ...keyOf(lineage), priority: overlap.priority };
  // With it, no renewal could succeed.
  if (knownProvider(provider)?.policy.refusesMustStaple) changes["request.ocsp-must-staple"] = undefined;
  const target = await addTarget(desired, names, overDefaults(changes, desired.settings));
  reportStanding(target.file, lineage, overlap, report);
  reportOutOfReach(target, lineage, report);
  return target;
}

/** An earlier import may have lacked the credentials or acme.sh, and a target that is there is never changed. */
function reportMissingDns(target: Target, { origin, keys }: Lineage, report: Report): void {
  const isCarried = challengesIn(keys).some((challenge) => valueAt(challenge, "dns.provider"));
  if (!isCarried || challengesOf(target).some(hasDnsProvider)) return;
  const hint = "to have it, delete that file and import again";
  reportOmitted(report, origin, `its DNS set-up, as ${target.file} is there already`, hint);
}

function reportUnobtained(target: Target, { origin, unobtained }: Candidate, report: Report): void {
  const names = missingNames(target, unobtained);
  if (names.length === 0) return;
  const command = `acmake want --add-to ${[target.file, ...names].map(shellWord).join(" ")}`;
  reportOmitted(report, origin, `${abridge(names)}, which its certificate lacks`, `if that is wanted, run: ${command}`);
}

/** Which names a new target shares, and whether it has a certificate that will serve. */
function reportStanding(subject: string, lineage: Candidate, { keeping, yielding }: Overlap, report: Report): void {
  const { provider, condition } = lineage;
  const warn = (message: string, hint: string): void => report({ type: "warning", subject, message, hint });
  const files = (targets: Target[]): string => abridge(targets.map(({ file }) => file));
  if (keeping.length > 0) {
    warn(`leaves the names that they share to ${files(keeping)}`, "if its other names are retired, delete this file");
  }
  if (yielding.length > 0) {
    warn(
      `takes names from ${files(yielding)}, whose certificate is older, missing or for tests`,
      "if that target is retired, delete it",
    );
  }
  if (condition === "expired" || condition === "unissued") {
    const cause =
      condition === "expired" ? "its certificate has expired" : "has no valid certificate for all its names";
    warn(`${cause}, so the next run orders one`, "if its names are retired, delete this file");
  }
  if (isTestProvider(provider)) {
    warn("its CA is for tests, and no browser trusts it", "for a real certificate, change request.provider");
  } else if (condition === "test") {
    warn("its certificate is from a test CA, so the next run orders one", "if its names are retired, delete this file");
  }
}

/** The settings that ask for more than acmake or the CA will do. */
function reportOutOfReach({ file, key }: Target, { provider, issued, keys }: Lineage, report: Report): void {
  const margin = Number(keys["satisfy.margin"]);
  const most = issued && Math.max(1, Math.round(renewalSpan(certificateFacts(issued.chain[0]), margin * DAY) / DAY));
  if (most && margin > most) {
    const hint = `acmake renews this certificate at most ${count(most, "day")} before, unless the CA asks`;
    reportOmitted(report, file, `renewal ${count(margin, "day")} before expiry`, hint);
  }
  if (margin === 0) reportOmitted(report, file, "renewal only at expiry", HINTS.margin);
  const size = Number(keys["request.key.rsa-size"]);
  if (key.type === "rsa" && !key.reuse && size && size !== clampRsaSize(size)) {
    reportOmitted(report, file, `RSA keys of ${size} bits`, HINTS.key);
  }
  const ca = knownProvider(provider);
  if (keys["request.ocsp-must-staple"] && ca?.policy.refusesMustStaple) {
    reportOmitted(
      report,
      file,
      `Must-Staple, which ${ca.title} refuses`,
      "nothing to do: the next certificate lacks it",
    );
  }
}

/** The kind of key that the client was set to make next; that of the present key if it does not say, or reuses it. */
function keyOf({ issued, keys }: Lineage): Changes {
  const spec = issued?.key && keySpec(issued.key);
  const wanted = spec && keys["request.key.reuse"] ? {} : keys;
  const type = wanted["request.key.type"] ?? spec?.type;
  const size = Number(wanted["request.key.rsa-size"] ?? (spec?.type === "rsa" ? spec.size : 0));
  const curve = wanted["request.key.ecdsa-curve"] ?? (spec?.type === "ecdsa" ? spec.curve : undefined);
  return {
    "request.key.type": type,
    "request.key.rsa-size": type === "rsa" && size ? clampRsaSize(size) : undefined,
    "request.key.ecdsa-curve": type === "ecdsa" ? curve : undefined,
  };
}
