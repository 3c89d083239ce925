// What a name's CAA records allow (RFC 8659, and RFC 8657 for the parameters). No I/O.
// They are read as Boulder, Let's Encrypt's server, reads them, also where the RFCs are more lenient.
import type { CaaData } from "dns-packet";
import { unique } from "../base/collections.ts";
import { isWildcard } from "../pki/names.ts";
import type { ChallengeType } from "../target/target.ts";

/** The records of a name, or of its nearest parent that has any. */
export interface CaaRecords {
  /** Where they stand. */
  owner: string;
  /** The name or parent that leads to `owner` by CNAME, if one does. */
  alias?: string | undefined;
  records: CaaData[];
}

/** Who asks for the certificate. */
export interface Requester {
  provider: string;
  /** The names by which the CA says that CAA records know it. */
  identities: string[];
  /** Undefined until the CA has been asked for the account. */
  accountUrl: string | undefined;
  /** The CA's directory shows that it follows a later draft of dns-persist-01 than acmake. */
  laterPersistDraft?: boolean;
}

/** An `issue` or `issuewild` record that is meant for the CA, however badly it is written. */
export interface Grant {
  record: CaaData;
  /** The identity that it names, spelt as it should be. */
  identity: string;
  /** False if the CA passes over the whole record. */
  counts: boolean;
  /** Why it does not do what its author meant. Completes "the record…". */
  fault?: string | undefined;
  /** Undefined for any account. */
  account?: string | undefined;
  /** Undefined for any type of challenge. */
  methods?: string[] | undefined;
}

/** What some records mean for one name and one requester. */
export interface CaaPolicy extends CaaRecords {
  requester: Requester;
  /** A record that no CA may ignore, and that this one does not know. */
  critical: CaaData | undefined;
  tag: "issue" | "issuewild";
  /** Those with that tag. Without any, every CA may issue. */
  relevant: CaaData[];
  grants: Grant[];
  /** The grants that count for the account. */
  usable: Grant[];
}

const KNOWN_TAGS = ["issue", "issuewild", "iodef", "issuemail", "issuevmc"];
/** The RFC's flag is 128. It is so often written as 1 that Boulder takes both. */
const CRITICAL_FLAGS = 128 | 1;
const ACCOUNT = "accounturi";
const METHODS = "validationmethods";
const KNOWN_PARAMETERS = [ACCOUNT, METHODS];

export function readPolicy(name: string, found: CaaRecords, requester: Requester): CaaPolicy {
  const { records } = found;
  const { identities, accountUrl } = requester;
  const critical = records.find(
    ({ tag, flags = 0 }) => flags & CRITICAL_FLAGS && !KNOWN_TAGS.includes(tag.toLowerCase()),
  );
  const tagged = (wanted: string): CaaData[] => records.filter(({ tag }) => tag.toLowerCase() === wanted);
  const tag = isWildcard(name) && tagged("issuewild").length > 0 ? "issuewild" : "issue";
  const relevant = tagged(tag);
  const grants = relevant.flatMap((record) => readGrant(record, identities) ?? []);
  const counting = grants.filter(({ counts }) => counts);
  const certain = counting.filter(({ account }) => account === undefined || account === accountUrl);
  // An account whose URL is not known yet may be the one that a record names.
  const usable = certain.length === 0 && accountUrl === undefined ? counting : certain;
  return { ...found, requester, critical, tag, relevant, grants, usable };
}

/** Without a type, whether the CA may issue at all. */
export function allows({ critical, relevant, usable }: CaaPolicy, type: ChallengeType | undefined): boolean {
  if (critical) return false;
  return relevant.length === 0 || usable.some(({ methods }) => !type || !methods || methods.includes(type));
}

/** Why `allows` says no. */
export function objection(policy: CaaPolicy, type: ChallengeType | undefined): string {
  const { owner, critical, grants, usable, requester } = policy;
  const { provider, accountUrl } = requester;
  const lead = `the CAA records at ${owner}`;
  if (critical) return `${lead} have the unknown critical tag ${critical.tag}`;
  const methods = unique(usable.flatMap((grant) => grant.methods ?? []));
  if (methods.length > 0) return `${lead} allow ${provider} only by ${methods.join(" or ")}, not by ${type}`;
  const accounts = unique(grants.flatMap(({ counts, account }) => (counts && account) || []));
  if (accounts.length > 0) return `${lead} allow ${provider} only for ${accounts.join(" or ")}, not for ${accountUrl}`;
  return `${lead} forbid ${provider}`;
}

/** As in a zone file. */
export function showRecord(owner: string, { flags = 0, tag, value }: CaaData): string {
  return `${owner}. CAA ${flags} ${tag} ${JSON.stringify(value)}`;
}

export function showRecords({ owner, alias, records }: CaaRecords): string[] {
  return [...(alias ? [`${alias} is an alias of ${owner}`] : []), ...records.map((each) => showRecord(owner, each))];
}

/** The issuer at the start of a value, with any stray quotes before it and any dot after it. */
const LOOSE_ISSUER = /^[^a-z0-9;]*([a-z0-9-]+(?:\.[a-z0-9-]+)*)\.?/i;

/** Undefined if the record is about another CA, or about none. */
function readGrant(record: CaaData, identities: string[]): Grant | undefined {
  const [issuer = "", ...parts] = record.value.split(";").map(trimBlanks);
  const meant = LOOSE_ISSUER.exec(issuer)?.[1]?.toLowerCase();
  const identity = identities.includes(issuer) ? issuer : meant;
  if (!identity || !identities.some((each) => each.toLowerCase() === meant)) return undefined;
  const refuse = (fault: string): Grant => ({ record, identity, counts: false, fault });
  if (issuer !== identity) return refuse(issuerFault(issuer, identity));

  // A lone ";" may follow the issuer, but none may follow a parameter.
  const parameters = parts.length === 1 && parts[0] === "" ? [] : parts;
  const pairs: { tag: string; value: string }[] = [];
  for (const [at, parameter] of parameters.entries()) {
    if (parameter === "")
      return refuse(at === parameters.length - 1 ? 'has a ";" after its last parameter' : 'has a ";" too many');
    const equals = parameter.indexOf("=");
    if (equals < 0) return refuse(`has no "=" in the parameter ${JSON.stringify(parameter)}`);
    const [tag, value] = [trimBlanks(parameter.slice(0, equals)), trimBlanks(parameter.slice(equals + 1))];
    const inTag = /[^A-Za-z0-9]/u.exec(tag)?.[0];
    if (inTag) return refuse(`has ${showCharacter(inTag)} in the parameter name ${JSON.stringify(tag)}`);
    const inValue = /[^!-~]/u.exec(value)?.[0];
    if (inValue) return refuse(`has ${showCharacter(inValue)} in ${tag}`);
    if (KNOWN_PARAMETERS.includes(tag) && pairs.some((pair) => pair.tag === tag)) return refuse(`has ${tag} twice`);
    pairs.push({ tag, value });
  }

  const [account, list] = KNOWN_PARAMETERS.map((wanted) => pairs.find(({ tag }) => tag === wanted)?.value);
  if (account === "" || list === "") return refuse(`has an empty ${account === "" ? ACCOUNT : METHODS}`);
  const { methods, fault } = list === undefined ? {} : readMethods(list);
  if (fault && methods?.length === 0) return refuse(fault);
  const ignored = pairs.find(({ tag }) => tag !== tag.toLowerCase() && KNOWN_PARAMETERS.includes(tag.toLowerCase()));
  const unheeded = ignored && `has ${ignored.tag}, which restricts nothing unless it is in lower case`;
  return { record, identity, counts: true, fault: fault ?? unheeded, account, methods };
}

/** Boulder reads the list from the left, so the entries before a malformed one count. */
function readMethods(list: string): Pick<Grant, "methods" | "fault"> {
  const entries = list.split(",");
  const end = entries.findIndex((entry) => !/^[A-Za-z0-9-]+$/.test(entry));
  const read = end < 0 ? entries : entries.slice(0, end);
  const methods = read.filter((entry) => entry === entry.toLowerCase());
  const bad = entries[end];
  if (bad !== undefined) {
    return {
      methods,
      fault: `has ${bad ? `the malformed entry ${JSON.stringify(bad)}` : 'a "," too many'} in ${METHODS}`,
    };
  }
  const capitals = read.find((entry) => !methods.includes(entry));
  return { methods, fault: capitals && `has capitals in the method ${capitals}` };
}

function issuerFault(issuer: string, identity: string): string {
  if (issuer.toLowerCase() === identity) return "has capitals in the CA's name";
  if (issuer === `${identity}.`) return "has a dot after the CA's name";
  if (issuer.includes("=")) return `lacks the ";" after the CA's name`;
  return `names ${JSON.stringify(issuer)}, which is not exactly ${identity}`;
}

/** Other white space is an error in a record. */
function trimBlanks(text: string): string {
  return text.replace(/^[ \t]+|[ \t]+$/g, "");
}

function showCharacter(character: string): string {
  if (character === " ") return "a space";
  if (/[!-~]/.test(character)) return JSON.stringify(character);
  return `the character U+${character.codePointAt(0)?.toString(16).toUpperCase().padStart(4, "0")}`;
}

/** The values that say what a faulty grant's author seems to have meant: one for each account that it names. */
export function correctedValues({ record, identity }: Grant): string[] {
  const pieces = record.value.replace(LOOSE_ISSUER, "").split(/;|\s(?=[\w-]+=)/);
  const pairs = pieces.flatMap((piece) => {
    const [, name = "", text = ""] = /^\W*([\w-]+)[\s=:]+(.*)$/s.exec(piece) ?? [];
    const tag = name.replace(/[_-]/g, "");
    const known = KNOWN_PARAMETERS.find((each) => each === tag.toLowerCase());
    const value = text.replace(/[^!-~]|"/gu, "");
    return value ? [{ tag: known ?? tag, text, value }] : [];
  });
  const given = (wanted: string): typeof pairs => pairs.filter(({ tag }) => tag === wanted);
  const methods = unique(given(METHODS).flatMap(({ text }) => text.toLowerCase().match(/[a-z0-9-]+/g) ?? []));
  const rest = [
    ...(methods.length > 0 ? [`${METHODS}=${methods.join(",")}`] : []),
    ...pairs.filter(({ tag }) => !KNOWN_PARAMETERS.includes(tag)).map(({ tag, value }) => `${tag}=${value}`),
  ];
  const starts = unique(given(ACCOUNT).map(({ value }) => `${identity}; ${ACCOUNT}=${value}`));
  return (starts.length > 0 ? starts : [identity]).map((start) => [start, ...rest].join("; "));
}
