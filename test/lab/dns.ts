import { Resolver } from "node:dns/promises";
import { isListening, nextPort, request } from "./net.ts";
import { start } from "./process.ts";

interface DnsOptions {
  /** By default 127.0.0.1:53, which resolv.conf names and Pebble asks. */
  host?: string;
  port?: number;
  /** The address of names without records of their own: 127.0.0.1 unless given, and none for "". */
  defaultA?: string;
}

export interface Dns {
  /** HOST:PORT, for Pebble's `dnsServer` or a target's `resolvers`. */
  address: string;
  /** The URL of pebble-challtestsrv's management interface. */
  management: string;
  a(name: string, ...addresses: string[]): Promise<void>;
  aaaa(name: string, ...addresses: string[]): Promise<void>;
  /** Changes the option of that name. */
  defaultA(address: string): Promise<void>;
  caa(name: string, ...policies: { tag: string; value: string }[]): Promise<void>;
  servfail(name: string): Promise<void>;
  clear(type: "a" | "aaaa" | "txt" | "cname" | "caa" | "servfail", name: string): Promise<void>;
  lookupTxt(name: string): Promise<string[]>;
}

/** Starts pebble-challtestsrv, a DNS server that answers for every name. It has no zones and no NS records. */
export async function startDns(options: DnsOptions = {}): Promise<Dns> {
  const { host = "127.0.0.1", port = 53, defaultA = "127.0.0.1" } = options;
  const address = `${host}:${port}`;
  if (await isListening(port, host)) throw new Error(`${address} already has a DNS server`);
  const managementPort = nextPort();
  const management = `http://127.0.0.1:${managementPort}`;
  const server = start(
    `pebble-challtestsrv -dnsserver=${address} -management=127.0.0.1:${managementPort} ` +
      `-doh= -http01= -https01= -tlsalpn01= -defaultIPv4=${defaultA} -defaultIPv6=`,
  );

  const lookupTxt = (name: string): Promise<string[]> => txtAt(address, name);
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
    defaultA: (ip) => post("set-default-ipv4", "", { ip }),
    caa: (name, ...policies) => post("add-caa", name, { policies }),
    servfail: (name) => post("set-servfail", name),
    clear: (type, name) => post(`clear-${type}`, name),
    lookupTxt,
  };
}

/** One server's TXT values for a name, sorted. */
export async function txtAt(server: string, name: string): Promise<string[]> {
  const resolver = new Resolver();
  resolver.setServers([server]);
  const records = await resolver.resolveTxt(name).catch((error) => {
    if (!["ENODATA", "ENOTFOUND"].includes(error.code)) throw error;
    return [];
  });
  return records.map((parts) => parts.join("")).sort();
}
