import { readFileSync } from "node:fs";
import { txtAt } from "./dns.ts";
import { scratch, write } from "./files.ts";
import { isListening, nextPort, request } from "./net.ts";
import { run, start } from "./process.ts";

interface PowerDns {
  url: string;
  apiKey: string;
  /** Replaces a name's TXT values. */
  setTxt(name: string, ...values: string[]): Promise<void>;
  txt(name: string): Promise<string[]>;
  log(): string;
}

/** Starts a real PowerDNS at `address`, with its API on, as the primary of one zone whose name server is `host`. */
export async function startPowerDns(zone: string, host: string, address: string): Promise<PowerDns> {
  const directory = scratch("pdns");
  const [port, apiKey] = [nextPort(), "pdns-secret-4f1c9a"];
  const input = readFileSync("/usr/share/pdns-backend-sqlite3/schema/schema.sqlite3.sql", "utf8");
  await run(`sqlite3 ${directory}/db`, { input });
  const settings = {
    launch: "gsqlite3",
    "gsqlite3-database": `${directory}/db`,
    "local-address": address,
    "socket-dir": directory,
    "security-poll-suffix": "",
    "disable-syslog": "yes",
    "only-notify": "",
    loglevel: 6,
    primary: "yes",
    api: "yes",
    "api-key": apiKey,
    "webserver-port": port,
  };
  write(
    `${directory}/pdns.conf`,
    Object.entries(settings)
      .map((pair) => `${pair.join("=")}\n`)
      .join(""),
  );
  const server = start(`pdns_server --config-dir=${directory}`);
  await server.until(() => isListening(port));

  const url = `http://127.0.0.1:${port}`;
  const call = async (method: "POST" | "PATCH", path: string, json: object): Promise<void> => {
    const options = { method, headers: { "x-api-key": apiKey }, body: JSON.stringify(json) };
    const { status, body } = await request(`${url}/api/v1/servers/localhost/zones${path}`, options);
    if (status >= 300) throw new Error(`PowerDNS answered ${status}: ${body}`);
  };
  await call("POST", "", { name: `${zone}.`, kind: "Master", nameservers: [`${host}.`] });
  await server.until(() => txtAt(address, zone));
  return {
    url,
    apiKey,
    setTxt(name, ...values) {
      const records = values.map((value) => ({ content: `"${value}"`, disabled: false }));
      return call("PATCH", `/${zone}.`, {
        rrsets: [{ name: `${name}.`, type: "TXT", ttl: 0, changetype: "REPLACE", records }],
      });
    },
    txt: (name) => txtAt(address, name),
    log: () => server.stderr,
  };
}
