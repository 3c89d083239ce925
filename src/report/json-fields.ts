// The parts that the documents of --json share.
import * as v from "valibot";
import { ERROR_CODES } from "../base/error.ts";
import { STATES } from "../plan/plan.ts";

export function field<S extends v.GenericSchema>(schema: S, description: string): v.GenericSchema<v.InferOutput<S>> {
  return v.pipe(schema, v.description(description));
}

export const texts = v.array(v.string());
export const time = v.pipe(v.string(), v.regex(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/));

export const errorSchema = v.object({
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
});

/** Every document has `targets`, and each of them has at least these keys. */
export const targetSchema = v.object({
  file: field(v.string(), "Its path in the state directory."),
  names: texts,
  state: v.picklist(STATES),
  reason: field(v.string(), "Why it has this state, for people to read."),
  notes: field(texts, "Anything else worth knowing, such as a setting that waits for the next renewal."),
  links: field(texts, "The entries of live/ that it owns."),
  certificate: field(v.nullable(certificateSchema), "What its links lead to, or else what they are about to."),
  renewAt: field(v.nullable(time), "When the certificate falls due."),
  retryAt: field(v.nullable(time), "When a waiting target is tried again."),
  failures: field(v.number(), "How many attempts in a row have failed."),
  error: field(v.nullable(errorSchema), "Why the file is invalid, or why the last attempt failed."),
});

export type ErrorJson = v.InferOutput<typeof errorSchema>;
export type TargetJson = v.InferOutput<typeof targetSchema>;
