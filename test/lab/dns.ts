import { Resolver } from "node:dns/promises";
import { isListening, nextPort, request } from "./net.ts";
import { start } from "./process.ts";

export interface DnsOptions {
  /** By default 127.0.0.1:53, which resolv.conf names and Pebble asks. */
  host?: string;
  port?: number;
  /** The answer for names without records of their own: 127.0.0.1 and none. "" means none. */
  defaultA?: string;
  defaultAAAA?: string;
}

export interface Dns {
  /** HOST:PORT, for Pebble's `dnsServer` or a target's `resolvers`. */
  address: string;
  /** The URL of pebble-challtestsrv's management interface. */
  management: string;
  a(name: string, ...addresses: string[]): Promise<void>;
  aaaa(name: string, ...addresses: string[]): Promise<void>;
  /** Adds a value beside those the name has. */
  txt(name: string, value: string): Promise<void>;
  cname(name: string, target: string): Promise<void>;
  caa(name: string, ...policies: { tag: string; value: string }[]): Promise<void>;
  servfail(name: string): Promise<void>;
  clear(type: "a" | "aaaa" | "txt" | "cname" | "caa" | "servfail", name: string): Promise<void>;
  lookupTxt(name: string): Promise<string[]>;
  stop(): Promise<unknown>;
}

/** Starts pebble-challtestsrv, a DNS server that answers for every name. It has no zones and no NS records. */
export async function startDns(options: DnsOptions = {}): Promise<Dns> {
  const { host = "127.0.0.1", port = 53, defaultA = "127.0.0.1", defaultAAAA = "" } = options;
  const address = `${host}:${port}`;
  if (await isListening(port, host)) throw new Error(`${address} already has a DNS server`);
  const managementPort = nextPort();
  const management = `http://127.0.0.1:${managementPort}`;
  const server = start(
    `pebble-challtestsrv -dns01=${address} -management=127.0.0.1:${managementPort} -http01= -https01= -tlsalpn01= ` +
      `-defaultIPv4=${defaultA} -defaultIPv6=${defaultAAAA}`,
  );

  const resolver = new Resolver();
  resolver.setServers([address]);
  const lookupTxt = async (name: string): Promise<string[]> => {
    const records = await resolver.resolveTxt(name).catch((error) => {
      if (error.code !== "ENODATA") throw error;
      return [];
    });
    return records.map((parts) => parts.join(""));
  };
  const post = async (action: string, name: string, fields: object = {}): Promise<void> => {
    const body = JSON.stringify({ host: name.replace(/\.?$/, "."), ...fields });
    const { status } = await request(`${management}/${action}`, { method: "POST", body });
    if (status !== 200) throw new Error(`${action} ${body}: status ${status}`);
  };
  await server.until(
    async () => (await isListening(managementPort)) && (await isListening(port, host)) && lookupTxt("ready.test"),
  );

  return {
    address,
    management,
    a: (name, ...addresses) => post("add-a", name, { addresses }),
    aaaa: (name, ...addresses) => post("add-aaaa", name, { addresses }),
    txt: (name, value) => post("set-txt", name, { value }),
    cname: (name, target) => post("set-cname", name, { target }),
    caa: (name, ...policies) => post("add-caa", name, { policies }),
    servfail: (name) => post("set-servfail", name),
    clear: (type, name) => post(`clear-${type}`, name),
    lookupTxt,
    stop: server.stop,
  };
}
