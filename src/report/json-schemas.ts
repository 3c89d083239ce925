// What --json prints. Commands import only the types; scripts/schemas.mjs writes schema/ from JSON_SCHEMAS.
import * as v from "valibot";
import { CHECKS, FINDING_STATUSES } from "../check/finding.ts";
import { errorSchema, field, targetSchema, texts, time } from "./json-fields.ts";

const notificationsOwed = field(texts, "Entries of live/ whose change some hook has still to take.");

const status = v.object({
  targets: field(v.array(targetSchema), "Most urgent first."),
  accounts: field(
    v.nullable(v.array(v.object({ id: v.string(), provider: v.string(), url: v.nullable(v.string()) }))),
    "Null for a user who may not read accounts/.",
  ),
  hooks: field(texts, "Their paths, in the order they run."),
  notificationsOwed,
  lastRun: v.nullable(v.object({ at: time, ok: v.boolean() })),
  attention: field(v.array(v.object({ subject: v.string(), message: v.string() })), "What makes --check exit 1."),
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
  findings: field(v.array(finding), "About the CAs and this machine."),
});

const cull = v.object({
  targets: v.array(targetSchema),
  simulated: field(v.boolean(), "Nothing was really removed."),
  removed: field(texts, "Paths in the state directory."),
});

export type CullJson = v.InferOutput<typeof cull>;
export type CheckJson = v.InferOutput<typeof check>;
export type StatusJson = v.InferOutput<typeof status>;
export type PlanJson = v.InferOutput<typeof plan>;
export type ReconcileJson = v.InferOutput<typeof reconcile>;
export type Action = v.InferOutput<typeof action>;

export const JSON_SCHEMAS: Record<string, v.GenericSchema> = {
  status,
  plan,
  reconcile,
  want: reconcile,
  check,
  cull,
};
