// The modes and owners that files in the state directory should have: the defaults, and the lines of conf/perm.
import { lstatSync, type Stats, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { AcmakeError, asError } from "../base/error.ts";
import { readText, unlessUnreadable } from "../base/read.ts";
import { findGroup, findUser, isRoot } from "../base/users.ts";
import type { Access } from "../base/write.ts";
import { requireUtf8 } from "../target/files.ts";

export const DIRECTORIES = ["accounts", "certs", "conf", "desired", "keys", "live", "tmp"];

const GROUP_WRITE = 0o020;

export type Owner = Pick<Access, "uid" | "gid">;

interface Rule extends Owner {
  pattern: string;
  glob: RegExp;
  fileMode: number;
  directoryMode: number;
  /** From conf/perm. Only such a rule may widen a mode or change an owner. */
  explicit: boolean;
}

export interface Permissions {
  /** Longest pattern first. */
  rules: Rule[];
  /** Who gets new files. Root, in another user's state directory, must not lock that user out. */
  owner: Owner;
  /** conf/perm could not be read: new files get the defaults, and of the others only keys are narrowed. */
  error?: AcmakeError;
}

const defaultRule = (pattern: string, fileMode: number, directoryMode: number): Rule => ({
  pattern,
  glob: toRegExp(pattern),
  fileMode,
  directoryMode,
  explicit: false,
});

const PUBLIC = defaultRule(".", 0o644, 0o755);
const PRIVATE = defaultRule(".", 0o600, 0o700);
const DEFAULTS = [
  PUBLIC,
  ...["desired", "live", "certs", "conf"].map((pattern) => defaultRule(pattern, 0o644, 0o755)),
  ...["accounts", "keys", "tmp", "certs/*/haproxy"].map((pattern) => defaultRule(pattern, 0o600, 0o700)),
];

export function readPermissions(root: string): Permissions {
  let found: Omit<Permissions, "owner">;
  try {
    found = { rules: parseRules(readText(join(root, "conf/perm"), "conf/perm") ?? "") };
  } catch (error) {
    found = { rules: parseRules(""), error: asError(error) };
  }
  const stats = findHolder(root);
  const { uid = stats?.uid, gid = stats?.gid } = ruleFor(found, ".");
  return { ...found, owner: uid && isRoot() ? { uid, gid } : {} };
}

/** What shows whose state this is. A volume is root's and open to the user's group, so there the accounts show it. */
export function findHolder(root: string): Stats | undefined {
  const top = statSync(root, { throwIfNoEntry: false });
  if (top?.uid !== 0 || top.gid === 0 || (top.mode & GROUP_WRITE) === 0) return top;
  const accounts = unlessUnreadable(() => lstatSync(join(root, "accounts")));
  return accounts?.gid === top.gid ? accounts : top;
}

/** No rule applies at or below a name that starts with a dot, as in acmetool; nor to the file system's own directory. */
const isHidden = (path: string): boolean => /(^|\/)\.[^/]|^lost\+found(\/|$)/.test(path);

/** These repeat what hooks printed, or settings from files that may be private. */
const PRIVATE_RECORDS = [".acmake/cache", ".acmake/challenges.json", ".acmake/history.jsonl"];

/** Hidden, because acmetool opens the rest of conf/ to everyone, and conf/perm often opens keys/ to a server. */
export const SECRETS = "conf/.secrets";

/** Whether the default rules are kept up at this path. Anywhere else, only a key is. */
export function isManaged(path: string): boolean {
  if (isHidden(path)) return PRIVATE_RECORDS.includes(path) || `${path}/`.startsWith(`${SECRETS}/`);
  return path === "." || DIRECTORIES.includes(path.split("/", 1)[0] ?? "");
}

/** Whether it is .acmake/ or a file in it. */
export const isRecord = (path: string): boolean => /^\.acmake(\/[^/]+)?$/.test(path);

/** Whether acmake or its haproxy hook keeps a key at this path. */
export const isKeyPath = (path: string): boolean =>
  /^(?:(?:keys|accounts\/[^/]+)\/[^/]+\/privkey|certs\/[^/]+\/haproxy)$/.test(path);

/** Whether conf/perm means this rule for the key at `path`. One such as `certs 0644 0755` does not mean a stray copy. */
export function isExplicitForKey({ explicit, fileMode, glob, pattern }: Rule, path: string): boolean {
  if (!explicit) return false;
  return (fileMode & 0o004) === 0 || isKeyPath(path) || (glob.test(path) && basename(pattern) !== "*");
}

/** The rule with the longest pattern that matches `path` or a directory above it. */
export function ruleFor({ rules }: Pick<Permissions, "rules">, path: string): Rule {
  if (isHidden(path)) return path.startsWith(".acmake") && !PRIVATE_RECORDS.includes(path) ? PUBLIC : PRIVATE;
  const lineage = [path];
  for (let at = path; at !== "."; at = dirname(at)) lineage.push(dirname(at));
  return rules.find(({ glob }) => lineage.some((part) => glob.test(part))) ?? PUBLIC;
}

/** What a new file or directory gets, or a replacement for one that exists. */
export function accessFor(permissions: Permissions, path: string, kind: "file" | "directory", old?: Stats): Access {
  const rule = ruleFor(permissions, path);
  const mode = kind === "file" ? rule.fileMode : rule.directoryMode;
  const fallback: Owner = old && isRoot() ? old : permissions.owner;
  const isOthersVolume = path === "." && old?.uid === 0 && permissions.owner.uid !== undefined;
  const executable = (mode & 0o444) >> 2;
  const allowed = mode | executable | 0o7000 | (isOthersVolume ? GROUP_WRITE : 0);
  // Someone who narrowed a file by hand may have put a secret in it.
  const narrowed = old && !rule.explicit ? old.mode & allowed : mode;
  return { mode: narrowed, uid: rule.uid ?? fallback.uid, gid: rule.gid ?? fallback.gid };
}

function parseRules(text: string): Rule[] {
  const rules = new Map(DEFAULTS.map((rule) => [rule.pattern, rule]));
  for (const [index, line] of text.split("\n").entries()) {
    const [word, ...fields] = line.replace(/(^|\s)#.*/, "").match(/\S+/g) ?? [];
    if (word === undefined) continue;
    try {
      requireUtf8(word, "conf/perm");
      const pattern = word.replace(/^\.\/(?=.)|(?<=.)\/+$/g, "");
      if (fields.join(" ").toLowerCase() === "inherit") rules.delete(pattern);
      else rules.set(pattern, parseRule(pattern, fields));
    } catch (error) {
      throw asError(error).with({ subject: `conf/perm:${index + 1}` });
    }
  }
  return [...rules.values()].sort((a, b) => b.pattern.length - a.pattern.length);
}

function parseRule(pattern: string, fields: string[]): Rule {
  const [file = "", directory = "", user = "-", group = "-"] = fields;
  if (![2, 4].includes(fields.length)) throw badLine(`expected 3 or 5 fields, found ${fields.length + 1}`);
  if (/^\/|(^|\/)\.\.(\/|$)/.test(pattern)) throw badLine("the pattern must be a path within the state directory");
  const self = { uid: process.geteuid?.(), gid: process.getegid?.() };
  return {
    pattern,
    glob: toRegExp(pattern),
    fileMode: parseMode(file),
    directoryMode: parseMode(directory),
    uid: user === "-" ? undefined : user === "$r" ? self.uid : findUser(user).uid,
    gid: group === "-" ? undefined : group === "$r" ? self.gid : findGroup(group),
    explicit: true,
  };
}

function parseMode(text: string): number {
  if (!/^0?[0-7]{3,4}$/.test(text)) throw badLine(`${JSON.stringify(text)} is not an octal mode`);
  return Number.parseInt(text, 8);
}

function badLine(message: string): AcmakeError {
  return new AcmakeError("bad-input", message, {
    hint: 'write "PATTERN FILEMODE DIRMODE [USER GROUP]", as in "keys 0640 0750 root ssl-cert", or "PATTERN inherit"',
  });
}

/** A shell pattern with *, ? and [...], none of which matches a slash. */
function toRegExp(pattern: string): RegExp {
  const source = pattern.replace(/\[([!^]?)([^\]]+)\]|\\?./g, (part, negated, members) => {
    if (members) return `[${negated ? "^/" : ""}${members}]`;
    if (part === "*") return "[^/]*";
    return part === "?" ? "[^/]" : part.slice(-1).replace(/\W/, "\\$&");
  });
  try {
    return new RegExp(`^${source}$`);
  } catch {
    throw badLine(`${JSON.stringify(pattern)} is not a valid pattern`);
  }
}
