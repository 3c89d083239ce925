// What want and unwant do to desired/.
import { unique } from "../base/collections.ts";
import { asError } from "../base/error.ts";
import { type Report, warn } from "../base/events.ts";
import { abridge } from "../base/text.ts";
import { findObjections, type Installation } from "../ca/objections.ts";
import type { KeyType } from "../pki/keys.ts";
import type { TargetPlan } from "../plan/plan.ts";
import { addTarget, adoptDefaults, changeTarget, findTarget, narrowTarget, openDesired } from "../store/desired.ts";
import type { Store } from "../store/store.ts";
import type { Targets } from "../store/target-reader.ts";
import type { Changes } from "../target/edit.ts";
import { toError } from "../target/objections.ts";
import { isStaging } from "../target/providers.ts";
import type { ChallengeType, Issuer } from "../target/target.ts";

/** Whatever is left out stays as it is, or is inherited. */
export interface Preferences {
  provider?: string | undefined;
  email?: string | undefined;
  agreeTerms: boolean;
  keyType?: KeyType | undefined;
  profile?: string | undefined;
  challengeTypes?: ChallengeType[] | undefined;
  label?: string | undefined;
}

/** Makes sure that a target lists each set of names, and returns their files. A set that fails is reported. */
export async function want(
  store: Store,
  found: Targets,
  nameSets: string[][],
  preferences: Preferences,
  report: Report,
): Promise<string[]> {
  const desired = await openDesired(store, found);
  const { provider, email, label = desired.settings.label } = preferences;
  if (await adoptDefaults(desired, { "request.provider": provider, "request.account.email": email })) {
    report({ type: "info", subject: "conf/target", message: "written, so that later targets need no flags" });
  }
  const files: string[] = [];
  for (const names of nameSets) {
    try {
      const old = findTarget(desired, names, label);
      const changes = changesFor(preferences, (old ?? desired.settings).issuers[0]);
      const target = await (old ? changeTarget(desired, old, changes) : addTarget(desired, names, changes));
      const message = target === old ? `already lists ${abridge(names)}` : old ? "updated" : `wants ${abridge(names)}`;
      report({ type: "info", subject: target.file, message });
      if (!provider && isStaging(target.issuers[0].provider)) {
        const hint = "for a certificate that browsers trust, add: --provider letsencrypt";
        report({ type: "info", subject: target.file, message: "its CA is a staging one", hint });
      }
      const usual = desired.settings.issuers[0].provider;
      if (provider && provider !== usual && old?.issuers[0].provider === usual) {
        // The first want may have put a mistyped or staging URL there.
        const hint = "to move new targets too, run: acmake quickstart";
        report({ type: "info", subject: "conf/target", message: `the default CA is still ${usual}`, hint });
      }
      files.push(target.file);
    } catch (error) {
      report({ type: "error", error: asError(error, names[0]) });
    }
  }
  return unique(files);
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

function changesFor(preferences: Preferences, current: Issuer): Changes {
  const { provider, email, agreeTerms, keyType, profile, challengeTypes, label } = preferences;
  const moves = provider !== undefined && provider !== current.provider;
  const consents = agreeTerms && (moves || !current.agreeTerms);
  const given = {
    // Consent is to one CA's terms, so it must not follow a later change of conf/target.
    "request.provider": consents ? (provider ?? current.provider) : provider,
    "request.account.email": email,
    "request.account.agree-terms": consents || undefined,
    "satisfy.key.type": keyType,
    "request.key.type": keyType,
    "request.profile": profile,
    "request.challenge.types": challengeTypes,
    label,
  };
  const stale = moves && {
    provider: undefined,
    "request.account.agree-terms": undefined,
    "request.account.eab": undefined,
  };
  return { ...stale, ...Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)) };
}

/** Takes the names out of every target, whatever its label. */
export async function unwant(store: Store, found: Targets, names: string[], report: Report): Promise<void> {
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
}
