// Version 4 of Cloudflare's API.
import * as v from "valibot";
import { remember } from "../../../base/collections.ts";
import { AcmakeError } from "../../../base/error.ts";
import { MINUTE, SECOND } from "../../../base/time.ts";
import { type Api, type ApiReply, anything, createApi, findZone, readToken } from "../api.ts";
import { type Allowance, Budget, type Purpose } from "../budget.ts";
import type { Provider, ProviderContext, SettingsOf, TxtRecord } from "../provider.ts";

const DEFAULT_URL = "https://api.cloudflare.com/client/v4";
/** The least that every plan allows, in seconds. */
const TTL = 60;
const MOST_PAGES = 100;

/**
 * A user who makes over 1,200 calls in five minutes is blocked for five, and an address may make 200 a second.
 * The rest is left to the user's other tools.
 */
const ALLOWANCE: Allowance = {
  service: "Cloudflare",
  span: 5 * MINUTE,
  most: { add: 1000, remove: 1100 },
  spare: { add: 60, remove: 20 },
  burst: { requests: 150, per: SECOND },
};

/** By the API's origin, as any two tokens may be one user's. They outlive a run, since a daemon's next may be soon. */
const budgets = new Map<string, Budget>();

const DUPLICATE = [81057, 81058];
const BAD_CREDENTIALS = [6003, 9103, 9109];

const failure = v.object({ errors: v.array(v.object({ code: v.number() })) });
const hasCode = (codes: number[], json: unknown): boolean =>
  v.is(failure, json) && json.errors.some(({ code }) => codes.includes(code));

const created = v.union([v.looseObject({ success: v.literal(true) }), v.custom((json) => hasCode(DUPLICATE, json))]);
const withId = v.object({ result: v.object({ id: v.string() }) });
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
  const budget = remember(budgets, new URL(service.url).origin, () => new Budget(ALLOWANCE));
  const apiFor = (purpose: Purpose): Api =>
    createApi(context, { ...service, ration: (send, signal) => budget.spend({ ...context, purpose, signal }, send) });
  const [adding, removing] = [apiFor("add"), apiFor("remove")];
  /** How far `add` got with each record, which spares `remove` a search. */
  const added = new Map<TxtRecord, { isSent: boolean; id?: string }>();

  function zoneId(api: Api, name: string, signal: AbortSignal): Promise<string | undefined> {
    const key = JSON.stringify([service.url, settings["token-file"], name]);
    return remember(context.zoneIds, key, () =>
      list(api, "/zones", { name }, signal).then(
        // A zone that is moving between accounts is listed twice.
        (found) => (found.find(({ status }) => status === "active") ?? found[0])?.id,
        (error) => {
          context.zoneIds.delete(key);
          throw error;
        },
      ),
    );
  }

  async function recordsPath(api: Api, record: TxtRecord, signal: AbortSignal): Promise<string> {
    const id = await findZone(record, service, (name) => zoneId(api, name, signal));
    return `/zones/${encodeURIComponent(id)}/dns_records`;
  }

  async function search(path: string, { name, value }: TxtRecord, signal: AbortSignal): Promise<string[]> {
    const found = await list(removing, path, { type: "TXT", name }, signal);
    return found.filter(({ content }) => content?.replaceAll('"', "") === value).map(({ id }) => id);
  }

  return {
    capacity: Number.POSITIVE_INFINITY,
    async add(record, signal) {
      added.set(record, { isSent: false });
      const path = await recordsPath(adding, record, signal);
      const body = { type: "TXT", name: record.name, content: `"${record.value}"`, ttl: TTL };
      const tolerate = ({ json }: ApiReply): boolean => hasCode(DUPLICATE, json);
      const onSend = (): void => void added.set(record, { isSent: true });
      const reply = await adding({ method: "POST", path, body, expect: created, tolerate, onSend }, signal);
      if (v.is(withId, reply)) added.set(record, { isSent: true, id: reply.result.id });
    },
    async remove(record, signal) {
      const known = added.get(record);
      if (known && !known.isSent) return;
      const records = await recordsPath(removing, record, signal);
      const tolerate = ({ status }: ApiReply): boolean => status === 404;
      for (const id of known?.id ? [known.id] : await search(records, record, signal)) {
        const path = `${records}/${encodeURIComponent(id)}`;
        await removing({ method: "DELETE", path, expect: anything, tolerate }, signal);
      }
    },
  };
}

async function list(api: Api, path: string, filter: Record<string, string>, signal: AbortSignal): Promise<Item[]> {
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
