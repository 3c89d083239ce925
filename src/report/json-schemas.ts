// What --json prints. Commands import only the types; scripts/schemas.mjs writes schema/ from JSON_SCHEMAS.
import * as v from "valibot";
import { checkSchema } from "./check-schema.ts";
import { cullSchema } from "./cull-schema.ts";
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

const action = v.picklist(["order", "collect", "link", "placeholder", "install"]);

const plan = v.object({
  targets: v.array(
    v.object({ ...targetSchema.entries, actions: field(v.array(action), "What reconcile would do for it.") }),
  ),
  revocations: field(texts, "IDs of the certificates that are marked to be revoked."),
  notificationsOwed,
});

const reconcile = v.object({
  targets: field(v.array(targetSchema), "As they are after the run."),
  changed: field(texts, "The entries of live/ that moved."),
  errors: field(v.array(errorSchema), "Everything that failed in this run."),
});

export type StatusJson = v.InferOutput<typeof status>;
export type PlanJson = v.InferOutput<typeof plan>;
export type ReconcileJson = v.InferOutput<typeof reconcile>;
export type Action = v.InferOutput<typeof action>;

export const JSON_SCHEMAS: Record<string, v.GenericSchema> = {
  status,
  plan,
  reconcile,
  want: reconcile,
  check: checkSchema,
  cull: cullSchema,
};
