// Version 4 of Cloudflare's API.
import * as v from "valibot";
import { remember } from "../../../base/collections.ts";
import { AcmakeError } from "../../../base/error.ts";
import { type ApiReply, anything, createApi, findZone, readToken } from "../api.ts";
import type { Provider, ProviderContext, SettingsOf, TxtRecord } from "../provider.ts";

const DEFAULT_URL = "https://api.cloudflare.com/client/v4";
/** The least that every plan allows, in seconds. */
const TTL = 60;
const MOST_PAGES = 100;

const DUPLICATE = [81057, 81058];
const BAD_CREDENTIALS = [6003, 9103, 9109];

const failure = v.object({ errors: v.array(v.object({ code: v.number() })) });
const hasCode = (codes: number[], json: unknown): boolean =>
  v.is(failure, json) && json.errors.some(({ code }) => codes.includes(code));

const created = v.union([v.object({ success: v.literal(true) }), v.custom((json) => hasCode(DUPLICATE, json))]);
const item = v.object({
  id: v.string(),
  name: v.string(),
  status: v.optional(v.string()),
  content: v.optional(v.string()),
});
const page = v.object({ result: v.array(item), result_info: v.optional(v.object({ total_count: v.number() })) });
type Item = v.InferOutput<typeof item>;

export function cloudflare(settings: SettingsOf<"cloudflare">, context: ProviderContext): Provider {
  const token = readToken(context, settings["token-file"], "token-file");
  const service = {
    name: "Cloudflare",
    url: settings.url ?? DEFAULT_URL,
    headers: { authorization: `Bearer ${token}` },
    secrets: [token],
    credentialsHint: `check that ${settings["token-file"]} holds an API token with Zone Read and DNS Edit for the zone`,
    refusesCredentials: ({ json }: ApiReply) => hasCode(BAD_CREDENTIALS, json),
  };
  const api = createApi(context, service);
  const zones = new Map<string, Item | undefined>();

  async function list(path: string, filter: Record<string, string>, signal: AbortSignal): Promise<Item[]> {
    const items: Item[] = [];
    for (let number = 1; number <= MOST_PAGES; number++) {
      const query = new URLSearchParams({ ...filter, page: String(number), per_page: "50" });
      const { result, result_info } = await api({ method: "GET", path: `${path}?${query}`, expect: page }, signal);
      items.push(...result);
      if (result.length === 0 || items.length >= (result_info?.total_count ?? 0)) {
        return items.filter(({ name }) => name === filter.name);
      }
    }
    const hint = "remove the stale records of that name";
    throw new AcmakeError("limit", `Cloudflare lists more than ${MOST_PAGES} pages for ${filter.name}`, { hint });
  }

  async function recordsPath(record: TxtRecord, signal: AbortSignal): Promise<string> {
    const { id } = await findZone(record, service, async (name) => {
      if (zones.has(name)) return zones.get(name);
      // A zone that is moving between accounts is listed twice.
      const found = await list("/zones", { name }, signal);
      return remember(zones, name, () => found.find(({ status }) => status === "active") ?? found[0]);
    });
    return `/zones/${encodeURIComponent(id)}/dns_records`;
  }

  return {
    capacity: Number.POSITIVE_INFINITY,
    async add(record, signal) {
      const body = { type: "TXT", name: record.name, content: `"${record.value}"`, ttl: TTL };
      const tolerate = ({ json }: ApiReply): boolean => hasCode(DUPLICATE, json);
      await api({ method: "POST", path: await recordsPath(record, signal), body, expect: created, tolerate }, signal);
    },
    async remove(record, signal) {
      const path = await recordsPath(record, signal);
      const found = await list(path, { type: "TXT", name: record.name }, signal);
      const tolerate = ({ status }: ApiReply): boolean => status === 404;
      for (const { id } of found.filter(({ content }) => content?.replaceAll('"', "") === record.value)) {
        await api({ method: "DELETE", path: `${path}/${encodeURIComponent(id)}`, expect: anything, tolerate }, signal);
      }
    },
  };
}
