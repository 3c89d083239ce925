// Stand-ins for DNS services that cannot run here, written from their documented APIs. They publish through BIND.
import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import type { ApiAnswer, ApiRequest } from "./api-types.ts";
import type { Bind } from "./bind.ts";
import { type Cloudflare, imitateCloudflare } from "./cloudflare.ts";
import { listen } from "./net.ts";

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

/** Cloudflare with one zone. It is listed twice, as while it moves between accounts, and a page holds one item. */
export async function startCloudflare(
  bind: Bind,
  zone: string,
  token: string,
): Promise<StandIn & Pick<Cloudflare, "records"> & { loseReply(): void }> {
  const { answer, records } = imitateCloudflare({
    tokens: [token],
    zones: [
      { id: "old", name: zone, status: "moved" },
      { id: "z1", name: zone, status: "active" },
    ],
    perPage: 1,
    publish: (verb, { name, content }) => bind.update(`${verb} ${name} 0 TXT ${content}`),
  });
  let toLose = 0;
  const api = await startApi(async (request) => {
    const reply = await answer(request);
    if (request.method !== "POST" || toLose === 0) return reply;
    toLose--;
    return [502, "<html>"];
  });
  return { ...api, records, loseReply: () => void toLose++ };
}
