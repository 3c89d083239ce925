// The key and the CSR of a new certificate.
import type { KeyObject } from "node:crypto";
import { existsSync, realpathSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { readBytes } from "../base/read.ts";
import { generateKey, type KeySpec, keyId, keySpec } from "../pki/keys.ts";
import { isEditedSince } from "../plan/backoff.ts";
import { commonKeySpec, keyFits, keySpecFor } from "../plan/key.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import { isCompromised } from "../store/certificates.ts";
import { readIntactKey, readKey } from "../store/keys.ts";
import type { OrderRecord } from "../store/ledger-schemas.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { StoredTarget } from "../store/target-reader.ts";
import type { Target } from "../target/target.ts";

/** Nothing here writes, so `check` can use it without the lock. */
interface Reader {
  store: { root: string };
  snapshot: Snapshot;
  report: Report;
}

export interface CertificateRequest {
  /** In DER. */
  csr: Uint8Array;
  keyId: string;
  /** A key that was made for this request, and is not stored yet. */
  newKey?: KeyObject | undefined;
}

/**
 * Throws at once if the settings cannot be met. The slow work starts when the function it returns is first called.
 * If the CA has just `refused` the target's key, the request has a new one, of a kind that is more widely taken.
 */
export function prepareRequest(
  reader: Reader,
  plan: ValidPlan,
  { refused = false } = {},
): () => Promise<CertificateRequest> {
  const { target } = plan.claim;
  refuseBlocked(reader, target);
  const kept = target.key.id ? pinnedKey(reader, target, target.key.id) : reusedKey(reader, plan, refused);
  let request: Promise<CertificateRequest> | undefined;

  async function make(): Promise<CertificateRequest> {
    const loading = import("../pki/x509.ts");
    if (target.csr) {
      const { der, keyId } = (await loading).parseCsr(readBytes(target.csr.path) ?? Buffer.of(), target.csr.path);
      return { csr: der, keyId };
    }
    const key = kept ?? (await generateKey(newKeySpec(plan, refused)));
    const csr = await (await loading).createCsr(key, target.requestNames, target);
    return { csr, keyId: keyId(key), newKey: kept ? undefined : key };
  }
  return () => (request ??= make());
}

/** Whether the settings leave room for a key that the CA might take. */
export function hasOtherKey(plan: ValidPlan, objection: "forbidden" | "kind"): boolean {
  if (wayToOtherKey(plan.claim.target)) return false;
  const { key } = plan.claim.target;
  const old = oldCertificate(plan);
  const sent = key.reuse && old && keyFits(old, key) ? old.key : newKeySpec(plan, false);
  return objection === "forbidden" || !isDeepStrictEqual(newKeySpec(plan, true), sent);
}

/** What a person must do for a target whose key acmake cannot change. */
export function wayToOtherKey({ csr, key }: Target): string | undefined {
  if (csr) return `acmake cannot change this key: make a new one, and put a request for it in ${csr.path}`;
  if (!key.id) return undefined;
  return "acmake never changes a pinned key: remove request.key.id, or name another key from: acmake import-key FILE";
}

function newKeySpec(plan: ValidPlan, refused: boolean): KeySpec {
  const old = oldCertificate(plan)?.key;
  return keySpecFor(plan.claim.target, old && refused ? commonKeySpec(old) : old);
}

function oldCertificate({ certificate, served }: ValidPlan): StoredCertificate | undefined {
  return [certificate, served].find((each) => each && !each.placeholder);
}

/** The CSR for the key that an earlier run made for this order, unless the settings have changed since. */
export async function repeatRequest(
  reader: Reader,
  target: StoredTarget,
  record: OrderRecord,
): Promise<Uint8Array | undefined> {
  const { keyId, newKey } = record;
  const key = keyId && newKey && !isEditedSince(target, record) ? readIntactKey(reader.store.root, keyId) : undefined;
  return key && (await import("../pki/x509.ts")).createCsr(key, target.requestNames, target);
}

/** Whether a certificate for this key could serve the target. */
export function holdsKey(reader: Reader, { csr }: Target, id: string): boolean {
  return csr ? csr.keyId === id : readIntactKey(reader.store.root, id) !== undefined;
}

function refuseBlocked({ store, snapshot }: Reader, target: Target): void {
  const id = target.csr?.keyId ?? target.key.id;
  if (!id) return;
  const cause = isCompromised(store.root, snapshot, id) ? "compromised" : snapshot.ledgers.blocked.get(id)?.cause;
  if (!cause) return;
  const fate = cause === "compromised" ? "was revoked as compromised" : "is forbidden by the CA";
  const message = `the key in ${target.csr?.path ?? `keys/${id}`} ${fate}`;
  throw new AcmakeError("bad-input", message, { hint: wayToOtherKey(target) });
}

function pinnedKey({ store }: Reader, { requiredKeyType }: Target, id: string): KeyObject {
  const key = readKey(store.root, id);
  if (!key) {
    throw new AcmakeError("bad-input", `request.key.id names keys/${id}, which is not there`, {
      hint: "add the key with: acmake import-key FILE",
    });
  }
  if (requiredKeyType && keySpec(key)?.type !== requiredKeyType) {
    throw new AcmakeError("bad-input", `request.key.id is not an ${requiredKeyType} key, as satisfy.key.type demands`, {
      hint: "change one of the two",
    });
  }
  return key;
}

/** The key of a revoked certificate may be why it was revoked, so it is never used again. */
function reusedKey(reader: Reader, plan: ValidPlan, refused: boolean): KeyObject | undefined {
  const { store, snapshot, report } = reader;
  const { key, file, csr } = plan.claim.target;
  if (!key.reuse || csr) return undefined;
  const old = plan.served ?? plan.certificate ?? readDamaged(reader, plan);
  if (!old || old.placeholder) return undefined;
  const revoked = [old, ...plan.covering].some(
    ({ id, keyId, revocation }) => keyId === old.keyId && (revocation || snapshot.ledgers.advice.get(id)?.revoked),
  );
  const unusable = revoked
    ? "its certificate is revoked"
    : refused || snapshot.ledgers.blocked.has(old.keyId)
      ? "the CA does not take it"
      : undefined;
  const reused = old.hasKey && !unusable && keyFits(old, key) ? readKey(store.root, old.keyId) : undefined;
  if (reused) return reused;
  const cause = unusable ?? (old.hasKey ? "request.key differs" : "it is missing");
  const hint = "update any TLSA records and pins; acmake status --json shows the new key's hash";
  report({ type: "warning", subject: file, message: `the key is not reused, as ${cause}`, hint });
  return undefined;
}

type DamagedCertificate = Pick<StoredCertificate, "id" | "keyId" | "key" | "hasKey" | "placeholder" | "revocation">;

/** What can still be told of a served certificate that is too damaged to read. */
function readDamaged(reader: Reader, { claim }: ValidPlan): DamagedCertificate | undefined {
  const { store, snapshot } = reader;
  const id = claim.links.map((link) => snapshot.live.get(link)).find(Boolean);
  if (!id) return undefined;
  const path = (name: string): string => join(store.root, "certs", id, name);
  const has = (name: string): boolean => existsSync(path(name));
  const keyId = has("privkey") ? basename(dirname(realpathSync(path("privkey")))) : "";
  const key = readIntactKey(reader.store.root, keyId);
  const revocation = has("revoke") || has("revoked") ? "wanted" : undefined;
  return { id, keyId, key: key && keySpec(key), hasKey: key !== undefined, placeholder: has("selfsigned"), revocation };
}
