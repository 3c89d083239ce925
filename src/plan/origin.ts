// Where a certificate came from, and so which targets may use it.
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Entry } from "../store/ledgers.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { StoredTarget } from "../store/target-reader.ts";
import { linkName, type Target } from "../target/target.ts";
import type { Claim } from "./claims.ts";
import { keyFits } from "./key.ts";

/** The directory URL of the CA that issued a certificate, if that was recorded. */
export function providerOf(certificate: StoredCertificate, { ledgers }: Snapshot): string | undefined {
  return certificate.provider ?? ledgers.origins.get(certificate.id)?.provider;
}

/**
 * - `first`: the target's links go to the best of these.
 * - `second`: they may use it if there is nothing else.
 * - `never`: it belongs to another target.
 */
export type Preference = "first" | "second" | "never";

export function preferenceFor(certificate: StoredCertificate, claim: Claim, snapshot: Snapshot): Preference {
  const { target, links, siblings } = claim;
  const { id } = certificate;
  const origin = snapshot.ledgers.origins.get(id);
  const owner = origin && orderedFor(origin, siblings);
  if (owner === target || (owner && ordersAlike(owner, target))) return "first";

  const provider = providerOf(certificate, snapshot);
  const hasWantedKey = keyFits(certificate, target.key);
  const isAsAsked = hasWantedKey && target.issuers.some((issuer) => issuer.provider === provider);
  // What is served stays, as its key may be published, unless it is another target's and not what this one asks for.
  if (links.some((link) => snapshot.live.get(link) === id)) return owner && !isAsAsked ? "second" : "first";
  if (owner) return "never";

  const serves = ({ names, label }: Target): boolean =>
    names.some((name) => snapshot.live.get(linkName(name, label)) === id);
  if (siblings.some((other) => serves(other) && !ordersAlike(other, target))) return "never";
  // The target that it was ordered for has been renamed, broken or removed.
  if (origin) return isAsAsked && (origin.label ?? target.label) === target.label ? "second" : "never";
  // Another client obtained it.
  return hasWantedKey ? "first" : "second";
}

/** Files can be renamed, so settings say more than a file's name, and so does a label that another target now has. */
function orderedFor({ target, label, edit }: Entry<"origins">, siblings: StoredTarget[]): StoredTarget | undefined {
  const unedited = siblings.find(({ settingsHash }) => settingsHash === edit);
  const withLabel = siblings.filter((sibling) => sibling.label === label);
  return unedited ?? (withLabel.length > 0 ? withLabel : siblings).find(({ file }) => file === target);
}

/** Whether two targets differ only in their names, so that a certificate with all of them serves either. */
function ordersAlike(a: Target, b: Target): boolean {
  const request = ({ label, key, mustStaple, issuers }: Target): unknown => [
    label,
    key,
    mustStaple,
    issuers.map((each) => [each.provider, each.profile, each.preferredProfile, each.preferredChain]),
  ];
  return JSON.stringify(request(a)) === JSON.stringify(request(b));
}
