// What check --json prints.
import * as v from "valibot";
import { CHECKS, FINDING_STATUSES } from "../check/finding.ts";
import { field, targetSchema, texts } from "./json-fields.ts";

const finding = v.object({
  check: v.picklist(CHECKS),
  status: field(v.picklist(FINDING_STATUSES), "A warning is something that may be wrong, or could not be looked at."),
  subject: field(v.nullable(v.string()), "The name, CA, hook or file that it is about."),
  message: v.string(),
  details: texts,
  hint: field(v.nullable(v.string()), "The next step."),
});

export const checkSchema = v.object({
  ok: field(v.boolean(), "No finding has failed."),
  targets: v.array(v.object({ ...targetSchema.entries, findings: v.array(finding) })),
  findings: field(v.array(finding), "About the CAs and this machine."),
});

export type CheckJson = v.InferOutput<typeof checkSchema>;
