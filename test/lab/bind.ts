import { execFileSync } from "node:child_process";
import { txtAt } from "./dns.ts";
import { scratch, write } from "./files.ts";
import { type Running, run, start } from "./process.ts";

/** The address of nsN.lab. The first is the primary; the others are for a test's own servers. */
export const nsAddress = (number: number): string => `127.0.0.${10 + number}`;

export interface Bind {
  /** Holds the key "acme", which may change TXT records and no others. */
  keyFile: string;
  /** The file of each further key that was asked for, by name. These may change nothing unless named acme-…. */
  keyFiles: Record<string, string>;
  /** Gives nsupdate these commands for one zone, such as "add a.example.com 0 TXT x". */
  update(...commands: string[]): Promise<void>;
  /** A shell command that does the same with one command, in which the shell expands variables. */
  updateScript(command: string): string;
  /** The primary's TXT values, sorted. */
  txt(name: string): Promise<string[]>;
  /** The names that the resolver has been asked about, for any type of record unless one is given. */
  resolverQueries(type?: string): string[];
}

/**
 * A DNS of two real BINDs. The one at 127.0.0.1 holds the root, and is a caching resolver that remembers a miss for an
 * hour. The one at ns1.lab is the primary of each zone that lists it. `zones` gives each zone's servers, as ns1 to
 * ns9; ns1 also has an IPv6 address where nothing answers. `keys` maps names to algorithms.
 */
export async function startBind(zones: Record<string, string[]>, keys: Record<string, string> = {}): Promise<Bind> {
  const directory = scratch("bind");
  const primary = nsAddress(1);
  execFileSync("ip", ["address", "add", `${primary}/8`, "dev", "lo"]);
  const keyFiles = Object.fromEntries(
    Object.entries({ acme: "hmac-sha256", admin: "hmac-sha256", ...keys }).map(([name, algorithm]) => [
      name,
      write(`${directory}/${name}.key`, execFileSync("tsig-keygen", ["-a", algorithm, name]), 0o600),
    ]),
  );
  const grants = Object.keys(keyFiles)
    .filter((name) => name.startsWith("acme"))
    .map((name) => `grant ${name} zonesub TXT;`);
  const delegations = (parent: string): string[] =>
    Object.entries(zones)
      .filter(([name]) =>
        parent ? `.${name}`.endsWith(`.${parent}`) : !Object.keys(zones).some((above) => name.endsWith(`.${above}`)),
      )
      .flatMap(([name, servers]) => servers.map((server) => `${name}. NS ${server}.lab.`));
  const zone = (name: string, records: string[], policy = ""): string => {
    const text = ["$TTL 3600", "@ SOA ns1.lab. admin.lab. 1 3600 600 86400 3600", ...records, ""].join("\n");
    return `zone "${name}" { type primary; file "${write(`${directory}/zone-${name}`, text)}"; ${policy} };`;
  };

  const hosts = [1, 2, 3, 4, 5, 6, 7, 8, 9].map((number) => `ns${number}.lab. A ${nsAddress(number)}`);
  const root = zone(".", [
    ". NS root.lab.",
    "root.lab. A 127.0.0.1",
    "ns1.lab. AAAA ::1",
    ...hosts,
    ...delegations(""),
  ]);
  const policy = `update-policy { grant admin zonesub ANY; ${grants.join(" ")} };`;
  const served = Object.keys(zones).filter((name) => zones[name]?.includes("ns1"));
  const [resolver] = await Promise.all([
    // By default it drops the eleventh client that waits for one name, and Pebble asks three times for each challenge.
    launch("127.0.0.1", "recursion yes; querylog yes; servfail-ttl 0; clients-per-query 100;", [root]),
    launch(primary, "recursion no;", [
      ...Object.values(keyFiles).map((file) => `include "${file}";`),
      ...served.map((name) => zone(name, delegations(name), policy)),
    ]),
  ]);

  const nsupdate = `nsupdate -k ${keyFiles.admin}`;
  return {
    keyFile: `${directory}/acme.key`,
    keyFiles,
    async update(...commands) {
      const { status, stderr } = await run(nsupdate, {
        input: [`server ${primary}`, ...commands, "send", ""].join("\n"),
      });
      if (status !== 0) throw new Error(`nsupdate ${commands.join("; ")}: ${stderr}`);
    },
    updateScript: (command) => `printf 'server ${primary}\\n%s\\nsend\\n' "${command}" | ${nsupdate}`,
    txt: (name) => txtAt(primary, name),
    resolverQueries: (type) =>
      [...resolver.stderr.matchAll(/ query: (\S+) IN (\S+)/g)].flatMap(([, name = "", asked]) =>
        !type || asked === type ? [name] : [],
      ),
  };
}

async function launch(address: string, options: string, statements: string[]): Promise<Running> {
  const directory = scratch("named");
  const config = `options {
    directory "${directory}"; pid-file none; session-keyfile none; listen-on { ${address}; }; listen-on-v6 { none; };
    dnssec-validation no; notify no; max-cache-size 16m; ${options}
  };
  controls { };
  ${statements.join("\n")}`;
  const server = start(`named -g -4 -n 1 -c ${write(`${directory}/named.conf`, config)}`);
  await server.until(() => / running$/m.test(server.stderr));
  return server;
}
