import * as v from "valibot";
import { ATTENTION_KINDS, SEVERITIES } from "../base/attention.ts";
import { ERROR_CODES } from "../base/error.ts";

const time = v.pipe(v.number(), v.minValue(-8e15), v.maxValue(8e15));

/** What one way of sending alerts last said of an item, and when. */
const told = v.optional(v.object({ at: time, as: v.picklist([...SEVERITIES, "over"]) }));

/** By `attentionKey`: what needs attention, or did until `endedAt`. An entry stays until each way has said it is over. */
export const alerts = v.object({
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
});
