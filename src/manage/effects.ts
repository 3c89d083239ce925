// What an edit of desired/ means for the links in live/ and for the copies. It compares the targets before and after,
// so it holds for every kind of edit. What was asked for is `info`; what comes with it unasked is a `warning`.
import { isDeepStrictEqual } from "node:util";
import { groupBy } from "../base/collections.ts";
import type { Message } from "../base/events.ts";
import { abridge, shellWord } from "../base/text.ts";
import { formatDate } from "../base/time.ts";
import type { KeySpec } from "../pki/keys.ts";
import { withoutCovered } from "../pki/names.ts";
import { type Claim, claimLinks, missingNames } from "../plan/claims.ts";
import { keyFits, keySpecFor } from "../plan/key.ts";
import { providerOf } from "../plan/origin.ts";
import { planTargets, type ValidPlan } from "../plan/plan.ts";
import { sourceLink } from "../run/install.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { linkName, type Target } from "../target/target.ts";
import { addToCommand } from "./match.ts";

export interface Edit {
  before: Snapshot;
  after: Snapshot;
  now: number;
  /** The targets that the command is about, each with those of its names that the user spoke for. */
  named: ReadonlyMap<string, string[]>;
  /** Whether the user spoke of the CA, and of the key. */
  asked: Record<Aspect, boolean>;
  /** The targets that are about to be reconciled. */
  running: ReadonlySet<string>;
}

type Aspect = "ca" | "key";
type Effect = Message & { type: "info" | "warning" };

/** The state directory on one side of the edit. */
interface Side {
  snapshot: Snapshot;
  /** By file. */
  claims: Map<string, Claim>;
  /** By link. */
  owners: Map<string, Target>;
  /** The shadowed targets, by the link that their copies follow. */
  followers: Map<string, Claim[]>;
}

type Sides = Record<"before" | "after", Side>;

export function effectsOf(edit: Edit): Effect[] {
  const [before, after] = [sideOf(edit.before), sideOf(edit.after)];
  const isNew = ({ file, settingsHash }: Claim["target"]): boolean =>
    before.claims.get(file)?.target.settingsHash !== settingsHash;
  const affected = [...after.claims.values()].filter(
    ({ target, links }) => isNew(target) || links.some((link) => before.owners.get(link)?.file !== target.file),
  );
  const formerOwners = affected.flatMap(({ links }) => links.flatMap((link) => before.owners.get(link) ?? []));
  const oldPlans = plansFor(before, formerOwners, edit.now);
  const plans = plansFor(
    after,
    affected.map(({ target }) => target),
    edit.now,
  );
  const named = [...edit.named.keys()].flatMap((file) => after.claims.get(file) ?? []);

  return [
    ...[...plans.values()].flatMap((plan) => {
      const shares = groupBy(
        plan.claim.links,
        (link) => `${before.owners.get(link)?.file} ${after.snapshot.live.get(link)}`,
      );
      return [...shares.values()].flatMap((links) => {
        const oldPlan = oldPlans.get(before.owners.get(links[0] ?? "")?.file ?? "");
        return changeOfLinks(links, oldPlan, plan, { before, after }, edit) ?? [];
      });
    }),
    ...named.flatMap((claim) => linksLeftToOthers(claim, before, after)),
    ...named.flatMap((claim) => labelsLeftBehind(claim, before, after)),
    ...[...before.claims.values()].flatMap((claim) => whatIsGivenUp(claim, after)),
  ];
}

function sideOf(snapshot: Snapshot): Side {
  const claims = claimLinks(snapshot.targets);
  return {
    snapshot,
    claims: new Map(claims.map((claim) => [claim.target.file, claim])),
    owners: new Map(claims.flatMap(({ target, links }) => links.map((link) => [link, target] as const))),
    followers: groupBy(
      claims.filter(({ links }) => links.length === 0),
      sourceLink,
    ),
  };
}

function plansFor({ snapshot }: Side, targets: Target[], now: number): Map<string, ValidPlan> {
  const plans = planTargets(snapshot, { now, only: new Set(targets.map(({ file }) => file)) });
  return new Map(plans.flatMap((plan) => (plan.state === "invalid" ? [] : [[plan.file, plan] as const])));
}

/** For links that share their certificate, their former owner and their present one. */
function changeOfLinks(
  links: string[],
  oldPlan: ValidPlan | undefined,
  plan: ValidPlan,
  { before, after }: Sides,
  edit: Edit,
): Effect | undefined {
  const { file, claim } = plan;
  const old = oldPlan?.claim.target;
  const passed = old !== undefined && old.file !== file;
  const [link = ""] = links;
  const served = servedAt(link, after.snapshot);
  const outlook = outlookOf(link, plan, old, after.snapshot);
  const former = oldPlan && outlookOf(link, oldPlan, old, edit.before);
  const { renewed, relinked, changes } = outlook;
  const isNews = !isDeepStrictEqual(outlook, former) && served && (renewed || relinked || changes.length > 0);
  if (!passed && !isNews) return undefined;

  const soon = edit.running.has(file) ? "now" : "at the next run";
  let fate = "will change at the next renewal";
  if (relinked) fate = `will lead to another stored certificate ${soon}`;
  if (renewed) fate = `will get a new certificate ${soon}${outlook.keepsKey ? ", with the same key" : ""}`;
  const details = changes.map(({ text, later }) => (later && relinked ? `${text} at the next renewal` : text));
  let hint = !renewed && changes.some(({ later }) => later) ? renewNow(file) : undefined;
  const spokenFor = new Set(edit.named.get(file)?.map((name) => linkName(name, claim.target.label)));
  const unnamed = links.filter((each) => !spokenFor.has(each));
  let unasked = changes.some(({ aspect }) => aspect && (!edit.asked[aspect] || unnamed.length > 0));
  if (!passed) {
    if (unasked && unnamed.length > 0 && unnamed.length < links.length) {
      details.push(`the target also lists ${abridge(unnamed)}, and its names share one certificate`);
    }
    return { type: unasked ? "warning" : "info", subject: file, message: `${live(links)} ${fate}`, details, hint };
  }

  if (isNews) details.unshift(`${links.length > 1 ? "they" : "it"} ${fate}`);
  const copies = links.flatMap((each) => after.followers.get(each) ?? []).flatMap(({ target }) => pathsOf(target));
  if (copies.length > 0) details.push(`the copies at ${abridge(copies)} follow`);
  const loser = after.claims.get(old.file);
  if (loser?.links.length === 0)
    details.push(`${old.file} is left with no link, and orders nothing; you may delete it`);
  if (loser?.links.length && addedTo(claim.target, before).length > 0) {
    hint = `for one certificate with the settings of ${old.file}: ${addToCommand(loser.target, plan.names)}`;
  }
  unasked ||= copies.length > 0;
  const message = `takes over ${live(links)} from ${old.file}`;
  return { type: unasked ? "warning" : "info", subject: file, message, details, hint };
}

/** What else goes into an order. */
const ORDERED: Record<string, (target: Target) => unknown> = {
  "the profile": ({ issuers }) => issuers[0].profile ?? issuers[0].preferredProfile,
  "the preferred chain": ({ issuers }) => issuers[0].preferredChain,
  "Must-Staple": ({ mustStaple }) => mustStaple,
  "request.names": (target) => (target.csr ? [] : missingNames(target, target.requestNames)),
};

/** What a plan has in store for a link. */
interface Outlook {
  /** A new certificate is needed now. */
  renewed: boolean;
  /** It moves to one that is stored. */
  relinked: boolean;
  keepsKey: boolean;
  /** `later` ones come with the next order. */
  changes: { aspect?: Aspect; text: string; later: boolean }[];
}

/** `old` is the target that has had the link. It tells whose key was kept, and the CA where the certificate does not. */
function outlookOf(link: string, plan: ValidPlan, old: Target | undefined, snapshot: Snapshot): Outlook {
  const { target } = plan.claim;
  const { key, csr, issuers } = target;
  const served = servedAt(link, snapshot);
  const renewed = plan.state !== "ok";
  const stored = !renewed && plan.relink.includes(link) ? plan.certificate : undefined;
  const ca = (served && providerOf(served, snapshot)) ?? old?.issuers[0].provider;
  const wasKept = old !== undefined && (old.key.reuse || old.key.id !== undefined || old.csr !== undefined);

  const changes: Outlook["changes"] = [];
  const compare = (next: { provider?: string; key?: KeySpec; keyId?: string }, later: boolean): void => {
    const add = (aspect: Aspect, text: string): void => {
      if (!changes.some((change) => change.text === text)) changes.push({ aspect, text, later });
    };
    if (ca && next.provider && next.provider !== ca) add("ca", `the CA changes from ${ca} to ${next.provider}`);
    if (!served || next.keyId === served.keyId) return;
    if (served.key && next.key && !isDeepStrictEqual(served.key, next.key)) {
      add("key", `the key changes from ${describeKey(served.key)} to ${describeKey(next.key)}`);
    } else if (wasKept) add("key", "the key is no longer kept, so TLSA records and pins must change");
    else if (!next.key) add("key", `the key changes to the one in ${csr?.path ?? `keys/${next.keyId}`}`);
  };

  if (stored) compare({ ...stored, provider: providerOf(stored, snapshot) }, false);
  const base = stored ?? plan.served;
  const pinned = csr?.keyId ?? key.id;
  const keyId = pinned ?? (key.reuse && base?.hasKey && !plan.revoked && keyFits(base, key) ? base.keyId : undefined);
  compare({ provider: issuers[0].provider, key: pinned ? undefined : keySpecFor(target, base?.key), keyId }, true);
  for (const [what, read] of Object.entries(ORDERED)) {
    if (old && !isDeepStrictEqual(read(old), read(target))) changes.push({ text: `${what} changes`, later: true });
  }
  return { renewed, relinked: stored !== undefined, keepsKey: keyId !== undefined && keyId === served?.keyId, changes };
}

/** Names that the target lists, and whose links lead to another target's certificate. */
function linksLeftToOthers({ target, ceded }: Claim, before: Side, after: Side): Effect[] {
  const former = before.claims.get(target.file);
  const grew = addedTo(target, before).length > 0;
  return [...groupBy(ceded.keys(), (link) => after.owners.get(link))].flatMap(([owner, all]): Effect[] => {
    // One that the target has just lost is told of as its new owner's gain.
    const links = all.filter((link) => !former?.links.includes(link));
    if (!owner || links.length === 0) return [];
    const lacking = withoutCovered(missingNames({ names: owner.requestNames }, target.names), owner.requestNames);
    const its = lacking.length > 0 ? `, which lacks ${abridge(lacking)}` : "";
    const own = after.claims.get(target.file)?.links ?? [];
    return [
      {
        type: grew ? "warning" : "info",
        subject: target.file,
        message: `${live(links)} ${links.length > 1 ? "lead" : "leads"} to the certificate of ${owner.file}${its}`,
        details: [
          own.length > 0
            ? `this target's certificate is for ${live(own)}`
            : "this target has no link, and orders nothing",
        ],
        hint: its ? `to have all in that certificate: ${addToCommand(owner, target.names)}` : undefined,
      },
    ];
  });
}

/** A server that has a name's RSA and ECDSA certificates needs a new name in both. */
function labelsLeftBehind({ target, siblings }: Claim, before: Side, after: Side): Effect[] {
  const added = addedTo(target, before);
  if (added.length === 0 || !before.claims.has(target.file)) return [];
  return siblings.flatMap((other): Effect[] => {
    const lacking = added.filter((name) => !after.owners.has(linkName(name, other.label)));
    const isPair = after.owners.get(linkName(target.names[0] ?? "", other.label)) === other;
    if (!isPair || lacking.length === 0) return [];
    const message = `this target, with ${other.label ? `the label ${other.label}` : "no label"}, still lacks ${abridge(lacking)}`;
    return [
      { type: "warning", subject: other.file, message, hint: `to extend it too: ${addToCommand(other, lacking)}` },
    ];
  });
}

/** The names, links and copies that a target no longer sees to. */
function whatIsGivenUp({ target: old, links }: Claim, after: Side): Effect[] {
  const { file } = old;
  const claim = after.claims.get(file);
  const target = claim?.target;
  if (target === old) return [];
  const effects: Effect[] = [];

  const certificate = servedAt(claim?.links[0] ?? "", after.snapshot);
  const kept = target ? missingNames(target, old.names).filter((name) => certificate?.names.includes(name)) : [];
  if (target?.csr && kept.length > 0) {
    const message = `its certificates keep ${abridge(kept)} for as long as the request does`;
    effects.push({
      type: "info",
      subject: file,
      message,
      hint: `put a new request in ${target.csr.path}; then, ${renewNow(file)}`,
    });
  } else if (kept.length > 0) {
    const message = `its certificate keeps ${abridge(kept)} until the next renewal`;
    effects.push({ type: "info", subject: file, message, hint: renewNow(file) });
  }

  const retired = links.filter((link) => !after.owners.has(link) && servedAt(link, after.snapshot));
  const [expiry] = retired.flatMap((link) => servedAt(link, after.snapshot)?.notAfter ?? []).sort((a, b) => a - b);
  if (expiry !== undefined) {
    effects.push({
      // A new label retires links that servers are reading.
      type: target && target.label !== old.label ? "warning" : "info",
      subject: file,
      message: `${live(retired)} will stay, and not be renewed; the certificate there is valid until ${formatDate(expiry)}`,
      hint: "once no server reads from there: acmake cull --retired",
    });
  }

  const copies = pathsOf(old).filter((path) => !target || !pathsOf(target).includes(path));
  if (copies.length > 0) {
    // Whoever sets one copy may have meant to add it to the others.
    const replaced = target !== undefined && target.install.length > 0;
    effects.push({
      type: replaced ? "warning" : "info",
      subject: file,
      message: `the copies at ${abridge(copies)} will stay, and no longer be updated`,
      hint: replaced ? "install is set as a whole, so give every copy: --set 'install=[{…}, {…}]'" : undefined,
    });
  }
  return effects;
}

function addedTo({ file, names }: Target, before: Side): string[] {
  return missingNames(before.claims.get(file)?.target ?? { names: [] }, names);
}

function servedAt(link: string, { certificates, live }: Snapshot): StoredCertificate | undefined {
  const certificate = certificates.get(live.get(link) ?? "");
  return certificate?.placeholder ? undefined : certificate;
}

const live = (links: string[]): string => abridge(links.map((link) => `live/${link}`));
const pathsOf = ({ install }: Target): string[] => install.map(({ path }) => path);
const renewNow = (file: string): string => `to renew now: acmake reconcile --force ${shellWord(file)}`;
const describeKey = (key: KeySpec): string => (key.type === "rsa" ? `RSA ${key.size}` : `ECDSA ${key.curve}`);
