import type { AttentionItem } from "../base/attention.ts";
import type { AcmakeError } from "../base/error.ts";
import type { TargetPlan } from "../plan/plan.ts";
import type { Outcome } from "../run/reconcile.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Presented } from "../store/ledger-schemas.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { type LastLook, lastLook } from "../verify/last-look.ts";
import type {
  AttentionJson,
  CertificateJson,
  ErrorJson,
  ReconcileJson,
  ServerJson,
  TargetJson,
} from "./json-schemas.ts";

export function reconcileJson({ targets, changed, errors, snapshot }: Outcome): ReconcileJson {
  return { targets: targets.map((plan) => targetJson(plan, snapshot)), changed, errors: errors.map(errorJson) };
}

export function timeJson(time: number): string {
  return new Date(time).toISOString().replace(/\.\d+/, "");
}

export function errorJson(error: Pick<AcmakeError, "code" | "message"> & Partial<AcmakeError>): ErrorJson {
  return { code: error.code, subject: error.subject ?? null, message: error.message, hint: error.hint ?? null };
}

export function attentionJson(item: AttentionItem): AttentionJson {
  const { kind, severity, target = null, subject, message, details = [], hint = null } = item;
  return { kind, severity, target, subject, message, details, hint };
}

/** The certificate that is live, even when a better one waits to be linked, because that is what visitors get. */
export function currentCertificate(plan: TargetPlan): StoredCertificate | undefined {
  return plan.state === "invalid" ? undefined : (plan.served ?? plan.certificate);
}

export function targetJson(plan: TargetPlan, snapshot: Snapshot): TargetJson {
  const { file, names, state, reason } = plan;
  const valid = plan.state === "invalid" ? undefined : plan;
  const certificate = currentCertificate(plan);
  const cause = valid?.limit ?? valid?.failure;
  const error = plan.state === "invalid" ? plan.error : cause && { ...cause.error, subject: file };
  const look = valid && lastLook(valid, snapshot);
  return {
    file,
    names,
    state,
    reason,
    notes: valid?.notes ?? [],
    links: valid?.claim.links ?? [],
    certificate: certificate ? certificateJson(certificate, valid?.revoked ?? false) : null,
    served: look ? servedJson(look) : null,
    renewAt: valid?.due ? timeJson(valid.due.at) : null,
    retryAt: valid?.retryAt ? timeJson(valid.retryAt) : null,
    failures: valid?.failure?.count ?? 0,
    error: error ? errorJson(error) : null,
  };
}

export function certificateJson(certificate: StoredCertificate, revoked: boolean): CertificateJson {
  const { id, names, issuer, serial, keyId, key, keySha256, placeholder } = certificate;
  const [notBefore, notAfter] = [timeJson(certificate.notBefore), timeJson(certificate.notAfter)];
  return {
    id,
    names,
    issuer,
    serial,
    notBefore,
    notAfter,
    keyId,
    keyType: key?.type ?? null,
    keySha256,
    placeholder,
    revoked,
  };
}

function servedJson({ at, complete, listed, certificate: live, fresh, faults }: LastLook): TargetJson["served"] {
  const brief = ({
    id,
    serial,
    notAfter,
  }: Pick<Presented, "id" | "serial" | "notAfter">): ServerJson["certificate"] => ({
    id: id ?? null,
    serial,
    notAfter: timeJson(notAfter),
  });
  const faulty = faults.map(
    ({ address, state, name, program = null, certificate, reason = null }): ServerJson => ({
      address,
      listed,
      state,
      name,
      program,
      certificate: certificate ? brief(certificate) : null,
      reason,
    }),
  );
  const fine = fresh.map(
    (address): ServerJson => ({
      address,
      listed,
      state: "live",
      name: null,
      program: null,
      certificate: brief(live),
      reason: null,
    }),
  );
  return { at: timeJson(at), complete, servers: [...faulty, ...fine] };
}
