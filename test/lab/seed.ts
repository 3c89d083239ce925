import { mkdirSync, rmSync, symlinkSync } from "node:fs";
import { write } from "./files.ts";
import { type Authority, type CertificateOptions, createAuthority, createKey, keyPem, stateId } from "./pki.ts";

export interface SeedOptions extends Partial<Omit<CertificateOptions, "names">> {
  /** The directory URL of the CA that the certificates appear to come from. */
  provider?: string;
  authority?: Authority;
  /** False leaves out the files in desired/, or the links in live/. */
  desired?: boolean;
  live?: boolean;
}

/** A count (site0.test, site1.test, ...), or for each certificate its name or names. */
export type SeedTargets = number | (string | string[])[];

let serial = 0;

/**
 * Fills a state directory as acmetool would have, without asking a CA: for each entry a key, a certificate, live
 * links and desired/FIRSTNAME. Returns the certificate IDs.
 */
export async function seed(state: string, targets: SeedTargets, options: SeedOptions = {}): Promise<string[]> {
  const { provider = "https://localhost:14000/dir", desired = true, live = true } = options;
  const authority = options.authority ?? (await createAuthority("Seed Root"));
  const entries = typeof targets === "number" ? Array.from({ length: targets }, (_, n) => `site${n}.test`) : targets;
  for (const dir of ["certs", "desired", "live"]) mkdirSync(`${state}/${dir}`, { recursive: true });

  const ids = [];
  for (const entry of entries) {
    const names = [entry].flat();
    const key = options.key ?? createKey();
    const keyDir = `keys/${stateId(key)}`;
    mkdirSync(`${state}/${keyDir}`, { recursive: true, mode: 0o700 });
    write(`${state}/${keyDir}/privkey`, keyPem(key), 0o600);

    const url = new URL(`/my-order/seeded-${++serial}`, provider).href;
    const id = stateId(url);
    const cert = await authority.issue({ ...options, names, key });
    const files = { url, cert, chain: authority.root, fullchain: cert + authority.root };
    for (const [name, text] of Object.entries(files)) write(`${state}/certs/${id}/${name}`, text);
    symlinkSync(`../../${keyDir}/privkey`, `${state}/certs/${id}/privkey`);

    if (desired) write(`${state}/desired/${names[0]}`, { satisfy: { names } });
    for (const name of live ? names : []) {
      rmSync(`${state}/live/${name}`, { force: true });
      symlinkSync(`../certs/${id}`, `${state}/live/${name}`);
    }
    ids.push(id);
  }
  return ids;
}
