// The one list of what needs attention. A run's exit status, `status`, the metrics and the alerts all read it.
import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { alertAttention } from "../alert/attention.ts";
import type { AttentionItem } from "../base/attention.ts";
import { unique } from "../base/collections.ts";
import type { AcmakeError } from "../base/error.ts";
import type { Message } from "../base/events.ts";
import { abridge, shellWord } from "../base/text.ts";
import { type FoundHooks, findHooks } from "../hooks/find.ts";
import { renewalAttention } from "../plan/attention.ts";
import { claimLinks } from "../plan/claims.ts";
import type { TargetPlan } from "../plan/plan.ts";
import { recordAttention } from "../plan/records.ts";
import { awaitingRevocation } from "../store/certificates.ts";
import type { Entry } from "../store/ledgers.ts";
import { serverAttention } from "../verify/attention.ts";
import { skippedHooks } from "./notify.ts";
import { copiesOf, danglingObstacle, settingsObstacles, targetObstacles } from "./obstacles.ts";
import { routeAttention } from "./routes.ts";
import type { Survey } from "./survey.ts";

/** What the state directory shows to be amiss. It may not show why. */
export interface Symptom extends AttentionItem {
  /** The subjects of the errors that would say why, if a run met any. */
  causedAt?: string[];
}

/** By subject: errors of a run that left no other trace. The ledger has them without their details. */
export type RunErrors = ReadonlyMap<string, Entry<"errors"> & Pick<Message, "details">>;

const RECONCILE = "run: acmake reconcile";

export function listAttention(survey: Survey): AttentionItem[] {
  return withCauses(findSymptoms(survey), survey.snapshot.ledgers.errors, survey);
}

export function findSymptoms(survey: Survey): Symptom[] {
  const { stateDir, hookDirs, plans } = survey;
  const found = findHooks(hookDirs);
  return [
    ...[...settingsObstacles(survey), ...found.problems].map((error) => obstacle(error, stateDir)),
    ...plans.flatMap((plan) => targetSymptoms(plan, survey)),
    ...revocationsOwed(survey),
    ...hooksOwed(survey, found),
    ...alertAttention(survey),
    ...missingStateDir(survey),
    ...lostTargets(survey),
  ];
}

/** Work that is left undone is a warning until a run has failed at it. An error that explains nothing is an item too. */
export function withCauses(symptoms: Symptom[], errors: RunErrors, { only }: Survey): AttentionItem[] {
  const explained = symptoms.map(({ causedAt = [], ...item }): AttentionItem => {
    const causes = causedAt.flatMap((subject) => {
      const error = errors.get(subject);
      return error ? { ...error, subject } : [];
    });
    const [first] = causes;
    if (!first) return item;
    const details = causes.flatMap(({ subject, message, details = [] }) => [
      ...(subject !== item.subject ? [`${subject}: ${message}`] : item.message.endsWith(message) ? [] : [message]),
      ...details,
    ]);
    return { ...item, severity: "error", code: first.code, details, hint: first.hint ?? item.hint };
  });
  const others = [...errors].flatMap(([subject, { alone, ...error }]): AttentionItem[] =>
    alone && !only ? [{ ...error, kind: "run", severity: "error", subject }] : [],
  );
  return [...explained, ...others];
}

function obstacle({ code, subject, message, details, hint }: AcmakeError, fallback: string): Symptom {
  return { kind: "settings", severity: "error", code, subject: subject ?? fallback, message, details, hint };
}

function targetSymptoms(plan: TargetPlan, survey: Survey): Symptom[] {
  const { snapshot, stateDir } = survey;
  const { file: target } = plan;
  const obstacles = targetObstacles(plan, survey)
    .filter((error) => error !== snapshot.defaults)
    .map((error) => ({ ...obstacle(error, target), target }));
  const renewal = renewalAttention(plan);
  if (plan.state === "invalid") return renewal ? [renewal, ...obstacles] : obstacles;

  const { state, relink, served } = plan;
  const files = (message: string, paths: string[]): Symptom => ({
    ...undone("files", target, message, unique(paths.flatMap((path) => [path, resolve(stateDir, path)]))),
    target,
    part: paths[0],
  });
  const links = state === "ok" ? relink.map((link) => `live/${link}`) : [];
  return [
    ...obstacles,
    ...(renewal ? [{ ...renewal, causedAt: renewal.retryAt ? [] : [target] }] : []),
    ...(served?.repairable ? [files(`certs/${served.id} has damaged files`, [`certs/${served.id}`])] : []),
    ...(links.length > 0 ? [files(`${abridge(links)} must be switched`, [...links, target])] : []),
    ...copiesOf(plan, survey).stale.map(({ path }) => files(`install ${path}: missing or out of date`, [path])),
    ...routeAttention(plan, snapshot),
    ...recordAttention(plan, snapshot),
    ...serverAttention(plan, snapshot),
  ];
}

function revocationsOwed({ snapshot, only, now }: Survey): Symptom[] {
  return (only ? [] : awaitingRevocation(snapshot, now)).map(({ id }) =>
    undone("revocation", `certs/${id}`, "marked to be revoked, and not revoked yet", [`certs/${id}`]),
  );
}

/** The surveyed links for which a hook has yet to succeed. */
export function notificationsOwed({ snapshot, plans, only }: Survey): string[] {
  const owed = [...snapshot.ledgers.notifications.keys()].sort();
  if (!only) return owed;
  const links = new Set(plans.flatMap((plan) => (plan.state === "invalid" ? [] : plan.claim.links)));
  return owed.filter((link) => links.has(link));
}

function hooksOwed(survey: Survey, { hooks, problems }: FoundHooks): Symptom[] {
  const owed = notificationsOwed(survey);
  if (owed.length === 0) return [];
  const paths = [...hooks.map(({ path }) => path), ...problems.flatMap(({ subject }) => subject ?? [])];
  const message = `live-updated has not succeeded for ${abridge(owed)}; it runs again next time`;
  const item = undone("hooks", "hooks", message, paths);
  const pending = owed.flatMap((link) => survey.snapshot.ledgers.notifications.get(link) ?? []);
  const skipped = problems.length === 0 ? skippedHooks(pending, hooks) : [];
  if (!skipped[0]) return [item];
  const details = skipped.map((path) => `${path} is still owed it, and is not in the hooks directories now in use`);
  return [{ ...item, details, hint: `run acmake with --hooks ${dirname(skipped[0])}, or remove the hook` }];
}

function missingStateDir({ stateDir: subject }: Survey): Symptom[] {
  if (existsSync(subject) || danglingObstacle(subject)) return [];
  const hint = "correct --state, or run: acmake quickstart";
  return [{ kind: "settings", severity: "error", code: "bad-input", subject, message: "no such directory", hint }];
}

function lostTargets({ snapshot: { lostTargets: lost, targets, live }, stateDir }: Survey): Symptom[] {
  const warning = { kind: "settings", severity: "warning", code: "damaged" } as const;
  const hollow = lost.hollow.map((subject) => ({
    ...warning,
    subject,
    message: "an empty directory is in the place of a target's file, so nothing is renewed for it",
    hint: "put the file there, or remove the directory; Docker makes one when the source of a mount is missing",
  }));
  if (!lost.all) return hollow;
  // This run may be that of a `want`, which has made desired/ again.
  const claimed = new Set(claimLinks(targets).flatMap(({ links }) => links));
  const links = [...live.keys()].flatMap((link) => (claimed.has(link) ? [] : `live/${link}`)).sort();
  const message = `has gone missing, so no target renews ${abridge(links)}`;
  const hint = `restore it, or want those names again; to let them lapse, run: mkdir -p ${shellWord(resolve(stateDir, "desired"))}`;
  return links.length > 0 ? [{ ...warning, subject: "desired", message, hint }] : [];
}

function undone(kind: Symptom["kind"], subject: string, message: string, causedAt: string[]): Symptom {
  return { kind, severity: "warning", code: "unmet", subject, message, hint: RECONCILE, causedAt };
}
