import * as v from "valibot";
import { lenient, malformed, parse, type Reply, type Resource, Time } from "./reply.ts";

/** When the CA would like a certificate to be renewed (RFC 9773 section 4.2). */
export interface RenewalInfo extends Resource {
  start: number;
  end: number;
  explanationUrl?: string | undefined;
}

const RenewalInfoSchema = v.object({
  suggestedWindow: v.object({ start: Time, end: Time }),
  explanationURL: lenient(v.pipe(v.string(), v.maxLength(2000), v.url())),
});

export function parseRenewalInfo(reply: Reply): RenewalInfo {
  const { suggestedWindow: window, explanationURL: explanationUrl } = parse(RenewalInfoSchema, reply, "renewal window");
  if (window.end <= window.start) throw malformed(reply, "renewal window", "it does not end after it starts");
  return { ...window, explanationUrl, url: reply.url, retryAt: reply.retryAt };
}
