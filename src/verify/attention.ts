// A look at servers, in words.
import type { AttentionItem } from "../base/attention.ts";
import { formatAddress } from "../base/listen.ts";
import { abridge } from "../base/text.ts";
import { formatTime } from "../base/time.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { Presented, ServerFault } from "../store/ledger-schemas.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { linkName, type Target } from "../target/target.ts";
import { lastLook } from "./last-look.ts";
import { portOf } from "./ports.ts";

export function serverAttention(plan: ValidPlan, snapshot: Snapshot): AttentionItem[] {
  const look = snapshot.ledgers.looks.get(plan.file)?.faults && lastLook(plan, snapshot);
  return look?.faults.map((fault) => faultItem(fault, plan.claim.target, look.at)) ?? [];
}

/** `at` is the time of the look. */
export function faultItem(fault: ServerFault, target: Target, at: number): AttentionItem {
  const { address, host, also, certificate, missed } = fault;
  const details = [
    ...(certificate ? [identify(certificate, fault)] : []),
    ...(also ? [`it does the same at ${abridge(also)}`] : []),
    ...(address.includes(host) ? [] : [`the address that was asked is ${host}`]),
    ...(missed ? ["it has shown no certificate since that was seen"] : []),
  ];
  return {
    kind: "server",
    severity: target.verify ? "error" : "warning",
    code: "not-served",
    subject: target.file,
    target: target.file,
    part: address,
    message: `${who(fault)} ${what(fault, at)}`,
    details,
    hint: nextStep(fault, target),
  };
}

const who = ({ program = "the server", address }: ServerFault): string => `${program} at ${address}`;

function what({ state, name, certificate, reason }: ServerFault, at: number): string {
  if (!certificate)
    return `${state === "other" ? `presents no certificate for ${name}` : "cannot be reached"}: ${reason}`;
  if (state !== "stale") return `presents another certificate for ${name} than the live one`;
  if (certificate.placeholder) return `still presents the placeholder for ${name}`;
  const { notAfter } = certificate;
  return `presents a stale certificate for ${name}, which ${notAfter > at ? "expires" : "expired"} ${formatTime(notAfter)}`;
}

function identify({ id, link, names, issuer, serial, notAfter }: Presented, { state }: ServerFault): string {
  if (link) return `that is live/${link}${state === "stale" ? ", which no target wants, and so is not renewed" : ""}`;
  if (id) return `that is certs/${id}, with serial ${serial}`;
  const facts = `for ${names || "no name"}, from ${issuer}, with serial ${serial}`;
  return `that one is not in certs/: it is ${facts}${state === "stale" ? "" : `, until ${formatTime(notAfter)}`}`;
}

function nextStep({ state, name, certificate, program = "the server" }: ServerFault, target: Target): string {
  const { file, label, install, verify } = target;
  const copies = install.filter(({ contents }) => contents.includes("fullchain") || contents.includes("cert"));
  const live = `live/${linkName(name, label)}/fullchain and privkey`;
  const paths = copies.length > 0 ? `${live} (or ${copies.map(({ path }) => path).join(" or ")})` : live;
  const giveUp = verify ? `correct verify for ${file}` : `to stop looking, put "verify: []" in ${file}`;
  if (state === "unreachable") return `start the server, or ${giveUp}`;
  if (state === "other") return `have ${program} read ${paths} for that name and reload it, or ${giveUp}`;
  // Only a certificate that was once at the live link can be there for want of a reload.
  if (!certificate?.id || certificate.link) return `have ${program} read ${paths}, and reload it`;
  return `reload ${program}; if that changes nothing, see its log, and that it reads ${paths}`;
}

/** For a server that has left the list. It may have been mended, but it may also have stopped. */
export function describeServerNow(plan: ValidPlan, snapshot: Snapshot, address: string): string {
  const { verify } = plan.claim.target;
  if (verify && !verify.some((server) => formatAddress(server) === address)) return "verify does not list it any more";
  // One address stands for a server that was found at several.
  const isSame = (other: string): boolean => (verify ? other === address : portOf(other) === portOf(address));
  return lastLook(plan, snapshot)?.fresh.some(isSame)
    ? "it now presents the live certificate"
    : "it does not present the live certificate either, so check that it runs and has TLS for that name";
}

/** For `status`: which servers presented what, at the last look. Empty if there has been none. */
export function describeLook(plan: ValidPlan, snapshot: Snapshot): string[] {
  const look = lastLook(plan, snapshot);
  if (!look) return [];
  const { at, complete, fresh, faults } = look;
  const group = (words: string, addresses: string[]): string[] =>
    addresses.length > 0 ? [`${words} at ${abridge(addresses, 4)}`] : [];
  const faulty = (wanted: ServerFault["state"]): string[] =>
    faults.flatMap(({ state, address }) => (state === wanted ? address : []));
  const seen = [
    ...group("stale", faulty("stale")),
    ...group("not served", faulty("other")),
    ...group("no answer", faulty("unreachable")),
    ...group("served", fresh),
    ...(complete ? [] : ["the next run looks again"]),
  ];
  return [`${seen.join("; ") || "no server on this machine presents it"} (looked ${formatTime(at)})`];
}
