// Stand-ins for DNS services that cannot run here, written from their documented APIs. They publish through BIND.
import { randomUUID } from "node:crypto";
import { createServer, type IncomingHttpHeaders } from "node:http";
import { text } from "node:stream/consumers";
import type { Bind } from "./bind.ts";
import { listen } from "./net.ts";

interface ApiRequest {
  method: string;
  path: string;
  query: URLSearchParams;
  headers: IncomingHttpHeaders;
  body: Record<string, string>;
}

/** A string is sent as it is, and anything else as JSON. */
type ApiAnswer = [status: number, body: unknown, headers?: Record<string, string>];

interface StandIn {
  url: string;
  requests: ApiRequest[];
  /** Answers to give, one for each request, before the service's own. */
  faults: ApiAnswer[];
}

export async function startApi(handle: (request: ApiRequest) => ApiAnswer | Promise<ApiAnswer>): Promise<StandIn> {
  const requests: ApiRequest[] = [];
  const faults: ApiAnswer[] = [];
  const server = createServer(async (incoming, response) => {
    const { method = "", url = "", headers } = incoming;
    const { pathname: path, searchParams: query } = new URL(url, "http://localhost");
    const request = { method, path, query, headers, body: JSON.parse((await text(incoming)) || "{}") };
    requests.push(request);
    const [status, body, fields] = faults.shift() ?? (await handle(request));
    response.writeHead(status, fields).end(typeof body === "string" ? body : JSON.stringify(body));
  });
  return { url: `http://127.0.0.1:${(await listen(server)).port}`, requests, faults };
}

/** acme-dns, for names under `zone`. Each account keeps its two newest values. */
export function startAcmeDns(bind: Bind, zone: string): Promise<StandIn> {
  const accounts = new Map<string, { username: string; password: string; values: string[] }>();
  return startApi(async ({ path, headers, body: { subdomain = "", txt = "" } }) => {
    if (path === "/register") {
      const [username, password, subdomain] = [randomUUID(), randomUUID(), randomUUID()];
      accounts.set(subdomain, { username, password, values: [] });
      return [201, { username, password, subdomain, fulldomain: `${subdomain}.${zone}`, allowfrom: [] }];
    }
    if (path !== "/update") return [404, "404 page not found"];
    const account = accounts.get(subdomain);
    if (!account || headers["x-api-user"] !== account.username || headers["x-api-key"] !== account.password) {
      return [401, { error: "forbidden" }];
    }
    if (txt.length !== 43) return [400, { error: "bad_txt" }];
    account.values = [...account.values, txt].slice(-2);
    const name = `${subdomain}.${zone}`;
    await bind.update(`delete ${name} TXT`, ...account.values.map((value) => `add ${name} 0 TXT "${value}"`));
    return [200, { txt }];
  });
}

/** lego's httpreq behind Basic authentication. Like Norbert, it can put a `suffix` after the name it is sent. */
export function startHttpreq(bind: Bind, credentials: string, suffix = ""): Promise<StandIn> {
  return startApi(async ({ path, headers, body: { fqdn, value } }) => {
    if (headers.authorization !== `Basic ${btoa(credentials)}`) return [401, `not accepted: ${headers.authorization}`];
    if (path === "/present") await bind.update(`add ${fqdn}${suffix} 0 TXT "${value}"`);
    else if (path === "/cleanup") await bind.update(`delete ${fqdn}${suffix} TXT "${value}"`);
    else return [404, ""];
    return [200, ""];
  });
}

interface CloudflareRecord {
  id: string;
  name: string;
  content: string;
}

/** Cloudflare with one zone. Its pages hold one item, whatever is asked for. */
export async function startCloudflare(
  bind: Bind,
  zone: string,
  token: string,
): Promise<StandIn & { records: CloudflareRecord[] }> {
  const records: CloudflareRecord[] = [];
  const fail = (status: number, code: number, message: string): ApiAnswer => [
    status,
    { success: false, errors: [{ code, message }], result: null },
  ];
  const succeed = (result: unknown, more = {}): ApiAnswer => [200, { success: true, errors: [], result, ...more }];
  const api = await startApi(async ({ method, path, query, headers, body: { name = "", content = "" } }) => {
    if (headers.authorization !== `Bearer ${token}`) return fail(400, 6003, "Invalid request headers");
    const paged = (all: { name: string }[]): ApiAnswer => {
      const found = all.filter((item) => item.name === query.get("name"));
      const page = Number(query.get("page") ?? 1);
      const result = found.slice(page - 1, page);
      return succeed(result, { result_info: { page, per_page: 1, count: result.length, total_count: found.length } });
    };
    const zones = [
      { id: "old", name: zone, status: "moved" },
      { id: "z1", name: zone, status: "active" },
    ];
    if (path === "/zones") return paged(zones);
    if (!path.startsWith("/zones/z1/dns_records")) return fail(404, 7003, "Could not route");
    if (method === "GET") return paged(records);
    if (method === "POST") {
      if (records.some((old) => old.name === name && old.content === content))
        return fail(400, 81058, "An identical record already exists.");
      const record = { id: randomUUID(), name, content };
      records.push(record);
      await bind.update(`add ${name} 0 TXT ${content}`);
      return succeed(record);
    }
    const record = records.find(({ id }) => path.endsWith(`/${id}`));
    if (!record) return fail(404, 81044, "Record does not exist.");
    records.splice(records.indexOf(record), 1);
    await bind.update(`delete ${record.name} TXT ${record.content}`);
    return succeed({ id: record.id });
  });
  return { ...api, records };
}
