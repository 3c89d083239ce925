// What want and unwant do to desired/.
import { unique } from "../base/collections.ts";
import { asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { abridge } from "../base/text.ts";
import type { KeyType } from "../pki/keys.ts";
import { addTarget, adoptDefaults, changeTarget, findTarget, narrowTarget, openDesired } from "../store/desired.ts";
import type { Store } from "../store/store.ts";
import type { Targets } from "../store/target-reader.ts";
import type { Changes } from "../target/edit.ts";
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
