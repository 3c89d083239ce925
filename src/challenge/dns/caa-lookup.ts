// Finds the CAA records that apply to a name (RFC 8659 section 3).
import { setMaxListeners } from "node:events";
import { remember } from "../../base/collections.ts";
import { withoutWildcard } from "../../pki/names.ts";
import type { CaaRecords } from "../caa.ts";
import type { Route } from "../solver.ts";
import { createDnsClient, type DnsClient, recordsOf, suffixes } from "./query.ts";
import { foldCase } from "./wire.ts";

/** Serves a whole run, and asks about each name and parent once. */
export interface CaaLookup {
  /** Undefined if no record applies. Throws if a failed lookup may hide some. */
  find(route: Route, name: string): Promise<CaaRecords | undefined>;
  /** Ends the lookups that nobody waits for any more. */
  close(): void;
}

export function createCaaLookup(): CaaLookup {
  const closed = new AbortController();
  setMaxListeners(0, closed.signal);
  const clients = new Map<string, DnsClient>();
  const asked = new Map<string, Promise<CaaRecords | undefined>>();
  return {
    async find({ challenge: { dns } }, name) {
      const resolvers = dns.resolvers?.join() ?? "";
      const client = remember(clients, resolvers, () => createDnsClient(dns.resolvers, closed.signal));
      // All are asked at once, or a resolver that is down would cost its head start for each label.
      const lookups = suffixes(withoutWildcard(name)).map((each) =>
        remember(asked, `${each} ${resolvers}`, () => recordsAt(client, each)),
      );
      // A failure above the nearest records does not matter, and so is never awaited.
      for (const lookup of lookups) lookup.catch(() => {});
      for (const lookup of lookups) {
        const found = await lookup;
        if (found) return found;
      }
      return undefined;
    },
    close: () => closed.abort(),
  };
}

/** The resolver follows a CNAME. The parents of the name that it leads to do not count. */
async function recordsAt(client: DnsClient, name: string): Promise<CaaRecords | undefined> {
  const answers = recordsOf((await client.lookUp(name, "CAA")).answers, "CAA");
  if (!answers[0]) return undefined;
  const owner = foldCase(answers[0].name);
  return { owner, alias: owner === name ? undefined : name, records: answers.map(({ data }) => data) };
}
