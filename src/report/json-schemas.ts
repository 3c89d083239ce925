// What --json prints. Commands import only the types; scripts/schemas.mjs writes schema/ from JSON_SCHEMAS.
import * as v from "valibot";
import { ATTENTION_KINDS, SEVERITIES } from "../base/attention.ts";
import { ERROR_CODES } from "../base/error.ts";
import { CHECKS, FINDING_STATUSES } from "../check/finding.ts";
import { STATES } from "../plan/plan.ts";
import { SERVER_FAULTS } from "../store/ledger-schemas.ts";
import { CHALLENGE_TYPES } from "../target/target.ts";
import { entrySchema, logSchema } from "./log-schema.ts";

function field<S extends v.GenericSchema>(schema: S, description: string): v.GenericSchema<v.InferOutput<S>> {
  return v.pipe(schema, v.description(description));
}

const texts = v.array(v.string());
export const time = v.pipe(v.string(), v.regex(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/));

const errorSchema = v.object({
  code: v.picklist(ERROR_CODES),
  subject: field(v.nullable(v.string()), "The file, name or hook that it is about."),
  message: v.string(),
  hint: field(v.nullable(v.string()), "The next step."),
});

const certificateSchema = v.object({
  id: field(v.string(), "Its directory in certs/."),
  names: texts,
  issuer: field(v.string(), "The issuer's common name."),
  serial: field(v.string(), "In hexadecimal."),
  notBefore: time,
  notAfter: time,
  keyId: field(v.string(), "Its key's directory in keys/."),
  keyType: v.nullable(v.picklist(["rsa", "ecdsa"])),
  keySha256: field(v.string(), 'SHA-256 of the public key in hexadecimal: the data of a "3 1 1" TLSA record.'),
  placeholder: field(v.boolean(), "A self-signed stand-in."),
  revoked: field(v.boolean(), "It is known to be revoked."),
});

const serverSchema = v.object({
  address: field(v.string(), "HOST:PORT."),
  listed: field(v.boolean(), "It is under verify, and was not merely found on this machine."),
  state: field(v.picklist(["live", ...SERVER_FAULTS]), "What it presents. Only a listed one is other or unreachable."),
  name: field(v.nullable(v.string()), "The name for which it is at fault."),
  program: field(v.nullable(v.string()), "What holds the port, for a server on this machine that is at fault."),
  certificate: field(
    v.nullable(
      v.object({
        id: field(v.nullable(v.string()), "Its directory in certs/, if it has one."),
        serial: field(v.string(), "In hexadecimal."),
        notAfter: time,
      }),
    ),
    "The one that it presents.",
  ),
  reason: field(v.nullable(v.string()), "Why it showed no certificate."),
});

const servedSchema = v.object({
  at: time,
  complete: field(v.boolean(), "False if some servers have yet to be asked."),
  servers: field(v.array(serverSchema), "Those that are listed, and those found with a live or a stale certificate."),
});

/** A target has at least these keys in every document. */
export const targetSchema = v.object({
  file: field(v.string(), "Its path in the state directory."),
  names: texts,
  state: v.picklist(STATES),
  reason: field(v.string(), "Why it has this state, for people to read."),
  notes: field(texts, "Anything else worth knowing, such as a setting that waits for the next renewal."),
  links: field(texts, "The entries of live/ that it owns."),
  certificate: field(v.nullable(certificateSchema), "What its links lead to, or else what they are about to."),
  served: field(v.nullable(servedSchema), "The last look at its servers."),
  renewAt: field(v.nullable(time), "When the certificate falls due."),
  retryAt: field(v.nullable(time), "When a waiting target is tried again."),
  failures: field(v.number(), "How many attempts in a row have failed."),
  error: field(v.nullable(errorSchema), "Why the file is invalid, or why the last attempt failed."),
});

const attentionSchema = v.object({
  kind: v.picklist(ATTENTION_KINDS),
  severity: field(v.picklist(SEVERITIES), "An error makes a run exit 1."),
  target: field(v.nullable(v.string()), "The file of the target that it concerns."),
  subject: field(v.string(), "The file, name or hook that it is about."),
  message: v.string(),
  details: texts,
  hint: field(v.nullable(v.string()), "The next step."),
});

export type AttentionJson = v.InferOutput<typeof attentionSchema>;
export type CertificateJson = v.InferOutput<typeof certificateSchema>;
export type ErrorJson = v.InferOutput<typeof errorSchema>;
export type ServerJson = v.InferOutput<typeof serverSchema>;
export type TargetJson = v.InferOutput<typeof targetSchema>;

const notificationsOwed = field(texts, "Entries of live/ for which a live-updated hook has yet to succeed.");

const status = v.object({
  targets: field(v.array(targetSchema), "Most urgent first."),
  accounts: field(
    v.nullable(v.array(v.object({ id: v.string(), provider: v.string(), url: v.nullable(v.string()) }))),
    "Null for a user who may not read accounts/.",
  ),
  hooks: field(texts, "Their paths, in the order they run."),
  notificationsOwed,
  lastRun: v.nullable(v.object({ at: time, ok: v.boolean() })),
  attention: field(v.array(attentionSchema), "What makes --check exit 1."),
});

const wholeCertificate = v.object({
  ...certificateSchema.entries,
  rsaSize: field(v.nullable(v.number()), "In bits."),
  ecdsaCurve: field(v.nullable(v.string()), "As in a target file, such as nistp256."),
  chain: field(
    v.array(v.object({ subject: v.string(), issuer: v.string(), notAfter: time })),
    "The certificates that follow it in fullchain, with their common names.",
  ),
  provider: field(v.nullable(v.string()), "The directory URL of the CA that issued it, if that is on record."),
  profile: field(v.nullable(v.string()), "The one that it was ordered with."),
  obtainedAt: field(v.nullable(time), "Null if another client obtained it."),
  challenge: field(v.nullable(v.picklist(CHALLENGE_TYPES)), "How it was validated, if that is on record."),
  renewalWindow: field(
    v.nullable(v.object({ start: time, end: time, explanation: v.nullable(v.string()), checkedAt: time })),
    "When its CA suggests renewing it (ARI), as of checkedAt.",
  ),
});

const show = v.object({
  link: field(v.nullable(v.string()), "Its entry of live/, which may not exist yet. Null if an invalid file hides it."),
  target: field(v.nullable(targetSchema), "Null for a link that no target wants."),
  certificate: field(v.nullable(wholeCertificate), "What this link leads to, or else what it is about to."),
  paths: field(
    v.nullable(
      v.object({ fullchain: v.string(), privkey: v.nullable(v.string()), cert: v.string(), chain: v.string() }),
    ),
    "Absolute, and through the link, so that they follow each renewal. A key that is held elsewhere has none.",
  ),
  copies: field(v.array(v.object({ path: v.string(), contents: texts })), "The target's install list."),
  otherLinks: field(texts, "Other entries of live/ for the name: with another label, or for its wildcard."),
  attention: field(v.array(attentionSchema), "What concerns it, of that which makes status --check exit 1."),
  entries: field(
    v.nullable(v.array(entrySchema)),
    "The log of the last few runs that concerned it, oldest first. Null for a user who may not read the log.",
  ),
});

const action = v.picklist(["repair", "placeholder", "order", "collect", "link", "install"]);

const plan = v.object({
  targets: v.array(
    v.object({ ...targetSchema.entries, actions: field(v.array(action), "What reconcile would do for it, in turn.") }),
  ),
  uncollected: field(texts, "IDs of the certificates that acmetool ordered and did not download."),
  revocations: field(texts, "IDs of the certificates that are marked to be revoked."),
  notificationsOwed,
  errors: field(v.array(errorSchema), "What would fail on this machine, whatever the CA says."),
});

const reconcile = v.object({
  targets: field(v.array(targetSchema), "As they are after the run."),
  changed: field(texts, "The entries of live/ that moved."),
  errors: field(v.array(errorSchema), "Everything that failed in this run."),
});

const finding = v.object({
  check: v.picklist(CHECKS),
  status: field(v.picklist(FINDING_STATUSES), "A warning is something that may be wrong, or could not be looked at."),
  subject: field(v.nullable(v.string()), "The name, CA, hook or file that it is about."),
  message: v.string(),
  details: texts,
  hint: field(v.nullable(v.string()), "The next step."),
});

const check = v.object({
  ok: field(v.boolean(), "No finding has failed."),
  targets: v.array(v.object({ ...targetSchema.entries, findings: v.array(finding) })),
  newTarget: field(
    v.nullable(v.object({ names: texts, findings: v.array(finding) })),
    "The names that were given and have no target, tried as the one that want would write for them.",
  ),
  findings: field(v.array(finding), "About the CAs and this machine."),
});

const cull = v.object({
  targets: v.array(targetSchema),
  simulated: field(v.boolean(), "Nothing was really removed."),
  removed: field(texts, "Paths in the state directory."),
});

export type CullJson = v.InferOutput<typeof cull>;
export type CheckJson = v.InferOutput<typeof check>;
export type ShowJson = v.InferOutput<typeof show>;
export type StatusJson = v.InferOutput<typeof status>;
export type PlanJson = v.InferOutput<typeof plan>;
export type ReconcileJson = v.InferOutput<typeof reconcile>;
export type Action = v.InferOutput<typeof action>;

export const JSON_SCHEMAS: Record<string, v.GenericSchema> = {
  status,
  show,
  plan,
  reconcile,
  want: reconcile,
  check,
  cull,
  log: logSchema,
};
