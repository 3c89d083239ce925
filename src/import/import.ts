// Copies what another client holds into the store, and changes nothing that is there already.
import { createHash } from "node:crypto";
import { basename } from "node:path";
import { groupBy, remember, unique } from "../base/collections.ts";
import { asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { hashId } from "../pki/id.ts";
import { keyId, keySpec } from "../pki/keys.ts";
import { listAccounts, saveAccount } from "../store/accounts.ts";
import { recordOrigin, saveCertificate } from "../store/certificates.ts";
import { addTarget, adoptDefaults, type Desired, findTarget, openDesired } from "../store/desired.ts";
import { saveKey } from "../store/keys.ts";
import { takeSnapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import type { Changes } from "../target/edit.ts";
import { isStaging } from "../target/providers.ts";
import { clampRsaSize } from "../target/target.ts";
import type { Found, FoundAccount, IssuedCertificate, Lineage } from "./found.ts";

/** An account, certificate or target that the import put in the state directory, or found there already. */
interface Imported {
  path: string;
  /** The provider of an account, or the names of a certificate or target. */
  about: string[];
  /** False if it was there before. */
  added: boolean;
}

export async function importFound(store: Store, { accounts, lineages }: Found, report: Report): Promise<Imported[]> {
  const desired = await openDesired(store, await takeSnapshot(store));
  const [provider, ...others] = unique([...lineages, ...accounts].map((each) => each.provider));
  if (others.length === 0) await adoptDefaults(desired, { "request.provider": provider });

  const imported = new Map<string, Imported>();
  const note = (item: Imported): Imported => remember(imported, item.path, () => item);
  for (const account of accounts) note(await importAccount(store, account));
  for (const lineage of withLabels(lineages)) {
    try {
      // The certificate first: a target without it would be ordered anew.
      const certificate = lineage.issued && note(await importCertificate(store, lineage, lineage.issued));
      const target = note(await importTarget(desired, lineage, report));
      if (certificate) await recordProfile(store, lineage, basename(certificate.path), target.path);
    } catch (thrown) {
      const error = asError(thrown, lineage.origin);
      const facts = { subject: lineage.origin, hint: "correct that, and import again" };
      report({ type: "error", error: error.code === "bad-input" ? error.with(facts) : error });
    }
  }
  return [...imported.values()];
}

export async function importAccount(store: Store, { provider, key }: FoundAccount): Promise<Imported> {
  // An old state directory may have this account under a former URL of its CA.
  const known = listAccounts(store.root).find((each) => each.provider === provider && each.keyId === keyId(key));
  const { id } = known ?? (await saveAccount(store, provider, key));
  return { path: `accounts/${id}`, about: [provider], added: !known };
}

async function importCertificate(store: Store, lineage: Lineage, { chain, key }: IssuedCertificate): Promise<Imported> {
  const { provider, account, names } = lineage;
  const url = `https://${new URL(provider).host}/imported/${createHash("sha256").update(chain[0].raw).digest("hex")}`;
  const path = `certs/${hashId(url)}`;
  if (store.exists(path)) return { path, about: names, added: false };
  const accountId = account && (await importAccount(store, account)).path.replace("accounts/", "");
  await saveCertificate(store, { url, chain, keyId: await saveKey(store, key), accountId });
  return { path, about: names, added: true };
}

/** A certificate does not show its profile. Without this record, a run would replace it to be sure of the profile. */
async function recordProfile(
  store: Store,
  { provider, issued, keys }: Lineage,
  id: string,
  target: string,
): Promise<void> {
  const profile = keys["request.profile"];
  if (!issued || typeof profile !== "string" || store.ledgers.origins.has(id)) return;
  const obtainedAt = Date.parse(issued.chain[0].validFrom);
  await recordOrigin(store, id, { provider, profile, target, obtainedAt, replaces: [], hasty: 0 });
}

async function importTarget(desired: Desired, lineage: Lineage, report: Report): Promise<Imported> {
  const { names, provider, issued, keys } = lineage;
  const known = findTarget(desired, names, String(keys.label ?? desired.settings.label));
  if (known) return { path: known.file, about: known.names, added: false };

  const { file } = await addTarget(desired, names, { "request.provider": provider, ...keyOf(issued), ...keys });
  const script = keys["request.challenge.dns.command"];
  if (script) {
    const hint = "make sure that no other user can change the script";
    report({ type: "notice", subject: file, message: `acmake will run ${script} to publish DNS records`, hint });
  }
  return { path: file, about: names, added: true };
}

function keyOf(issued: IssuedCertificate | undefined): Changes {
  const spec = issued && keySpec(issued.key);
  return {
    "request.key.type": spec?.type,
    "request.key.rsa-size": spec?.type === "rsa" ? clampRsaSize(spec.size) : undefined,
    "request.key.ecdsa-curve": spec?.type === "ecdsa" ? spec.curve : undefined,
  };
}

/**
 * Where lineages repeat names, the first gives the target its settings: so test certificates come last, and newer ones
 * before older. An RSA twin of an ECDSA certificate gets a label, since one link cannot lead to both.
 */
function withLabels(lineages: Lineage[]): Lineage[] {
  const isTest = ({ provider }: Lineage): number => Number(isStaging(provider));
  const expiry = ({ issued }: Lineage): number => (issued ? Date.parse(issued.chain[0].validTo) : 0);
  const typeOf = ({ issued }: Lineage): string | undefined => issued && keySpec(issued.key)?.type;
  const ordered = lineages.toSorted((a, b) => isTest(a) - isTest(b) || expiry(b) - expiry(a));
  return [...groupBy(ordered, (lineage) => `${isTest(lineage)} ${lineage.names.toSorted()}`).values()].flatMap(
    (twins) => {
      if (!["rsa", "ecdsa"].every((type) => twins.some((twin) => typeOf(twin) === type))) return twins;
      return twins.map((twin) => {
        const type = typeOf(twin);
        return { ...twin, keys: { ...twin.keys, "satisfy.key.type": type, label: type === "rsa" ? type : undefined } };
      });
    },
  );
}
