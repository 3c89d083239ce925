// What the providers that speak JSON over HTTP have in common.
import * as v from "valibot";
import { unique } from "../../base/collections.ts";
import { AcmakeError } from "../../base/error.ts";
import { retry } from "../../base/retry.ts";
import { redact } from "../../base/text.ts";
import { SECOND } from "../../base/time.ts";
import type { HttpReply, HttpRequest } from "../../net/transport.ts";
import type { Shared, TxtRecord } from "./provider.ts";
import { suffixes } from "./query.ts";

interface Service {
  /** As errors call it. */
  name: string;
  url: string;
  headers: Record<string, string>;
  /** Blanked out of what the service says. */
  secrets: string[];
  /** The next step when it refuses the credentials. */
  credentialsHint: string;
  /** For a service that says so with another status than 401 or 403. */
  refusesCredentials?(reply: ApiReply): boolean;
  /** Further statuses that are worth another try. */
  transient?: number[];
  /** For a service that rations its calls. Each try passes through it, and its waits count towards no time limit. */
  ration?(send: () => Promise<HttpReply>, signal: AbortSignal): Promise<HttpReply>;
}

export interface ApiReply {
  status: number;
  /** Undefined unless the body is JSON. */
  json: unknown;
}

interface Call<T> {
  method: HttpRequest["method"];
  path: string;
  body?: object;
  /** What a good reply holds. */
  expect: v.GenericSchema<unknown, T>;
  /** Picks out a failure that means the work is already done. */
  tolerate?(reply: ApiReply): boolean;
  /** From then on the call may have had its effect, however it ends. */
  onSend?(): void;
}

export type Api = <T>(call: Call<T>, signal: AbortSignal) => Promise<T>;

/** For a call whose status says it all. */
export const anything = v.unknown();

const CHECK_URL = "check request.challenge.dns.url, and the service's own log";

export function createApi({ transport, now, report }: Shared, service: Service): Api {
  return ({ method, path, body, expect, tolerate, onSend }, signal) =>
    retry({ now, signal, report }, async () => {
      const url = service.url.replace(/\/+$/, "") + path;
      const headers = { ...service.headers, ...(body && { "content-type": "application/json" }) };
      const send = (): Promise<HttpReply> => {
        onSend?.();
        return transport().send({ method, url, headers, body: body && JSON.stringify(body), signal });
      };
      const raw = await (service.ration?.(send, signal) ?? send());
      const reply = { status: raw.status, json: parseJson(raw.body.toString()) };
      const request = `${method} ${url}`;
      if (reply.status >= 300 && !tolerate?.(reply)) throw refusal(service, request, raw, reply, now());
      const parsed = v.safeParse(expect, reply.json);
      if (parsed.success) return parsed.output;
      // The body is not shown, because a successful one may hold new credentials.
      const fault = raw.body.length === 0 ? "an empty reply" : "a reply that is not of its API";
      throw new AcmakeError("bad-reply", `${service.name} sent ${fault}`, { details: [request], hint: CHECK_URL });
    });
}

function refusal(service: Service, request: string, raw: HttpReply, reply: ApiReply, now: number): AcmakeError {
  const { name, secrets, credentialsHint, transient = [] } = service;
  const { status } = reply;
  const text = redact(wordsOf(raw, reply), secrets);
  const said = text.replace(/\s+/g, " ").trim().slice(0, 300);
  const details = [said ? `${request}: ${said}` : request];
  if (status === 401 || status === 403 || service.refusesCredentials?.(reply)) {
    return new AcmakeError("refused", `${name} refused the credentials (${status})`, {
      details,
      hint: credentialsHint,
    });
  }
  if (![429, 502, 503, 504, ...transient].includes(status)) {
    return new AcmakeError("refused", `${name} answered ${status}`, { details, hint: CHECK_URL });
  }
  const retryAt = now + (Number(raw.headers["retry-after"]) || 0) * SECOND;
  const hint = "run again later; if it lasts, see the service's own log or status";
  const facts = { details, hint, retry: "soon", retryAt } as const;
  return new AcmakeError(status === 429 ? "rate-limited" : "unreachable", `${name} is busy (${status})`, facts);
}

/** The services' own words for a failure, wherever each puts them. */
function wordsOf({ body }: HttpReply, { json }: ApiReply): string {
  const worded = v.object({ message: v.string() });
  if (v.is(v.object({ error: v.string() }), json)) return json.error;
  if (v.is(worded, json)) return json.message;
  if (v.is(v.object({ errors: v.array(worded) }), json)) return json.errors.map(({ message }) => message).join("; ");
  return body.toString();
}

/** Gives undefined rather than the parser's error, which would quote the text. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** Reads a secret that goes in a header as it is. */
export function readToken({ secret }: Shared, path: string, setting: string): string {
  const token = secret(path, setting);
  if (/^[!-~]+$/.test(token)) return token;
  throw new AcmakeError("bad-input", "holds more than a token: there are spaces, several lines or unusual characters", {
    subject: path,
    hint: "leave only the token in the file, without a name, quotes or comments",
  });
}

/** The service's zone for a record: the one that the DNS names if it has that, else the closest that it has. */
export async function findZone<T>(
  { name, zone }: TxtRecord,
  service: Pick<Service, "name" | "credentialsHint">,
  lookUp: (zone: string) => Promise<T | undefined>,
): Promise<T> {
  const candidates = unique([...(zone ? [zone.name] : []), ...suffixes(name)]);
  for (const candidate of candidates) {
    const found = await lookUp(candidate);
    if (found) return found;
  }
  throw new AcmakeError("challenge", `${service.name} has no zone for ${name}`, {
    details: [`it was asked for ${candidates.join(", ")}`],
    hint: `create the zone there, or ${service.credentialsHint}`,
  });
}
