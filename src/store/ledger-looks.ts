import * as v from "valibot";

/** Within what a Date can hold. */
const time = v.pipe(v.number(), v.minValue(-8e15), v.maxValue(8e15));
const texts = v.array(v.string());

export const SERVER_FAULTS = ["stale", "other", "unreachable"] as const;

/** A certificate that a server presents. It has an `id` if it is in certs/, and a `link` if one leads to it. */
const presented = v.object({
  id: v.optional(v.string()),
  link: v.optional(v.string()),
  placeholder: v.optional(v.boolean()),
  names: v.string(),
  issuer: v.string(),
  serial: v.string(),
  notAfter: time,
});

const serverFault = v.object({
  address: v.string(),
  state: v.picklist(SERVER_FAULTS),
  /** The IP address that was asked, and the target's name that it was asked for. */
  host: v.string(),
  name: v.string(),
  /** Other addresses of the same server. */
  also: v.optional(texts),
  program: v.optional(v.string()),
  certificate: v.optional(presented),
  /** Why there was no certificate. */
  reason: v.optional(v.string()),
  /** How many looks in a row it has not answered, since it was seen to be stale. */
  missed: v.optional(v.number()),
});

/** By target file: the last look at its servers. Every run reads all of these, so the usual entry is short. */
export const looks = v.object({
  at: time,
  /** The start of the live certificate's ID, and `verify`, as they were then. */
  certificate: v.string(),
  verify: v.optional(texts),
  /** The addresses at which that certificate was presented. */
  fresh: texts,
  faults: v.optional(v.array(serverFault)),
  /** Why the next run is to look again, even with no fault. */
  again: v.optional(v.picklist(["cut-off", "hooks", "unsure"])),
});

export type Look = v.InferOutput<typeof looks>;
export type ServerFault = v.InferOutput<typeof serverFault>;
export type Presented = v.InferOutput<typeof presented>;
