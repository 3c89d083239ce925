// Reading conf/target and desired/. The parser is loaded only for files that the cache does not know.
import { createHash } from "node:crypto";
import { type Dirent, statSync } from "node:fs";
import { join } from "node:path";
import { compareText } from "../base/collections.ts";
import { AcmakeError, asError } from "../base/error.ts";
import type { Message } from "../base/events.ts";
import { DEFAULTS_FILES, isTargetFile, readDefaultsFiles, readIfIntact } from "../target/files.ts";
import type { Settings, Target } from "../target/target.ts";
import { type StatCache, stampOf } from "./cache.ts";

export interface StoredTarget extends Target {
  /** Changes with any of its settings but `verify`, inherited ones included, and with nothing else, such as its name. */
  settingsHash: string;
  /** When its file and conf/target were last written, which older ledger entries hold in place of the hash. */
  fileTimes: string;
}

export interface InvalidTarget {
  file: string;
  /** As far as they can be made out. */
  names: string[];
  error: AcmakeError;
}

export interface Targets {
  /** What conf/target gives. With it broken, this is the error, and every target is invalid. */
  defaults: Settings | AcmakeError;
  targets: StoredTarget[];
  invalid: InvalidTarget[];
  warnings: Message[];
  /** The files that were not in the cache. */
  changed: string[];
}

export interface TargetCache {
  defaults: { settings: Settings; warnings: Message[] };
  targets: { own: OwnSettings; warnings: Message[] };
}

/** What a target does not share with conf/target. Thousands of targets then take little room, on disk and in memory. */
type OwnSettings = Omit<StoredTarget, keyof Settings> & Partial<Settings>;

type Parsed = { target: StoredTarget; warnings: Message[] };

export async function readTargets(
  root: string,
  cache: { [K in keyof TargetCache]: StatCache<TargetCache[K]> },
  files: string[],
): Promise<Targets> {
  const confStamp = stampOf(DEFAULTS_FILES.map((file) => join(root, file)));
  let loading: ReturnType<typeof loadParser> | undefined;
  const parser = (): ReturnType<typeof loadParser> => (loading ??= loadParser(root));

  let conf: TargetCache["defaults"] | AcmakeError | undefined = cache.defaults.get("conf", confStamp);
  if (!conf) {
    conf = (await parser()).conf;
    if (!(conf instanceof AcmakeError) && isCacheable(conf.settings)) cache.defaults.set("conf", confStamp, conf);
  }
  const found: Targets =
    conf instanceof AcmakeError
      ? { defaults: conf, targets: [], invalid: [], warnings: [], changed: [] }
      : { defaults: conf.settings, targets: [], invalid: [], warnings: [...conf.warnings], changed: [] };

  const shared = conf instanceof AcmakeError ? undefined : conf.settings;
  for (const file of files) {
    const stamp = [...confStamp, ...stampOf([`${root}/${file}`])];
    const known = shared && cache.targets.get(file, stamp);
    let result: Parsed | InvalidTarget;
    if (known) result = { target: { ...shared, ...known.own }, warnings: known.warnings };
    else {
      result = await (await parser()).read(file);
      found.changed.push(file);
      if (shared && "target" in result && isCacheable(result.target)) {
        const own = ownSettings(result.target, shared);
        if (own) cache.targets.set(file, stamp, { own, warnings: result.warnings });
      }
    }
    if ("error" in result) found.invalid.push(result);
    else {
      found.targets.push(result.target);
      found.warnings.push(...result.warnings);
    }
  }
  return found;
}

/** `entries` are those of desired/. */
export function listTargetFiles(entries: Dirent[]): string[] {
  return entries
    .filter((entry) => !entry.isDirectory() && isTargetFile(entry.name))
    .map(({ name }) => `desired/${name}`)
    .sort();
}

/** `env` may hold secrets, and a CSR is a file that the stamp does not cover. */
function isCacheable({ challenge, csr, byName = [] }: Settings & Pick<Target, "byName">): boolean {
  return !csr && [{ challenge }, ...byName].every((each) => Object.keys(each.challenge.env).length === 0);
}

/** Undefined if the target lacks a setting that `shared` has, which JSON cannot say. */
function ownSettings(target: StoredTarget, shared: Settings): OwnSettings | undefined {
  const own: OwnSettings = { ...target };
  for (const key of Object.keys(shared) as (keyof Settings)[]) {
    if (JSON.stringify(target[key]) === JSON.stringify(shared[key])) delete own[key];
    else if (target[key] === undefined) return undefined;
  }
  return own;
}

/** The hash is stored where anyone can read it, so `env` gives it 12 bits: too few to confirm a guess at a secret. */
function hashSettings({ file: _file, verify: _verify, listedNames, ...settings }: Target): string {
  const target = { ...settings, requestNames: listedNames ?? settings.requestNames };
  const sorted = (_: string, value: unknown): unknown =>
    value && typeof value === "object" && !Array.isArray(value)
      ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => compareText(a, b)))
      : value;
  const hash = (value: object): string => createHash("sha256").update(JSON.stringify(value, sorted)).digest("hex");
  const { challenge, byName } = target;
  const env = hash(byName ? [target, ...byName].map((each) => each.challenge.env) : challenge.env).slice(0, 3);
  const groups = byName?.map((group) => ({ ...group, challenge: { ...group.challenge, env } }));
  return hash({ ...target, challenge: { ...challenge, env }, byName: groups }).slice(0, 16);
}

interface Parser {
  conf: TargetCache["defaults"] | AcmakeError;
  read(file: string): Promise<Parsed | InvalidTarget>;
}

async function loadParser(root: string): Promise<Parser> {
  const { namesIn, parseDefaults, parseTarget } = await import("../target/parse.ts");
  const modified = (file: string): number => statSync(join(root, file), { throwIfNoEntry: false })?.mtimeMs ?? 0;

  let conf: Awaited<ReturnType<typeof parseDefaults>> | AcmakeError;
  let confTime = 0;
  try {
    conf = await parseDefaults(readDefaultsFiles(root));
    confTime = Math.max(...DEFAULTS_FILES.map(modified));
  } catch (error) {
    conf = asError(error, "conf/target");
  }

  return {
    conf: conf instanceof AcmakeError ? conf : { settings: conf.settings, warnings: conf.warnings },
    async read(file) {
      let text = "";
      try {
        const fileTimes = `${modified(file)} ${confTime}`;
        text = readIfIntact(root, file) ?? "";
        if (conf instanceof AcmakeError) throw conf;
        const { target, warnings } = await parseTarget(file, text, conf.defaults);
        return { target: { ...target, settingsHash: hashSettings(target), fileTimes }, warnings };
      } catch (error) {
        return { file, names: namesIn(file, text), error: asError(error, file) };
      }
    },
  };
}
