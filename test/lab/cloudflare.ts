// Cloudflare's API as documented, with its limit on calls. It has no socket, so it also runs on a simulated clock.
import { randomUUID } from "node:crypto";
import type { ApiAnswer, ApiRequest } from "./api-types.ts";

const MOST_CALLS = 1200;
const SPAN = 300_000;

interface CloudflareRecord {
  id: string;
  name: string;
  content: string;
}

interface CloudflareOptions {
  /** All are one user's. */
  tokens: string[];
  zones: { id: string; name: string; status: string }[];
  perPage?: number;
  /** False leaves out Ratelimit and Retry-After, which it has sent only since 2025. */
  tellsLimit?: boolean;
  publish?(verb: "add" | "delete", record: CloudflareRecord): Promise<unknown>;
}

export interface Cloudflare {
  answer(request: ApiRequest): Promise<ApiAnswer>;
  records: CloudflareRecord[];
  /** When calls arrived, by performance.now(): those within the limit, and those that got a 429. */
  accepted: number[];
  refused: number[];
  /** The most calls that it accepted within any five minutes, or another span. */
  peak(span?: number): number;
}

const succeed = (result: unknown, more = {}): ApiAnswer => [200, { success: true, errors: [], result, ...more }];
const fail = (status: number, code: number, message: string): ApiAnswer => [
  status,
  { success: false, errors: [{ code, message }], result: null },
];

export function imitateCloudflare(options: CloudflareOptions): Cloudflare {
  const { tokens, zones, perPage = 50, tellsLimit = true, publish } = options;
  const records: CloudflareRecord[] = [];
  const accepted: number[] = [];
  const refused: number[] = [];
  let blockedUntil = 0;

  async function serve({ method, path, query, headers, body }: ApiRequest): Promise<ApiAnswer> {
    const { name = "", content = "" } = body;
    if (!tokens.some((token) => headers.authorization === `Bearer ${token}`))
      return fail(400, 6003, "Invalid request headers");
    const paged = (all: { name: string }[]): ApiAnswer => {
      const [wanted, page] = [query.get("name"), Number(query.get("page") ?? 1)];
      const found = all.filter((item) => item.name === wanted);
      const result = found.slice((page - 1) * perPage, page * perPage);
      const info = { page, per_page: perPage, count: result.length, total_count: found.length };
      return succeed(result, { result_info: info });
    };
    if (path === "/zones") return paged(zones);
    const [, zoneId, recordId] = /^\/zones\/([^/]+)\/dns_records(?:\/(.+))?$/.exec(path) ?? [];
    if (zones.find(({ id }) => id === zoneId)?.status !== "active") return fail(404, 7003, "Could not route");
    if (method === "GET") return paged(records);
    if (method === "POST") {
      if (records.some((old) => old.name === name && old.content === content))
        return fail(400, 81058, "An identical record already exists.");
      const record = { id: randomUUID(), name, content };
      records.push(record);
      await publish?.("add", record);
      return succeed(record);
    }
    const record = records.find(({ id }) => id === recordId);
    if (!record) return fail(404, 81044, "Record does not exist.");
    records.splice(records.indexOf(record), 1);
    await publish?.("delete", record);
    return succeed({ id: record.id });
  }

  /** The place of the first call that still counts at `time`. */
  const firstAt = (time: number, span = SPAN): number => accepted.findLastIndex((at) => at <= time - span) + 1;

  return {
    records,
    accepted,
    refused,
    peak: (span) => Math.max(...accepted.map((at, index) => index + 1 - firstAt(at, span))),
    async answer(request) {
      const now = performance.now();
      const secondsTo = (time: number): number => Math.ceil((time - now) / 1000);
      const first = firstAt(now);
      const left = MOST_CALLS - (accepted.length - first);
      if (left <= 0 && now >= blockedUntil) blockedUntil = now + SPAN;
      if (now < blockedUntil) {
        refused.push(now);
        const [status, body] = fail(429, 971, "Please wait and consider throttling your request speed");
        const wait = secondsTo(blockedUntil);
        return [
          status,
          body,
          tellsLimit ? { ratelimit: `"default";r=0;t=${wait}`, "retry-after": `${wait}` } : undefined,
        ];
      }
      accepted.push(now);
      const ratelimit = `"default";r=${left - 1};t=${secondsTo((accepted[first] ?? now) + SPAN)}`;
      const [status, body] = await serve(request);
      return [status, body, tellsLimit ? { ratelimit } : undefined];
    },
  };
}
