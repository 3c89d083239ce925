// What CAs offer and Pebble 2.4 does not, as rules of the shim. ARI is in shim-ari.ts.
import type { X509Certificate } from "node:crypto";
import { type Authority, type CertificateOptions, createAuthority, describeCertificate, parseChain } from "./pki.ts";
import { problem, rewrite } from "./shim-actions.ts";
import type { Json, Rule, Shim, ShimRequest } from "./shim-types.ts";
import type { Duration } from "./time.ts";

/** Adds to the directory's `meta`: setMeta(shim, { termsOfService: "https://ca.test/terms-2" }). */
export function setMeta(shim: Shim, meta: object): Rule {
  return shim.on(
    "directory",
    rewrite((directory) => ({ ...directory, meta: { ...directory.meta, ...meta } })),
  );
}

type Changes = Partial<CertificateOptions> | undefined;

/**
 * Hands out Pebble's certificates signed anew with `changes`: other dates, serial, extensions, names or key. Returning
 * nothing keeps Pebble's own, and only those can be revoked.
 */
export async function resign(
  shim: Shim,
  changes: (leaf: X509Certificate, request: ShimRequest) => Changes,
  authority?: Authority,
): Promise<Rule> {
  const signer = authority ?? (await createAuthority("Shim Root"));
  const chains = new Map<string, string>();
  const sign = async (chain: string, request: ShimRequest): Promise<string> => {
    const [leaf] = parseChain(chain);
    const changed = leaf && changes(leaf, request);
    if (!changed) return chain;
    return (await signer.issue({ ...describeCertificate(leaf), key: leaf.publicKey, ...changed })) + signer.root;
  };
  return shim.on(
    "certificate",
    rewrite(async (chain, request) => {
      if (!chains.has(request.url)) chains.set(request.url, await sign(chain, request));
      return chains.get(request.url);
    }),
  );
}

/** Offers profiles (draft-ietf-acme-profiles), each with its lifetime: { classic: "90d", shortlived: "160h" }. */
export async function offerProfiles(shim: Shim, lifetimes: Record<string, Duration>): Promise<void> {
  const offered = Object.keys(lifetimes);
  setMeta(shim, { profiles: Object.fromEntries(offered.map((name) => [name, `valid for ${lifetimes[name]}`])) });

  // Keyed by an order's finalize URL, which every reply about it carries, and then by its certificate URL.
  const profiles = new Map<string, string>();
  const remember = (order: Json, { payload }: ShimRequest): Json => {
    const profile = payload?.profile ?? profiles.get(order.finalize);
    if (profile) for (const url of [order.finalize, order.certificate]) profiles.set(url, profile);
    return { ...order, profile };
  };
  shim.on(["newOrder", "order", "finalize"], rewrite(remember));
  shim.on("newOrder", problem(400, "invalidProfile"), {
    when: ({ payload }) => payload.profile !== undefined && !offered.includes(payload.profile),
  });
  await resign(shim, (_, { url }) => {
    const profile = profiles.get(url);
    return profile ? { notAfter: lifetimes[profile] } : undefined;
  });
}
