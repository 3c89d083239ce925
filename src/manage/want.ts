// What want and unwant do to desired/.
import { resolve } from "node:path";
import { groupBy } from "../base/collections.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { type Report, type Runtime, warn } from "../base/events.ts";
import { readText } from "../base/read.ts";
import { abridge, decodeText, shellWord } from "../base/text.ts";
import { findObjections, type Installation } from "../ca/objections.ts";
import { missingNames } from "../plan/claims.ts";
import type { TargetPlan } from "../plan/plan.ts";
import {
  adoptDefaults,
  type DesiredView,
  type Draft,
  draftTarget,
  findTarget,
  narrowTarget,
  openDesired,
  saveDraft,
  viewDesired,
} from "../store/desired.ts";
import { readSnapshot, type Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import { caChangeWarnings } from "../target/account-records.ts";
import { asSetError, overlap, setError } from "../target/assignments.ts";
import { toError } from "../target/objections.ts";
import { parseTarget } from "../target/parse.ts";
import { isStaging } from "../target/providers.ts";
import { challengesOf, type Target } from "../target/target.ts";
import { LIST_KEYS } from "../target/validate.ts";
import { type Edit, effectsOf } from "./effects.ts";
import { matchTarget, namedTarget } from "./match.ts";
import { changesFor, type Preferences, refuseConflicts, touches } from "./preferences.ts";

export interface Wish {
  /** The names of each certificate. */
  nameSets: string[][];
  /** The target that is to have them: a file or a hostname. */
  addTo?: string | undefined;
  preferences: Preferences;
}

/** By the file of each target that was wished for, the names that the user spoke for. */
export type Wanted = Map<string, string[]>;

/** Makes sure that a target lists each set of names. A set that fails is reported. */
export async function want(store: Store, found: Snapshot, wish: Wish, report: Report): Promise<Wanted> {
  const desired = await openDesired(store, found);
  const { provider, email } = wish.preferences;
  const chosen = chosenTarget(desired, found, wish);
  if (await adoptDefaults(desired, { "request.provider": provider, "request.account.email": email })) {
    report({ type: "info", subject: "conf/target", message: "written, so that later targets need no flags" });
  }
  const wanted: Wanted = new Map();
  for (const names of wish.nameSets) {
    try {
      const { old, draft } = draftFor(desired, chosen, names, wish.preferences);
      const target = old && !draft.changed ? old : await saveDraft(desired, draft, old);
      report({ type: "info", subject: target.file, message: describeEdit(old, target, names) });
      reportRemovals(draft, wish.preferences, report);
      reportSettings(desired, old, target, wish.preferences, report);
      wanted.set(target.file, chosen ? target.names : [...(wanted.get(target.file) ?? []), ...names]);
    } catch (error) {
      report({ type: "error", error: asError(error, names[0]) });
    }
  }
  return wanted;
}

function chosenTarget(view: DesiredView, found: Snapshot, { addTo, preferences: { label } }: Wish): Target | undefined {
  if (addTo === undefined) return undefined;
  const target = namedTarget(found, addTo, label ?? view.settings.label);
  if (label === undefined || label === target.label) return target;
  throw new AcmakeError("bad-input", `it does not have the label "${label}"`, {
    subject: target.file,
    hint: "leave --label out; to change a target's label, use --set label=LABEL",
  });
}

function draftFor(
  view: DesiredView,
  chosen: Target | undefined,
  names: string[],
  preferences: Preferences,
): { old?: Target; draft: Draft } {
  const { settings } = view;
  const { label = settings.label, keys } = preferences;
  // The same command, given again, must find the target whose label it has changed.
  const relabelled = !chosen && typeof keys.label === "string" ? findTarget(view, names, keys.label) : undefined;
  const old = chosen ?? relabelled ?? matchTarget(view, names, label);
  return { old, draft: draftTarget(view, old, names, changesFor(preferences, old ?? settings, settings)) };
}

function describeEdit(old: Target | undefined, target: Target, names: string[]): string {
  if (!old) return `wants ${abridge(names)}`;
  if (old === target) return `already lists ${abridge(names)}`;
  const added = missingNames(old, target.names);
  return added.length > 0 ? `now also wants ${abridge(added)}` : "updated";
}

/** Names the keys that went without being named. It gives no value, which may be a secret. */
function reportRemovals({ file: subject, removed }: Draft, { keys }: Preferences, report: Report): void {
  const byCause = groupBy(removed, (key) => Object.keys(keys).find((given) => overlap(given, key)));
  for (const [given, lost] of byCause) {
    if (given === undefined) {
      report({
        type: "info",
        subject,
        message: `what was for the old CA or DNS service is removed: ${lost.join(", ")}`,
      });
    } else if (keys[given] !== undefined) {
      const message = `${given} is set as a whole, which removes ${lost.join(", ")}`;
      const hint = LIST_KEYS.includes(given) ? undefined : `to set one key and keep the rest: --set ${given}.KEY=VALUE`;
      report({ type: "warning", subject, message, hint });
    }
  }
}

/** Where the settings that result may not be what the user expects. */
function reportSettings(
  view: DesiredView,
  old: Target | undefined,
  target: Target,
  preferences: Preferences,
  report: Report,
): void {
  const { file: subject, issuers, challenge } = target;
  const [{ provider }] = issuers;
  const usual = view.settings.issuers[0].provider;
  if (!touches(preferences, "request.provider") && isStaging(provider)) {
    const hint = "for a certificate that browsers trust, add: --provider letsencrypt";
    report({ type: "info", subject, message: "its CA is a staging one", hint });
  }
  if (provider !== usual && old?.issuers[0].provider === usual) {
    // The first want may have put a mistyped or staging URL there.
    const hint = "to move new targets too, run: acmake quickstart";
    report({ type: "info", subject: "conf/target", message: `the default CA is still ${usual}`, hint });
  }
  const [was] = old?.issuers ?? issuers;
  if (was.provider !== provider && was.agreeTerms && !issuers[0].agreeTerms) {
    const message = "the consent to the old CA's terms does not hold for the new one";
    report({ type: "info", subject, message, hint: "unless you have an account there, add: --agree-terms" });
  }
  for (const warning of old ? caChangeWarnings([old], [target]) : []) report({ type: "warning", ...warning });
  const [{ profile }] = issuers;
  if (was.provider !== provider && profile && profile === was.profile && !touches(preferences, "request.profile")) {
    const message = `it keeps the profile ${profile}, and an order fails if the new CA lacks that`;
    report({ type: "warning", subject, message, hint: "to drop it, add: --set request.profile=" });
  }
  const others = target.byName?.filter((group) => `${group.challenge.types}` !== `${challenge.types}`) ?? [];
  if (preferences.challengeTypes && others.length > 0) {
    const message = `--challenge does not reach ${abridge(others.flatMap(({ names }) => names))}`;
    report({ type: "warning", subject, message, hint: "change their types under request.challenge.by-name" });
  }
  if (preferences.webroots.length === 0) return;
  if (challengesOf(target).every(({ types }) => types?.includes("http-01") === false)) {
    const message = "--webroot has no effect, as the target does not use http-01";
    report({ type: "warning", subject, message, hint: "add: --challenge http-01" });
  } else if (challengesOf(target).every(({ hooks }) => hooks?.length)) {
    const message = "--webroot has no effect, as the target leaves its challenges to hooks";
    report({ type: "warning", subject, message, hint: "add: --set 'request.challenge.hooks=[]'" });
  }
}

/** Throws a usage error if --set would give any target a wrong key or value. It takes no lock, and writes nothing. */
export async function checkKeys(stateDir: string, wish: Wish): Promise<void> {
  const { nameSets, preferences } = wish;
  if (Object.keys(preferences.keys).length === 0) return;
  refuseConflicts(preferences);
  const found = await readSnapshot(stateDir);
  const view = await viewDesired(resolve(stateDir), found);
  const chosen = chosenTarget(view, found, wish);
  for (const names of nameSets) {
    let edit: ReturnType<typeof draftFor>;
    try {
      edit = draftFor(view, chosen, names, preferences);
    } catch {
      // No fault of --set. `want` reports it, and goes on with the other names.
      continue;
    }
    await checkDraft(view, edit.draft, edit.old, preferences);
  }
}

async function checkDraft(
  { root, defaults }: DesiredView,
  { file, contents }: Draft,
  old: Target | undefined,
  preferences: Preferences,
): Promise<void> {
  const { target, warnings } = await parseTarget(file, decodeText(contents), defaults).catch((thrown: unknown) => {
    throw asSetError(asError(thrown));
  });
  // What a file gets away with as a warning is refused here, unless the file had it before.
  const earlier = old ? (await parseTarget(file, readText(resolve(root, file), file) ?? "", defaults)).warnings : [];
  const fault = warnings.find(({ message }) => !earlier.some((known) => known.message === message));
  if (fault) throw asSetError(fault);

  const type = preferences.keys["request.key.type"];
  if (type && target.requiredKeyType && type !== target.requiredKeyType) {
    const message = `request.key.type has no effect while satisfy.key.type is ${target.requiredKeyType}`;
    throw setError(message, `to change both, use: --key-type ${type}`);
  }
}

/** Says what the edits do to the links: which get another certificate, CA or key, and when. */
export function reportEffects(edit: Omit<Edit, "asked">, preferences: Preferences, report: Report): void {
  const asked = {
    ca: touches(preferences, "request.provider"),
    key: ["request.key", "request.csr", "satisfy.key"].some((key) => touches(preferences, key)),
  };
  for (const effect of effectsOf({ ...edit, asked })) report(effect);
}

/** A name that cannot be validated holds back the renewal of all the others in its target. */
export function reportFailedAdditions(before: Snapshot, plans: TargetPlan[], report: Report): void {
  const olds = new Map(before.targets.map((target) => [target.file, target]));
  const listed = new Set(before.targets.flatMap(({ names }) => names));
  for (const { file, names, state, served } of plans) {
    const old = olds.get(file);
    const added = old && served && state !== "ok" ? missingNames(old, names) : [];
    if (added.length === 0) continue;
    // unwant would take a name from every other target too.
    const isShared = added.some((name) => listed.has(name));
    report({
      type: "warning",
      subject: file,
      message: `it still lists ${abridge(added)}, so its other names are not renewed until an order for all succeeds`,
      hint: isShared
        ? "to go back, take what was added out of the file"
        : `to go back: acmake unwant ${added.map(shellWord).join(" ")}`,
    });
  }
}

/**
 * Says what each target's CAs are known to refuse, and gives the files that are to order nothing. It is an error only
 * where it stops an order: a target that needs none now, or is only being written, still ends with status 0.
 */
export async function reportObjections(
  installation: Installation,
  plans: TargetPlan[],
  ordering: boolean,
  report: Report,
): Promise<Set<string>> {
  const refused = new Set<string>();
  for (const plan of plans) {
    if (plan.state === "invalid" || plan.state === "shadowed") continue;
    const { file, order, claim } = plan;
    for (const issuer of claim.target.issuers) {
      const stops =
        ordering && issuer === claim.target.issuers[0] && issuer === order?.issuers[0] && !order.collectOnly;
      for (const objection of await findObjections(installation, plan, issuer)) {
        const error = toError(issuer.provider, objection).with({ subject: file });
        if (!stops) {
          warn(report, error);
          continue;
        }
        const details = refused.has(file)
          ? []
          : [`the target is kept, and nothing was ordered; to ask the CA all the same: acmake reconcile ${file}`];
        report({ type: "error", error: error.with({ details }) });
        refused.add(file);
      }
    }
  }
  return refused;
}

/** Takes the names out of every target, whatever its label. */
export async function unwant(store: Store, found: Snapshot, names: string[], { report, now }: Runtime): Promise<void> {
  const desired = await openDesired(store, found);
  const mentions = (target: { names: string[] }): boolean => target.names.some((name) => names.includes(name));
  const [targets, broken] = [found.targets.filter(mentions), found.invalid.filter(mentions)];
  for (const { error } of broken) report({ type: "error", error });
  for (const target of targets) {
    try {
      const left = await narrowTarget(desired, target, names);
      report({ type: "info", subject: target.file, message: left ? `now wants ${abridge(left.names)}` : "removed" });
    } catch (error) {
      report({ type: "error", error: asError(error, target.file) });
    }
  }
  const listed = new Set([...targets, ...broken].flatMap((target) => target.names));
  for (const name of names.filter((unwanted) => !listed.has(unwanted))) {
    report({ type: "warning", subject: name, message: "no target lists this name", hint: "see: acmake status" });
  }
  if (targets.length === 0) return;
  const edit = { before: found, after: await readSnapshot(store.root), now: now() };
  const unasked = { named: new Map(), asked: { ca: false, key: false }, running: new Set<string>() };
  for (const effect of effectsOf({ ...edit, ...unasked })) report(effect);
}
