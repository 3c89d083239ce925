// Which of the targets that exist a `want` is about.
import { compareText, unique } from "../base/collections.ts";
import { AcmakeError } from "../base/error.ts";
import { abridge, shellWord } from "../base/text.ts";
import { selectTargets } from "../plan/claims.ts";
import { type DesiredView, findTarget, targetsListing } from "../store/desired.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Target } from "../target/target.ts";

/** The target that lists all the names, or else the one whose names are all among them. Undefined if none does. */
export function matchTarget(view: DesiredView, names: string[], label: string): Target | undefined {
  const whole = findTarget(view, names, label);
  if (whole) return whole;

  const wanted = new Set(names);
  // What a broken file lists is only a guess, and a second target beside it would drop its settings.
  const broken = view.invalid.find((each) => each.names.some((name) => wanted.has(name)));
  if (broken) throw broken.error;

  const listings = names.map((name) => targetsListing(view, name, label));
  const within = unique(listings.flat()).filter((target) => target.names.every((name) => wanted.has(name)));
  // A shadowed target is often one that an earlier `want` of more names left behind.
  const owners = within.filter((target) => listings.some(([owner]) => owner === target));
  const [first, ...others] = (owners.length > 0 ? owners : within).sort((a, b) => compareText(a.file, b.file));
  if (!first || others.length === 0) return first;
  throw new AcmakeError("bad-input", "these names could extend more than one target, so nothing is written", {
    subject: abridge(names),
    details: [first, ...others].map(describe),
    hint: `choose the one whose settings are to hold, as in: ${addToCommand(first, names)}`,
  });
}

/** The target that --add-to names. A hostname may have one for each label, and then `label` chooses. */
export function namedTarget(snapshot: Snapshot, word: string, label: string): Target {
  const files = selectTargets(snapshot, [word]);
  const all = snapshot.targets.filter(({ file }) => files.has(file));
  const labelled = all.filter((target) => target.label === label);
  const broken = snapshot.invalid.find(({ file }) => files.has(file));
  if (broken && labelled.length === 0) throw broken.error;
  const [target, ...others] = labelled.length > 0 ? labelled : all;
  if (target && others.length === 0) return target;
  throw new AcmakeError("bad-input", "this could mean more than one target, so nothing is written", {
    subject: word,
    details: all.map(describe),
    hint: `give --add-to the file, such as ${shellWord(target?.file ?? "")}`,
  });
}

function describe({ file, names, label }: Target): string {
  return `${file} lists ${abridge(names)}${label && `, with the label ${label}`}`;
}

/** The command that gives a target those of the names that it lacks. */
export function addToCommand(target: Target, names: string[]): string {
  const lacking = names.filter((name) => !target.names.includes(name));
  return `acmake want --add-to ${[target.file, ...lacking].map(shellWord).join(" ")}`;
}
