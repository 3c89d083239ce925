import { scratch, write } from "./files.ts";
import { nextPort, request } from "./net.ts";
import { LAB } from "./paths.ts";
import { start } from "./process.ts";
import type { Json } from "./shim-types.ts";
import { labTls } from "./tls.ts";

export interface Vault {
  directory: string;
  /** The root of its certificates as PEM. */
  root: string;
  /** Calls Vault's own API as its operator. With `fields` it writes. */
  api(path: string, fields?: object): Promise<Json>;
}

const TOKEN = "lab";

/**
 * Starts Vault with one PKI engine, at `pki`. `acme` adds to that engine's ACME settings. It really validates, so it
 * needs a DNS server: see startDns.
 */
export async function startVault(acme: object = {}): Promise<Vault> {
  // Each listener takes the next port as well, for clustering.
  const [plainPort, , port] = [nextPort(), nextPort(), nextPort(), nextPort()];
  const tcp = { address: `127.0.0.1:${port}`, tls_cert_file: labTls.certFile, tls_key_file: labTls.keyFile };
  const config = write(`${scratch("vault")}/config.json`, JSON.stringify({ listener: [{ tcp }] }));
  const server = start(
    `${LAB}/conda/bin/vault server -config=${config} -dev -dev-no-store-token -dev-root-token-id=${TOKEN} ` +
      `-dev-listen-address=127.0.0.1:${plainPort}`,
  );
  await server.until(() => server.stdout.includes("Root Token"));

  const base = `https://127.0.0.1:${port}/v1`;
  const api: Vault["api"] = async (path, fields) => {
    const post = fields && { method: "POST", body: JSON.stringify(fields) };
    const { status, body } = await request(`${base}/${path}`, { headers: { "x-vault-token": TOKEN }, ...post });
    if (status >= 300) throw new Error(`Vault answered ${status} for ${path}: ${body}`);
    return body && JSON.parse(body).data;
  };
  const headers = ["Link", "Location", "Replay-Nonce"];
  await api("sys/mounts/pki", { type: "pki", config: { max_lease_ttl: "87600h", allowed_response_headers: headers } });
  const root = await api("pki/root/generate/internal", { common_name: "Vault Root", key_type: "ec", ttl: "87600h" });
  await api("pki/config/cluster", { path: `${base}/pki` });
  // Unless told otherwise, Vault refuses to validate a name that leads to loopback.
  await api("pki/config/acme", { enabled: true, challenge_permitted_ip_ranges: ["127.0.0.0/8"], ...acme });
  return { directory: `${base}/pki/acme/directory`, root: root.certificate, api };
}
