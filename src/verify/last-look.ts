// What the ledger's last look at a target still says, and whether another is due. It has no I/O and no clock.
import { formatAddress } from "../base/listen.ts";
import { HOUR } from "../base/time.ts";
import type { Claim } from "../plan/claims.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Look, ServerFault } from "../store/ledger-schemas.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { ListedServer, Target } from "../target/target.ts";

/** Short of a day, so that a daily job whose start varies looks every day. */
const INTERVAL = 20 * HOUR;

/** A name whose link a target owns, and what that leads to. */
export interface LiveName {
  target: Target;
  name: string;
  link: string;
  certificate: StoredCertificate;
}

/** Until there is a real certificate, no server can be behind. */
export function liveNames(
  { target, links }: Claim,
  { live, certificates }: Pick<Snapshot, "live" | "certificates">,
): LiveName[] {
  return links.flatMap((link) => {
    const certificate = certificates.get(live.get(link) ?? "");
    const name = target.label ? link.slice(0, -target.label.length - 1) : link;
    return certificate && !certificate.placeholder ? { target, name, link, certificate } : [];
  });
}

/** The certificate that a target's servers should present. Undefined if they are not looked at. */
export function expected({ claim }: ValidPlan, { live, certificates }: Snapshot): StoredCertificate | undefined {
  if (claim.target.verify?.length === 0) return undefined;
  for (const link of claim.links) {
    const certificate = certificates.get(live.get(link) ?? "");
    if (certificate && !certificate.placeholder) return certificate;
  }
  return undefined;
}

const serverKey = (server: ListedServer): string => [formatAddress(server), server.starttls ?? []].flat().join(" ");
const shortId = ({ id }: StoredCertificate): string => id.slice(0, 12);

/** What a look was for. */
export function premises({ verify }: Target, certificate: StoredCertificate): Pick<Look, "certificate" | "verify"> {
  return { certificate: shortId(certificate), verify: verify?.map(serverKey) };
}

export const wasFor = (look: Look, certificate: StoredCertificate): boolean =>
  look.certificate === shortId(certificate);

const hasSameList = (look: Look, { verify }: Target): boolean => look.verify?.join() === verify?.map(serverKey).join();

export function isLookDue(
  look: Look | undefined,
  target: Target,
  certificate: StoredCertificate,
  now: number,
): boolean {
  if (!look || look.faults || look.again || !wasFor(look, certificate) || !hasSameList(look, target)) return true;
  // The clock may have been put back.
  return now < look.at || now >= look.at + INTERVAL;
}

export interface LastLook {
  at: number;
  /** It reached every server, and neither `verify` nor the certificate has changed since. */
  complete: boolean;
  listed: boolean;
  /** The live one. */
  certificate: StoredCertificate;
  /** The addresses at which that is presented. */
  fresh: string[];
  faults: ServerFault[];
  /** Those of all the servers that it saw, whatever the certificate was then. */
  addresses: string[];
}

/** Leaves out what an edit of the target, or a new certificate, has overtaken. */
export function lastLook(plan: ValidPlan, snapshot: Snapshot): LastLook | undefined {
  const look = snapshot.ledgers.looks.get(plan.file);
  const certificate = look && expected(plan, snapshot);
  if (!look || !certificate) return undefined;
  const { target } = plan.claim;
  const unchanged = target.verify?.filter((server) => look.verify?.includes(serverKey(server)) ?? !server.starttls);
  const listed = unchanged?.map(formatAddress);
  const counts = (address: string): boolean => listed?.includes(address) ?? !look.verify;
  const current = wasFor(look, certificate);
  const { faults = [] } = look;
  const stands = ({ address, state, name, certificate: shown }: ServerFault): boolean =>
    counts(address) && shown?.id !== certificate.id && (state !== "stale" || target.names.includes(name));
  return {
    at: look.at,
    complete: current && hasSameList(look, target) && look.again !== "cut-off",
    listed: target.verify !== undefined,
    certificate,
    fresh: current ? look.fresh.filter(counts) : [],
    faults: faults.filter(stands),
    addresses: [...look.fresh, ...faults.map(({ address }) => address)].filter(counts),
  };
}
