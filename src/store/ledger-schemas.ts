// The entries of each ledger, which are part of the format on disk. SCHEMA.md says what each ledger is for.
// Times are milliseconds since 1970. A target is named by its path, such as desired/shop, and a provider by its
// directory URL. `edit` is a target's `settingsHash`, or in an older entry its `fileTimes`.
import * as v from "valibot";
import { ATTENTION_KINDS, SEVERITIES } from "../base/attention.ts";
import { ERROR_CODES } from "../base/error.ts";
import type { Published } from "../challenge/solver.ts";
import { CHALLENGE_TYPES } from "../target/target.ts";

/** Within what a Date can hold. */
const time = v.pipe(v.number(), v.minValue(-8e15), v.maxValue(8e15));
const duration = v.pipe(v.number(), v.minValue(0), v.maxValue(8e15));
const texts = v.array(v.string());

/** How a certificate came to be. It starts in the order's record, so that it survives a crash. */
const intent = {
  provider: v.string(),
  profile: v.optional(v.string()),
  /** The certificates that this one takes over from, even if they last longer. */
  replaces: texts,
  /** Early renewals: how many certificates in a row, before this one, the CA wanted replaced while they were young. */
  hasty: v.number(),
  /** The type that worked, and any others that did for some of the names. */
  challenge: v.optional(v.picklist(CHALLENGE_TYPES)),
  otherChallenges: v.optional(v.array(v.picklist(CHALLENGE_TYPES))),
  /** The earliest persistUntil of its dns-persist-01 records. */
  recordsEndAt: v.optional(time),
};

const error = v.object({ code: v.picklist(ERROR_CODES), message: v.string(), hint: v.optional(v.string()) });

const published = v.object({
  route: v.object({ file: v.string(), challenge: v.object({ webrootPaths: texts, dns: v.object({}) }) }),
  challenges: v.array(v.object({ type: v.picklist(CHALLENGE_TYPES), name: v.string(), token: v.string() })),
});

const order = v.object({
  ...intent,
  url: v.string(),
  account: v.string(),
  names: texts,
  placedAt: time,
  edit: v.string(),
  /** Set just before the order is finalized. */
  keyId: v.optional(v.string()),
  /** The key was made for this order, and goes with it if the order dies. */
  newKey: v.optional(v.boolean()),
});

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

/** Why http-01 does not work for a name, for which another type was `used`. */
const routeFault = v.object({
  name: v.string(),
  used: v.picklist(CHALLENGE_TYPES),
  /** `ca` if the self-test passes, and so cannot show that the route is mended. */
  seenBy: v.picklist(["self-test", "ca"]),
  /** A hook took the challenge or failed at it. */
  byHook: v.boolean(),
  causes: v.array(v.string()),
  advice: v.string(),
  /** The last test passed only because port 80 was free. It is no cause for a warning, but is tested once more. */
  dormant: v.optional(v.boolean()),
});

/** What one way of sending alerts last said of an item, and when. */
const told = v.optional(v.object({ at: time, as: v.picklist([...SEVERITIES, "over"]) }));

export const LEDGERS = {
  /** By account ID. `successor` is the ID of the key that an unfinished rollover was changing to. */
  accounts: v.object({ url: v.string(), successor: v.optional(v.string()) }),
  /** By certificate ID: what the CA says about renewing it. */
  advice: v.object({
    checkedAt: time,
    nextCheck: time,
    /** The last request for it had no usable answer. */
    failed: v.optional(v.boolean()),
    window: v.optional(v.object({ start: time, end: time, renewAt: time, explanation: v.optional(v.string()) })),
    /** Without ARI, or once its window is past: the certificate's CRL, when that was last fetched, and whether it is listed. */
    crl: v.optional(v.string()),
    crlCheckedAt: v.optional(time),
    revoked: v.optional(v.boolean()),
    reason: v.optional(v.string()),
  }),
  /** By `attentionKey`: what needs attention, or did until `endedAt`. An entry stays until each way has said it is over. */
  alerts: v.object({
    item: v.object({
      kind: v.picklist(ATTENTION_KINDS),
      severity: v.picklist(SEVERITIES),
      code: v.picklist(ERROR_CODES),
      subject: v.string(),
      target: v.optional(v.string()),
      part: v.optional(v.string()),
      urgent: v.optional(v.boolean()),
      message: v.string(),
      hint: v.optional(v.string()),
    }),
    since: time,
    endedAt: v.optional(time),
    mail: told,
    webhook: told,
  }),
  /** By key ID: keys that a CA has forbidden, or has listed as compromised. */
  blocked: v.object({ at: time, cause: v.picklist(["forbidden", "compromised"]) }),
  /** By a random ID: answers that are published and not yet removed, with their target's settings but `env`. */
  challenges: v.custom<Published>((entry) => v.is(published, entry)),
  /** By path: `install` copies that were given to another user, which a confined root cannot read back. */
  copies: v.object({ stamp: v.string() }),
  /** By subject: what failed in the last run and left no other trace. Unless `alone`, it says why something is undone. */
  errors: v.object({ ...error.entries, alone: v.boolean() }),
  /** By target file. */
  failures: v.object({
    /** Failures in a row. With 0, the entry only holds `retryAfter`. */
    count: v.number(),
    at: time,
    /** The hash of the target's settings when it failed. */
    edit: v.string(),
    error,
    /** By provider. */
    retryAfter: v.record(v.string(), time),
    /** All that was wrong is that a person has yet to create DNS records. */
    awaitsRecords: v.optional(v.boolean()),
    /** The types of challenge that a CA has failed in those runs, the latest last. */
    failedTypes: v.optional(v.array(v.picklist(CHALLENGE_TYPES))),
  }),
  /** By key ID: keys that no certificate uses yet, but that were put there on purpose. */
  imports: v.object({ importedAt: time }),
  /** By provider, `binds` and `subject`: until when a CA takes no new orders, and which. */
  limits: v.object({
    provider: v.string(),
    binds: v.picklist(["ca", "account", "domain", "names", "name", "first-certificates"]),
    /** The domain, the name, or the names in order with commas between. */
    subject: v.optional(v.string()),
    at: time,
    until: time,
    error,
    /** The CA has paused the account for these names. That holds no order back, as only an order shows its end. */
    paused: v.optional(v.boolean()),
  }),
  /** By target file: the last look at its servers. Every run reads all of these, so the usual entry is short. */
  looks: v.object({
    at: time,
    /** The start of the live certificate's ID, and `verify`, as they were then. */
    certificate: v.string(),
    verify: v.optional(texts),
    /** The addresses at which that certificate was presented. */
    fresh: texts,
    faults: v.optional(v.array(serverFault)),
    /** Why the next run is to look again, even with no fault. */
    again: v.optional(v.picklist(["cut-off", "unsure"])),
  }),
  /** By link name: a change, the paths of the hooks that were there for it, and the names of those that took it. */
  notifications: v.object({ since: time, hooks: v.optional(texts, []), taken: texts }),
  /** By target file: its newest order, and any `earlier` ones that are still open, such as at another CA. */
  orders: v.object({ ...order.entries, earlier: v.optional(v.array(order)) }),
  /** By certificate ID. */
  origins: v.object({
    ...intent,
    target: v.string(),
    label: v.optional(v.string()),
    edit: v.optional(v.string()),
    obtainedAt: time,
  }),
  /** By target file. With no `faults`, http-01 was passed over, has been looked into, and is no cause for a warning. */
  routes: v.object({ edit: v.string(), faults: v.array(routeFault) }),
  /** Has the one entry "last". An older release drops the optional fields, and they are learned again. */
  runs: v.object({
    at: time,
    ok: v.boolean(),
    /** A CA's clock less ours, as last seen. */
    clockOffset: v.number(),
    /** base/gaps.ts explains these two. */
    countedAt: v.optional(time),
    gaps: v.optional(v.array(v.object({ at: time, length: duration }))),
    /** The timer or cron job that runs most often, and whether it is the only one. */
    job: v.optional(v.object({ file: v.string(), interval: duration, delay: duration, alone: v.boolean() })),
    /** When jobs were last looked for, and a hash of the state that their files were in. */
    look: v.optional(v.object({ at: time, stamp: v.string() })),
    /** When the daemon last began a run. */
    daemonAt: v.optional(time),
  }),
};

export type OrderRecord = Readonly<v.InferOutput<typeof order>>;
export type RouteFault = Readonly<v.InferOutput<typeof routeFault>>;
export type Look = v.InferOutput<typeof LEDGERS.looks>;
export type ServerFault = v.InferOutput<typeof serverFault>;
export type Presented = v.InferOutput<typeof presented>;
