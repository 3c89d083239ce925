import * as v from "valibot";
import { AcmakeError } from "../base/error.ts";
import { clamp, DAY, SECOND } from "../base/time.ts";
import type { HttpReply } from "../net/transport.ts";

export interface Reply extends HttpReply {
  /** The URL that was asked. */
  url: string;
  /** Its Retry-After, by this machine's clock. */
  retryAt: number | undefined;
}

/** What every resource has besides its own fields. */
export interface Resource {
  url: string;
  /** When the CA would like to be asked again. */
  retryAt?: number | undefined;
}

export const CA_FAULT = "check that request.provider is an ACME directory's URL; if it is, the fault is the CA's";

/** Let's Encrypt's slowest limit refills in a week. A longer wait is cut to this, and one of over a year is rubbish. */
const LONGEST_RETRY_AFTER = 8 * DAY;

/** A field that acmake can do without, so that null or nonsense in it is as good as absence. */
export function lenient<S extends v.GenericSchema>(
  schema: S,
): v.SchemaWithFallback<v.OptionalSchema<S, undefined>, undefined> {
  return v.fallback(v.optional(schema), undefined);
}

/** An RFC 3339 time. */
export const Time: v.GenericSchema<string, number> = v.pipe(
  v.string(),
  v.regex(/^\d{4}-\d\d-\d\dT.+(Z|[+-]\d\d:\d\d)$/i),
  v.transform(Date.parse),
  v.finite(),
);

/** Date.parse finds a date in almost anything, so the shapes of RFC 9110 section 5.6.7 are checked first. */
export function httpDate(text = ""): number | undefined {
  if (!/^[a-z]{3,9},? .+ \d\d:\d\d:\d\d (GMT|UTC|\d{4})$/i.test(text)) return undefined;
  return Date.parse(text.replace(/\d$/, "$& GMT")) || undefined;
}

/** A date is measured against the reply's own, so that a wrong clock here does not change the wait. */
export function retryTime(headers: HttpReply["headers"], now: number): number | undefined {
  const text = headers["retry-after"]?.trim() ?? "";
  const date = httpDate(text) ?? Number.NaN;
  const wait = /^\d+$/.test(text) ? Number(text) * SECOND : date - (httpDate(headers.date) ?? now);
  return wait <= 366 * DAY ? now + clamp(wait, 0, LONGEST_RETRY_AFTER) : undefined;
}

/** Undefined unless the body is JSON. */
export function json({ body }: HttpReply): unknown {
  try {
    return JSON.parse(new TextDecoder().decode(body));
  } catch {
    return undefined;
  }
}

export function parse<T>(schema: v.GenericSchema<unknown, T>, reply: Reply, what: string): T {
  const document = json(reply);
  if (document === undefined) throw notFromCa(reply, "JSON");
  const result = v.safeParse(schema, document, { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  throw malformed(reply, what, `${v.getDotPath(issue) ?? "the reply"}: ${issue.message.slice(0, 200)}`);
}

/** For a reply whose contents do not matter, but which must not be a gateway's page with status 200. */
export function acknowledged(reply: Reply): void {
  if (reply.body.toString().trim() !== "" && json(reply) === undefined) throw notFromCa(reply, "JSON");
}

export function malformed({ url }: Reply, what: string, fault: string): AcmakeError {
  return new AcmakeError("bad-reply", `the CA sent an unusable ${what}`, { details: [url, fault], hint: CA_FAULT });
}

/** A gateway's page in place of the CA's reply, which may well be gone at the next attempt. */
export function notFromCa({ url }: Reply, expected: string): AcmakeError {
  return new AcmakeError("unreachable", `the reply from ${url} is not ${expected}`, { hint: CA_FAULT, retry: "soon" });
}

/** The URL of what the request made or found. */
export function location(reply: Reply, what: string): string {
  acknowledged(reply);
  const url = absolute(reply.headers.location, reply.url);
  if (!url) throw malformed(reply, what, "the reply has no Location header");
  return url;
}

/** The targets of the reply's links of one relation (RFC 8288). */
export function links(reply: Reply, relation: string): string[] {
  return [...(reply.headers.link ?? "").matchAll(/<([^<>]*)>([^<]*)/g)].flatMap(([, target, parameters = ""]) => {
    const [, quoted, bare] = /;\s*rel\s*=\s*(?:"([^"]*)"|([^\s;,]+))/i.exec(parameters) ?? [];
    const relations = (quoted ?? bare ?? "").toLowerCase().split(" ");
    return relations.includes(relation) ? (absolute(target, reply.url) ?? []) : [];
  });
}

/** An absolute URL is kept to the letter, because it is signed and compared as a string (RFC 8555 section 6.4). */
function absolute(reference: string | undefined, base: string): string | undefined {
  if (!reference) return undefined;
  return URL.canParse(reference) ? reference : URL.parse(reference, base)?.href;
}
