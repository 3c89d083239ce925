// The HTTP API of the PowerDNS Authoritative Server.
import * as v from "valibot";
import { warn } from "../../../base/events.ts";
import { anything, createApi, findZone, readToken } from "../api.ts";
import { type Provider, type ProviderContext, type SettingsOf, TTL, type TxtRecord } from "../provider.ts";
import { foldCase } from "../wire.ts";

const zoneList = v.array(v.object({ id: v.string(), name: v.string(), kind: v.string() }));
const records = v.array(v.object({ content: v.string(), disabled: v.boolean() }));
const zoneContents = v.object({
  rrsets: v.array(v.object({ name: v.string(), type: v.string(), ttl: v.number(), records })),
});

export function powerdns(settings: SettingsOf<"powerdns">, context: ProviderContext): Provider {
  const key = readToken(context, settings["api-key-file"], "api-key-file");
  const service = {
    name: "PowerDNS",
    url: `${settings.url.replace(/(\/api\/v1)?\/*$/, "")}/api/v1/servers/localhost`,
    headers: { "x-api-key": key },
    secrets: [key],
    credentialsHint: `check that ${settings["api-key-file"]} holds the api-key of the right server`,
    // On SQLite, this is the answer to a change that meets another.
    transient: [500],
  };
  const api = createApi(context, service);

  /** Before version 4.9.12 the API can only replace all of a name's values, so the others are written back. */
  async function change(record: TxtRecord, wanted: boolean, signal: AbortSignal): Promise<void> {
    const zone = await findZone(record, service, async (name) => {
      const found = await api(
        { method: "GET", path: `/zones?zone=${encodeURIComponent(name)}.`, expect: zoneList },
        signal,
      );
      return found.find((each) => foldCase(each.name) === `${name}.`);
    });
    const path = `/zones/${encodeURIComponent(zone.id)}`;
    const [name, type, content] = [`${record.name}.`, "TXT", `"${record.value}"`];
    const only = new URLSearchParams({ rrset_name: name, rrset_type: type });
    const { rrsets } = await api({ method: "GET", path: `${path}?${only}`, expect: zoneContents }, signal);
    const { ttl = TTL, records: before = [] } =
      rrsets.find((set) => foldCase(set.name) === name && set.type === type) ?? {};
    const others = before.filter((each) => each.content !== content);
    if (!wanted && others.length === before.length) return;
    const after = wanted ? [...others, { content, disabled: false }] : others;
    // With no records this deletes the set, and unlike DELETE it leaves the comments.
    const rrset = { name, type, ttl, changetype: "REPLACE", records: after };
    await context.lock([service.url], () =>
      api({ method: "PATCH", path, body: { rrsets: [rrset] }, expect: anything }, signal),
    );
    if (zone.kind !== "Master") return;
    // Without this, secondaries hear of the change up to a minute later.
    await api({ method: "PUT", path: `${path}/notify`, expect: anything }, signal).catch((error) => {
      signal.throwIfAborted();
      warn(context.report, error, zone.name);
    });
  }

  return {
    capacity: Number.POSITIVE_INFINITY,
    add: (record, signal) => change(record, true, signal),
    remove: (record, signal) => change(record, false, signal),
  };
}
