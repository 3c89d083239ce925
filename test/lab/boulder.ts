// Replies of Boulder, Let's Encrypt's own server, for the shim to give in Pebble's place. Each was seen at commit 2d00c8e.
import type { Pebble } from "./pebble.ts";
import { startShim } from "./shim.ts";
import { before, problem } from "./shim-actions.ts";
import type { Shim, ShimReply } from "./shim-types.ts";

const DOCS = "https://letsencrypt.org/docs/rate-limits";

function limit(lead: string, fragment: string, seconds: number): () => ShimReply {
  const detail = `${lead} in the last 3h0m0s, retry after 2027-01-01 00:00:00 UTC: see ${DOCS}/#${fragment}`;
  return problem(429, "rateLimited", {
    detail,
    headers: { "retry-after": `${seconds}`, link: `<${DOCS}>;rel="help"` },
  });
}

export const boulder = {
  registrations: (seconds: number) =>
    limit("too many new registrations (10) from this IP address", "new-registrations-per-ip-address", seconds),
  orders: (seconds: number) => limit("too many new orders (300) from this account", "new-orders-per-account", seconds),
  domain: (domain: string, seconds: number) =>
    limit(
      `too many certificates (50) already issued for "${domain}"`,
      "new-certificates-per-registered-domain",
      seconds,
    ),
  nameSet: (seconds: number) =>
    limit(
      "too many certificates (5) already issued for this exact set of identifiers",
      "new-certificates-per-exact-set-of-identifiers",
      seconds,
    ),
  failures: (name: string, seconds: number) =>
    limit(
      `too many failed authorizations (5) for "${name}"`,
      "authorization-failures-per-identifier-per-account",
      seconds,
    ),
  paused: (names: string[], link: string) =>
    problem(429, "rateLimited", {
      detail: `Your account is temporarily prevented from requesting certificates for ${names.join(", ")} and possibly others. Please visit: ${link}`,
    }),
  badKey: (cause: string) =>
    problem(400, "badCSR", { detail: `Error finalizing order :: invalid public key in CSR: ${cause}` }),
  caaRecheck: (name: string) =>
    problem(403, "caa", {
      detail: `Error finalizing order :: rechecking caa: While processing CAA for ${name}: CAA record for ${name} prevents issuance`,
    }),
};

/** The lab's DNS gives loopback for every name, so a shim on port 443 is every CA that acmake knows by name. */
export async function startNamedCas(pebble: Pebble): Promise<Shim> {
  const shim = await startShim(pebble, { port: 443 });
  shim.on(
    "other",
    before((request) => Object.assign(request, { kind: "directory" })),
  );
  return shim;
}
