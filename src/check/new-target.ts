// The target that `want` would write for names that have none, so that they can be checked first.
import { basename } from "node:path";
import { AcmakeError } from "../base/error.ts";
import { abridge, nearest } from "../base/text.ts";
import { isIp, toName } from "../pki/names.ts";
import { selectTargets } from "../plan/claims.ts";
import { planTargets, type TargetPlan } from "../plan/plan.ts";
import type { Survey } from "../run/survey.ts";
import { type Snapshot, targetFiles } from "../store/snapshot.ts";
import { readDefaultsFiles } from "../target/files.ts";
import { parseNames } from "../target/name-list.ts";
import { splitWords } from "../target/values.ts";
import { type Finding, finding } from "./finding.ts";

/** It goes by the name of the file that all its settings come from, so that hints lead to a file that counts. */
const FILE = "conf/target";

/** Names under one domain are much alike, so only a slip of a letter or two is taken for a typo. */
const TYPO = 2;

export const isNewTarget = ({ file }: Pick<TargetPlan, "file">): boolean => file === FILE;

/** Narrows a survey to the targets that `words` name. The hostnames that have no target share a new one. */
export async function selectOrPropose(survey: Survey, words: string[]): Promise<Survey> {
  const files = targetFiles(survey.snapshot);
  const listed = new Set(listedNames(survey.snapshot));
  const isFile = (word: string): boolean => files.has(`desired/${basename(word)}`);
  const isNew = (word: string): boolean => !isFile(word) && isHostname(word) && !listed.has(toName(word) ?? "");
  // As for `want`, one word may hold several names.
  const parts = (word: string): string[] =>
    isFile(word) || !splitWords(word).some(isHostname) ? [word] : splitWords(word);
  const all = words.flatMap(parts);

  const only = selectTargets(
    survey.snapshot,
    all.filter((word) => !isNew(word)),
  );
  const names = all.filter(isNew);
  const snapshot = names.length > 0 ? await withTarget(survey, parseNames(names)) : survey.snapshot;
  if (names.length > 0) only.add(FILE);
  return { ...survey, snapshot, only, plans: planTargets(snapshot, { ...survey, only }) };
}

/** Not so `shop`, `shop.yaml` or `example.com-3fa9c1`, which can only be slips for the name of a file. */
function isHostname(word: string): boolean {
  const name = toName(word);
  if (!name) return false;
  return isIp(name) || (word.includes(".") && !/\.(ya?ml|(?!xn--)[^.]*-[^.]*)$/.test(name));
}

function listedNames({ targets, invalid }: Snapshot): string[] {
  return [...targets, ...invalid].flatMap((target) => (isNewTarget(target) ? [] : target.names));
}

async function withTarget({ snapshot, stateDir }: Survey, names: string[]): Promise<Snapshot> {
  if (snapshot.defaults instanceof AcmakeError) {
    return { ...snapshot, invalid: [...snapshot.invalid, { file: FILE, names, error: snapshot.defaults }] };
  }
  const { parseDefaults, parseTarget } = await import("../target/parse.ts");
  const { defaults } = await parseDefaults(readDefaultsFiles(stateDir));
  const { target } = await parseTarget(FILE, JSON.stringify({ satisfy: { names } }), defaults);
  return { ...snapshot, targets: [...snapshot.targets, { ...target, settingsHash: "", fileTimes: "" }] };
}

/** Says that there is no target yet, and warns of each name that may be a slip for one that has. */
export function newTargetFindings(plan: TargetPlan, snapshot: Snapshot): Finding[] {
  const files = [...targetFiles(snapshot)].flatMap((file) => (isNewTarget({ file }) ? [] : basename(file)));
  const known = [...listedNames(snapshot), ...files];
  const slips = plan.names.flatMap((subject) => {
    const guess = nearest(subject, known, TYPO);
    const message = "no target has this file name or hostname";
    return guess ? finding("target", "warning", { subject, message, hint: `did you mean ${guess}?` }) : [];
  });
  if (plan.state === "invalid") return slips;
  const message = `no target yet, so it is tried as want would order it, from ${plan.claim.target.issuers[0].provider}`;
  return [finding("target", "ok", { message }), ...slips];
}

/** What to call a target in a report. */
export const titleOf = (plan: TargetPlan): string => (isNewTarget(plan) ? abridge(plan.names) : plan.file);
