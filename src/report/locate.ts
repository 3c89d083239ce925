// From a word that someone typed to one link in live/, its target and its certificate.
import { basename, dirname, join } from "node:path";
import { compareText, unique } from "../base/collections.ts";
import { AcmakeError } from "../base/error.ts";
import { nearest } from "../base/text.ts";
import { splitLink, toName, wildcardFor } from "../pki/names.ts";
import type { TargetPlan, ValidPlan } from "../plan/plan.ts";
import { sourceLink } from "../run/install.ts";
import type { Survey } from "../run/survey.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import { linkName } from "../target/target.ts";
import type { ShowJson } from "./json-schemas.ts";

export interface Located {
  /** The entry of live/ that a server should name. It may not exist yet. Undefined if an invalid file hides it. */
  link: string | undefined;
  /** Undefined for a link that no target wants. */
  plan: TargetPlan | undefined;
  /** What the link leads to, or else what it is about to. It may be a placeholder. */
  certificate: StoredCertificate | undefined;
  /** Absolute, and through the link. */
  paths: NonNullable<ShowJson["paths"]> | undefined;
  /** The name that was asked for, if it has no link of its own, and this certificate is ordered for it all the same. */
  covered: string | undefined;
  /** The name's links with other labels, and those of its wildcard. */
  otherLinks: string[];
}

type Match = Pick<Located, "link" | "plan"> & { covered?: string };

/** A survey of every target, with the owner of each link that is wanted. */
interface Index extends Survey {
  owners: Map<string, ValidPlan>;
  /** Those that are wanted, then those that only exist. */
  links: string[];
}

/** `word` is a hostname, NAME:LABEL, a target's file, or the path of a link or a target. `survey` has every target. */
export function locate(word: string, survey: Survey): Located {
  const index = indexLinks(survey);
  const { snapshot, stateDir } = survey;
  const match = findMatch(word, index);
  if (!match) throw notFound(word, index);

  const { link, plan, covered } = match;
  const valid = plan?.state === "invalid" ? undefined : plan;
  const certificate = snapshot.certificates.get(snapshot.live.get(link ?? "") ?? "") ?? valid?.certificate;
  const hasKey = valid ? !valid.claim.target.csr : (certificate?.hasKey ?? true);
  const name = covered ?? splitLink(link ?? "")?.name;
  const others = name ? [...linksOf(name, index), ...linksOf(wildcardFor(name), index)] : [];
  return {
    link,
    plan,
    certificate,
    paths: link ? pathsOf(join(stateDir, "live", link), hasKey) : undefined,
    covered,
    otherLinks: others.filter((other) => other !== link && !valid?.claim.links.includes(other)),
  };
}

function indexLinks(survey: Survey): Index {
  const valid = survey.plans.filter((plan) => plan.state !== "invalid");
  const owners = new Map(valid.flatMap((plan) => plan.claim.links.map((link) => [link, plan])));
  const sorted = (links: Iterable<string>): string[] => [...links].sort(compareText);
  return { ...survey, owners, links: unique([...sorted(owners.keys()), ...sorted(survey.snapshot.live.keys())]) };
}

/** A file is often named for a hostname. The word then means the link, which is what servers read. */
function findMatch(word: string, index: Index): Match | undefined {
  const last = basename(word);
  const file = index.plans.find((plan) => plan.file === `desired/${last}`);
  if (file && word.includes("/") && basename(dirname(word)) !== "live") return byFile(file, index);

  const { name, label = "" } = splitLink(last) ?? {};
  const link = name ? linkName(name, label) : last;
  if (index.links.includes(link)) return byLink(link, index);
  if (file) return byFile(file, index);
  if (!name) return undefined;
  const [labelled] = label ? [] : linksOf(name, index);
  if (labelled) return byLink(labelled, index);
  const broken = brokenWith(name, index);
  return broken ? { link: undefined, plan: broken } : byCover(name, label, index);
}

function byLink(link: string, index: Index): Match {
  const { owners, plans, snapshot } = index;
  const id = snapshot.live.get(link);
  const broken = (): TargetPlan | undefined =>
    plans.find(({ state, served }) => state === "invalid" && served && served.id === id) ??
    brokenWith(splitLink(link)?.name ?? link, index);
  return { link, plan: owners.get(link) ?? broken() };
}

function byFile(plan: TargetPlan, { links, owners, snapshot }: Index): Match {
  if (plan.state !== "invalid") return { link: sourceLink(plan.claim), plan };
  const isItsOwn = (link: string): boolean => !owners.has(link) && snapshot.live.get(link) === plan.served?.id;
  return { link: links.find(isItsOwn), plan };
}

/** A target that orders the name, or its wildcard, and gives it no link. */
function byCover(name: string, label: string, index: Index): Match | undefined {
  const names = [name, wildcardFor(name)];
  const [wildcard] = linksOf(wildcardFor(name), index).filter((link) => !label || splitLink(link)?.label === label);
  if (wildcard) return { ...byLink(wildcard, index), covered: name };
  const plan = [...new Set(index.owners.values())].find(
    ({ claim: { target } }) =>
      (!label || target.label === label) && target.requestNames.some((each) => names.includes(each)),
  );
  return plan && { ...byFile(plan, index), covered: name };
}

function brokenWith(name: string, { plans }: Index): TargetPlan | undefined {
  return plans.find(({ state, names }) => state === "invalid" && names.includes(name));
}

function linksOf(name: string | undefined, { links }: Index): string[] {
  return name ? links.filter((link) => link.startsWith(name) && splitLink(link)?.name === name) : [];
}

function pathsOf(directory: string, hasKey: boolean): Located["paths"] {
  return {
    fullchain: join(directory, "fullchain"),
    privkey: hasKey ? join(directory, "privkey") : null,
    cert: join(directory, "cert"),
    chain: join(directory, "chain"),
  };
}

function notFound(word: string, { links, plans }: Index): AcmakeError {
  const guess = nearest(toName(word) ?? basename(word), [...links, ...plans.map(({ file }) => basename(file))]);
  return new AcmakeError("bad-input", "no target has this file name or hostname, and live/ has no such link", {
    subject: word,
    hint: guess ? `did you mean ${guess}?` : "see the targets with: acmake status; add one with: acmake want NAME",
  });
}
