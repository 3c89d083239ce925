// What `cull` may remove. Whenever there is doubt, it stays.
import { AcmakeError } from "../base/error.ts";
import type { Message } from "../base/events.ts";
import { DAY, formatDuration } from "../base/time.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { allOrders } from "./orders.ts";
import { planTargets } from "./plan.ts";

/** Link names and IDs, sorted. */
export interface Culling {
  links: string[];
  certificates: string[];
  keys: string[];
  /** Why something was kept. */
  warnings: Message[];
}

interface CullOptions {
  now: number;
  /** Also the links that no target wants. */
  retired: boolean;
  /** The IDs in keys/, less those that an unreadable certificate leads to. */
  keys: string[];
}

/** How long an imported key waits for a certificate or a target to use it. */
const IMPORT_GRACE = 30 * DAY;

export function planCull(snapshot: Snapshot, { now, retired, keys }: CullOptions): Culling {
  const { certificates, live, ledgers, invalid } = snapshot;
  const warnings: Message[] = [];
  const broken = snapshot.defaults instanceof AcmakeError ? snapshot.defaults : invalid[0]?.error;
  if (broken && retired) {
    throw broken.with({ details: [...broken.details, "until it is corrected, there is no telling what is retired"] });
  }

  const plans = planTargets(snapshot, { now }).filter((plan) => plan.state !== "invalid");
  const wanted = new Set(plans.flatMap(({ claim }) => claim.links));
  const links = retired ? retiredLinks(snapshot, wanted, warnings) : [];
  const gone = new Set(links);
  const inUse = new Set([
    ...[...live].flatMap(([link, id]) => (gone.has(link) ? [] : [id])),
    ...plans.map(({ certificate }) => certificate?.id),
  ]);

  const expiredBy = trustedTime(
    snapshot,
    now,
    plans.flatMap(({ certificate }) => certificate?.notAfter ?? []),
    warnings,
  );
  const spent = [...certificates.values()].filter(
    ({ id, notAfter, placeholder }) => !inUse.has(id) && (placeholder || notAfter <= expiredBy),
  );

  const doubt = broken ? `${broken.subject} may name a key` : snapshot.uncollected.size > 0 && "an order may need one";
  if (doubt)
    warnings.push({ message: `no key is removed, as ${doubt}`, hint: "run acmake reconcile and mend what it reports" });
  const removed = new Set(spent);
  const needed = new Set([
    ...[...certificates.values()].filter((certificate) => !removed.has(certificate)).map(({ keyId }) => keyId),
    ...[...snapshot.targets, snapshot.defaults].flatMap((each) =>
      "key" in each ? [each.key.id, each.csr?.keyId] : [],
    ),
    ...allOrders(ledgers).map(({ keyId }) => keyId),
    ...[...ledgers.imports].flatMap(([id, { importedAt }]) => (expiredBy - importedAt < IMPORT_GRACE ? [id] : [])),
  ]);
  return {
    links: links.sort(),
    certificates: spent.map(({ id }) => id).sort(),
    keys: doubt ? [] : keys.filter((id) => !needed.has(id)).sort(),
    warnings,
  };
}

/** Less those whose certificate a server was last seen to present: without its link, it would not start again. */
function retiredLinks({ live, ledgers }: Snapshot, wanted: Set<string>, warnings: Message[]): string[] {
  const faults = [...ledgers.looks.values()].flatMap((look) => look.faults ?? []);
  const servers = new Map(faults.flatMap((fault) => (fault.certificate?.link ? [[fault.certificate.id, fault]] : [])));
  return [...live].flatMap(([link, id]) => {
    if (!id || wanted.has(link)) return [];
    const { program = "the server", address } = servers.get(id) ?? {};
    if (!address) return link;
    warnings.push({
      subject: `live/${link}`,
      message: `kept, as ${program} at ${address} was last seen to present its certificate`,
      hint: "have it read another link and reload it, then run: acmake reconcile",
    });
    return [];
  });
}

/** A time that has surely passed, even if this machine's clock is fast. `expiries` are of the wanted certificates. */
function trustedTime({ ledgers }: Snapshot, now: number, expiries: number[], warnings: Message[]): number {
  const hint = "check the clock; acmake compares it with the CA's at the next order";
  const offset = ledgers.runs.get("last")?.clockOffset ?? 0;
  if (offset < 0) {
    warnings.push({
      message: `the clock was ${formatDuration(offset)} ahead of the CA's, so the CA's time is used`,
      hint,
    });
    return now + offset;
  }
  if (expiries.length === 0 || expiries.some((notAfter) => notAfter > now)) return now;
  warnings.push({ message: "every wanted certificate seems to have expired, so none is removed for its age", hint });
  return 0;
}
