// What each DNS script says of itself in its dns_SERVICE_info variable, and the way from a DNS host's name to a script.
import { AcmakeError } from "../../../base/error.ts";
import { readText, unlessUnreadable } from "../../../base/read.ts";
import { nearest } from "../../../base/text.ts";
import type { Installation } from "./find.ts";

export interface Service {
  name: string;
  script: string;
  /** Such as "Hetzner Cloud DNS". Older and home-made scripts have none, nor anything below. */
  title: string | undefined;
  /** The host's web site and its other domains. */
  sites: string[];
  docs: string | undefined;
  /** The lines that tell of its variables. */
  usage: string[];
  variables: string[];
}

/** Throws, with the nearest matches, if none has this name. */
export function findService(installation: Installation, name: string): Service {
  const script = installation.scripts.get(name);
  if (!script) throw unknownService(installation, name, "request.challenge.dns.service");
  return describe(name, script);
}

/** `setting` is where the name was given. */
export function unknownService(installation: Installation, name: string, setting: string): AcmakeError {
  const matches = matchesFor(name, allServices(installation));
  const newer = "a newer acme.sh may have your DNS host";
  return new AcmakeError("bad-input", `acme.sh has no DNS service named "${name}"`, {
    details: matches.map((match) => `service: ${labelOf(match)}`),
    hint:
      matches.length > 0
        ? `set ${setting} to ${matches.length > 1 ? "one of those" : matches[0]?.name}`
        : `try another name of the DNS host, or see the scripts that come with ${installation.program}; ${newer}`,
  });
}

export function allServices({ scripts }: Installation): Service[] {
  return [...scripts].map(([name, script]) => describe(name, script));
}

export const labelOf = ({ name, title }: Service): string => (title ? `${name} (${title})` : name);

/** What to tell someone who has to write its env-file. */
export function usageOf({ name, script, usage, docs }: Service): string[] {
  if (usage.length === 0) return [`${script} shows which variables it reads`];
  return [`the variables of ${name}${docs ? `, which https://${docs} explains` : ""}:`, ...usage];
}

function describe(name: string, script: string): Service {
  const info = unlessUnreadable(() => readText(script))?.match(/^dns_\w+_info='([^']*)'/m)?.[1] ?? "";
  const field = (key: string): string | undefined => new RegExp(`^${key}: *(?:https?://)?(.+)`, "m").exec(info)?.[1];
  const sections = [...info.matchAll(/^(Option\w*):(.*)((?:\n(?!\w+:).*)*)/gm)];
  const lines = sections.flatMap(([, heading, remark = "", body = ""]) => [
    `${{ OptionsAlt: "or else:", Optional: "optional:" }[heading ?? ""] ?? ""}${remark}`.trim(),
    ...body.split("\n").map((line) => line.trim().replace(/^(?=.)/, "  ")),
  ]);
  // One script has a JSON list in the place of all that.
  const listed = [...info.matchAll(/"name":"(\w+)","usage":"(.*?)","/g)].map(([, key, use]) => `  ${key} ${use}`);
  const usage = [...lines, ...listed].filter(Boolean);
  return {
    name,
    script,
    title: /^\w.*/.exec(info)?.[0],
    sites: [field("Site"), field("Domains")].flatMap((list) => list?.match(/(?<!\S)[^\s/]+/g) ?? []),
    docs: field("Docs"),
    usage,
    variables: usage.flatMap((line) => /^ {2}(\w+_\w+|[A-Z]+\b)/.exec(line)?.[1] ?? []),
  };
}

const MOST_MATCHES = 8;

/** Words that many titles have, and so tell nothing. */
const COMMON = ["api", "cloud", "com", "dns", "domain", "domains", "hosting", "net", "org", "server", "www"];

const wordsIn = (text: string): string[] => text.toLowerCase().match(/[\p{L}\d]+/gu) ?? [];

/** The services that someone who writes `wanted` may mean, the likeliest first. */
export function matchesFor(wanted: string, services: Service[]): Service[] {
  const whole = wordsIn(wanted).join("");
  const telling = wordsIn(wanted).filter((word, index) => !COMMON.includes(word) && (word.length > 2 || index === 0));
  const scoreOf = ({ name, title = "", sites }: Service): number => {
    const names = [name, title, ...sites].map(wordsIn);
    const [words, joined] = [names.flat(), names.map((each) => each.join(""))];
    const isIn = (part: string): boolean => joined.some((each) => part.length > 2 && each.includes(part));
    const slips = [...joined, ...words].filter((word) => word.length > 3 && !COMMON.includes(word));
    const isSlip = (part: string): boolean => part.length > 3 && nearest(part, slips, part.length / 5) !== undefined;
    const found = telling.filter((word) => words.includes(word) || isIn(word)).length;
    const isExact = joined.includes(whole) || words.includes(whole);
    const isNear = [whole, ...telling].some(isSlip) || (name.length > 2 && whole.startsWith(name));
    return 8 * Number(isExact) + 4 * Number(isIn(whole)) + 2 * found + Number(isNear);
  };
  const scored = services.map((service) => ({ service, score: scoreOf(service) })).sort((a, b) => b.score - a.score);
  // A name that is only near is the last resort.
  const least = (scored[0]?.score ?? 0) > 1 ? 2 : 1;
  return scored.flatMap(({ service, score }) => (score >= least ? service : [])).slice(0, MOST_MATCHES);
}
